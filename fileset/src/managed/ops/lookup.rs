//! Reading directories and links.

use std::ops::ControlFlow;

use super::Call;
use crate::managed::family::view::{Rows, View};
use crate::managed::format::row::Key;
use crate::{Attrs, Cookie, Entry, Error, Kind, Name, ObjectId, ObjectRef, Result};

/// Entries are made this many at a time, so that a short reply wastes few.
const BATCH_ENTRIES: usize = 64;

impl Call<'_> {
    pub(super) fn lookup(self, dir: ObjectRef, name: &Name) -> Result<Attrs> {
        self.inspect(dir, |view, dir| {
            dir.require_dir()?;
            let child = view.entry(dir.id(), name)?.ok_or(Error::NotFound)?;
            attrs_of_entry(view, dir.id(), name, child)?.ok_or(Error::NotFound)
        })
    }

    pub(super) fn parent(self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        self.inspect(dir, |_, dir| dir.require_dir().map(|()| dir.parent))
    }

    pub(super) fn read_link(self, link: ObjectRef) -> Result<Vec<u8>> {
        self.inspect(link, |view, link| match link.kind {
            Kind::Symlink => view.inline(link)?.map(Vec::from).ok_or(Error::Stale),
            _ => Err(Error::Invalid),
        })
    }

    pub(super) fn list(
        self,
        dir: ObjectRef,
        after: Cookie,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let mut next = Some(after);
        while let Some(after) = next {
            let listing = self.inspect(dir, |view, dir| {
                dir.require_dir().and_then(|()| view.listing(dir, after))
            })?;
            for batch in listing.entries.chunks(BATCH_ENTRIES) {
                let entries = self.inspect(dir, |view, dir| Ok(entries(view, dir.id(), batch)))?;
                if entries.into_iter().try_for_each(&mut *visit).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            next = listing.more_after;
        }
        Ok(ControlFlow::Continue(()))
    }
}

fn entries(view: View, dir: ObjectId, batch: &[(Cookie, Name, ObjectId)]) -> Vec<Entry> {
    let mut entries = Vec::with_capacity(batch.len());
    for (cookie, name, child) in batch {
        let attrs = attrs_of_entry(view, dir, name, *child).transpose();
        if let Some(Err(error)) = &attrs {
            tracing::error!("fileset {}: {name:?}: {error}", view.lens.id);
        }
        entries.extend(attrs.map(|attrs| Entry { name: name.clone(), cookie: *cookie, attrs }));
    }
    entries
}

/// The name may have been removed, or given to another object, since it was seen to be `child`'s.
fn attrs_of_entry(
    view: View,
    dir: ObjectId,
    name: &Name,
    mut child: ObjectId,
) -> Result<Option<Attrs>> {
    loop {
        if let Some(inode) = view.inode(child)?.filter(|inode| inode.links > 0) {
            return Ok(Some(view.attrs(&inode)));
        }
        match view.entry(dir, name)? {
            None => return Ok(None),
            Some(now) if now == child => return Err(Key::inode(child).damaged()),
            Some(now) => child = now,
        }
    }
}
