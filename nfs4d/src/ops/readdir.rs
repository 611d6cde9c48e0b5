//! READDIR: a store's entries and the directory's junctions, merged in cookie order.

use std::ops::ControlFlow;

use bytes::Bytes;
use fileset::{Cookie, Entry, Name};
use nfs4_proto::{Attr, AttrSet, DirEntry, Fattr, ReaddirArgs, ReaddirOk, Status};

use crate::caller::{EXECUTE, READ};
use crate::junction::Junction;
use crate::node::{Found, Node};
use crate::request::Request;
use crate::status::{OrStatus, Result, require};
use crate::{attrs, forward};

/// The verifier, the end of the list and the end flag.
const OVERHEAD_BYTES: usize = 16;
/// The operation's number and status.
const RESULT_HEADER_BYTES: usize = 8;
/// What getdents(2) gives, which needs no search permission.
const OF_LISTING: AttrSet =
    AttrSet::of(&[Attr::Type, Attr::Fileid, Attr::MountedOnFileid, Attr::RdattrError]);

/// Cookies never go bad, so the cookie verifier is constant and is not checked.
pub(super) fn readdir(request: &Request, args: &ReaddirArgs) -> Result<ReaddirOk> {
    let dir = request.current()?;
    dir.plain_directory()?;
    dir.check(READ)?;
    require(!matches!(args.cookie, 1 | 2), Status::BadCookie)?;
    let set = attrs::readable(&args.attrs, request.minor_version)?;
    let max_bytes =
        (args.max_count as usize).min(request.room_bytes.saturating_sub(RESULT_HEADER_BYTES));
    let too_small =
        if max_bytes < args.max_count as usize { Status::RepTooBig } else { Status::Toosmall };
    let room_bytes = max_bytes.checked_sub(OVERHEAD_BYTES).ok_or(too_small)?;
    let permission =
        if set.difference(OF_LISTING).is_empty() { Ok(()) } else { dir.check(EXECUTE) };
    let mut page =
        Page { request, dir, set, permission, room_bytes, entries: Vec::new(), error: None };
    let eof = page.fill(Cookie(args.cookie))?.is_continue();
    page.error.map_or(Ok(()), Err)?;
    require(eof || !page.entries.is_empty(), too_small)?;
    Ok(ReaddirOk { cookie_verifier: [0; 8], entries: page.entries, eof })
}

struct Page<'a> {
    request: &'a Request<'a>,
    dir: &'a Node,
    set: AttrSet,
    /// To see those attributes.
    permission: Result<()>,
    room_bytes: usize,
    entries: Vec<DirEntry>,
    error: Option<Status>,
}

impl Page<'_> {
    fn fill(&mut self, after: Cookie) -> Result<ControlFlow<()>> {
        let dir = self.dir;
        let mut junctions = dir.fileset.junctions.after(dir.object, after).peekable();
        let for_handles = self.set.contains(Attr::Filehandle);
        let mut visit = |entry: Entry| {
            while let Some((cookie, junction)) =
                junctions.next_if(|&(cookie, _)| cookie <= entry.cookie)
            {
                self.add_junction(cookie, junction)?;
            }
            let is_hidden = dir.fileset.junctions.target(dir.object, &entry.name).is_some();
            if is_hidden { ControlFlow::Continue(()) } else { self.add_entry(entry) }
        };
        if dir.store()?.list(dir.object, after, for_handles, &mut visit).or_status()?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
        Ok(junctions.try_for_each(|(cookie, junction)| self.add_junction(cookie, junction)))
    }

    fn add_entry(&mut self, entry: Entry) -> ControlFlow<()> {
        let node = entry.attrs.or_status().map(|attrs| self.dir.with_attrs(attrs));
        let attrs = match node.and_then(|node| self.attrs_of(&node)) {
            // It was removed or replaced before its ACL could be read.
            Err(Status::Stale) => self.present_attrs(&entry.name).transpose(),
            attrs => Some(attrs),
        };
        attrs.map_or(ControlFlow::Continue(()), |attrs| self.add(entry.cookie, &entry.name, attrs))
    }

    fn present_attrs(&self, name: &Name) -> Result<Option<Fattr>> {
        self.dir.with_entry(name, |found| match found {
            Found::Object(attrs) => self.attrs_of(&self.dir.with_attrs(attrs)).map(Some),
            Found::Nothing | Found::Junction(_) => Ok(None),
        })
    }

    fn add_junction(&mut self, cookie: Cookie, junction: &Junction) -> ControlFlow<()> {
        let node = self.request.cross(self.dir, &junction.name, junction.target);
        let attrs = node.and_then(|node| self.attrs_of(&node));
        self.add(cookie, &junction.name, attrs)
    }

    fn attrs_of(&self, node: &Node) -> Result<Fattr> {
        self.permission?;
        if node.store().is_ok() {
            return attrs::encode(self.request, node, self.set);
        }
        if node.is_remote() && !node.fileset.reach.can_follow() {
            return forward::root_attrs(self.request, node, self.set);
        }
        // RFC 7530, 8.3.2.
        let is_answered = self.set.contains(Attr::FsLocations)
            || self.set.difference(attrs::OF_ABSENT).is_empty();
        require(is_answered || self.set.contains(Attr::RdattrError), Status::Moved)?;
        attrs::encode_absent(
            self.request,
            node,
            self.set,
            if is_answered { Status::Ok } else { Status::Moved },
        )
    }

    fn add(&mut self, cookie: Cookie, name: &Name, attrs: Result<Fattr>) -> ControlFlow<()> {
        let attrs = match attrs {
            Ok(attrs) => attrs,
            Err(status) if self.set.contains(Attr::RdattrError) => attrs::encode_error(status),
            Err(_) if self.set.is_empty() => Fattr { mask: Vec::new(), values: Bytes::new() },
            Err(status) => {
                self.error = Some(status);
                return ControlFlow::Break(());
            }
        };
        let entry =
            DirEntry { cookie: cookie.0, name: Bytes::copy_from_slice(name.as_bytes()), attrs };
        let Some(room_bytes) = self.room_bytes.checked_sub(encoded_bytes(&entry)) else {
            // The client goes on after the last cookie, so names that share one must stay together.
            while self.entries.pop_if(|last| last.cookie == entry.cookie).is_some() {}
            return ControlFlow::Break(());
        };
        self.room_bytes = room_bytes;
        self.entries.push(entry);
        ControlFlow::Continue(())
    }
}

fn encoded_bytes(entry: &DirEntry) -> usize {
    // The "more" flag, the cookie, and the lengths of the name, the mask and the values.
    const FIXED_BYTES: usize = 24;
    FIXED_BYTES
        + entry.name.len().next_multiple_of(4)
        + 4 * entry.attrs.mask.len()
        + entry.attrs.values.len()
}
