//! Paths and directories.

use std::iter;

use bytes::Bytes;
use nfs4_proto::*;

use super::{Attrs, Client, Reply, bytes, fattr};

const PAGE_BYTES: u32 = 32 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Bytes,
    pub cookie: u64,
    pub attrs: Attrs,
}

/// The operations that make `path` the current filehandle, starting from the server's root.
pub fn walk(path: impl AsRef<[u8]>) -> Vec<Op> {
    let names = path.as_ref().split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    iter::once(Op::Putrootfh).chain(names.map(|name| Op::Lookup(bytes(name)))).collect()
}

impl Client {
    /// Runs PUTFH and then `ops`.
    #[track_caller]
    pub fn on(&mut self, handle: &Filehandle, ops: impl IntoIterator<Item = Op>) -> Reply {
        self.compound(iter::once(Op::Putfh(handle.clone())).chain(ops).collect())
    }

    pub fn lookup_path(&mut self, path: impl AsRef<[u8]>) -> Result<Filehandle, Status> {
        self.compound([walk(path), vec![Op::Getfh]].concat()).handle()
    }

    /// Sends `name` as one component, whatever it holds.
    pub fn lookup(
        &mut self,
        dir: &Filehandle,
        name: impl AsRef<[u8]>,
    ) -> Result<Filehandle, Status> {
        self.on(dir, [Op::Lookup(bytes(name)), Op::Getfh]).handle()
    }

    /// Makes anything but a regular file, which takes [`Self::open`].
    pub fn create(
        &mut self,
        dir: &Filehandle,
        name: impl AsRef<[u8]>,
        kind: CreateType,
        mode: u32,
    ) -> Result<Filehandle, Status> {
        let args = CreateArgs { kind, name: bytes(name), attrs: fattr(&[(Attr::Mode, &mode)]) };
        self.on(dir, [Op::Create(args), Op::Getfh]).handle()
    }

    pub fn mkdir(
        &mut self,
        dir: &Filehandle,
        name: impl AsRef<[u8]>,
    ) -> Result<Filehandle, Status> {
        self.create(dir, name, CreateType::Directory, 0o755)
    }

    pub fn remove(&mut self, dir: &Filehandle, name: impl AsRef<[u8]>) -> Result<(), Status> {
        self.on(dir, [Op::Remove(bytes(name))]).ok()
    }

    pub fn rename(
        &mut self,
        (from_dir, from): (&Filehandle, impl AsRef<[u8]>),
        (to_dir, to): (&Filehandle, impl AsRef<[u8]>),
    ) -> Result<(), Status> {
        let rename = Op::Rename(RenameArgs { from: bytes(from), to: bytes(to) });
        self.on(from_dir, [Op::Savefh, Op::Putfh(to_dir.clone()), rename]).ok()
    }

    pub fn link(
        &mut self,
        file: &Filehandle,
        dir: &Filehandle,
        name: impl AsRef<[u8]>,
    ) -> Result<(), Status> {
        self.on(file, [Op::Savefh, Op::Putfh(dir.clone()), Op::Link(bytes(name))]).ok()
    }

    /// Every entry of a directory, in the server's order.
    pub fn list(&mut self, dir: &Filehandle, attrs: AttrSet) -> Result<Vec<Entry>, Status> {
        let mut entries = Vec::new();
        self.list_pages(dir, attrs, PAGE_BYTES, |page| entries.extend(page))?;
        Ok(entries)
    }

    /// Reads a directory to its end, and gives each page to `visit` before asking for the next.
    pub fn list_pages(
        &mut self,
        dir: &Filehandle,
        attrs: AttrSet,
        page_bytes: u32,
        mut visit: impl FnMut(Vec<Entry>),
    ) -> Result<(), Status> {
        let (attrs, dir_count, max_count) = (attrs.to_words(), page_bytes, page_bytes);
        let mut args =
            ReaddirArgs { cookie: 0, cookie_verifier: [0; 8], dir_count, max_count, attrs };
        loop {
            let page = self.on(dir, [Op::Readdir(args.clone())]).readdir()?;
            visit(page.entries.iter().map(entry).collect());
            if page.eof {
                return Ok(());
            }
            let cookie = page.entries.last().expect("an empty page that is not the last").cookie;
            assert_ne!(cookie, args.cookie, "READDIR makes no progress");
            (args.cookie, args.cookie_verifier) = (cookie, page.cookie_verifier);
        }
    }
}

fn entry(DirEntry { cookie, name, attrs }: &DirEntry) -> Entry {
    // A copy, so that a kept name does not pin its whole page.
    Entry { name: bytes(name), cookie: *cookie, attrs: Attrs::decode(attrs) }
}
