//! One client's files, and the kinds of work that it does on them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use integration::wire::{COMMON_ATTRS, Client, Open, OpenFile, bytes};
use nfs4_proto::*;

use super::lean::Lean;
use super::pattern::{self, BLOCK_BYTES, FILE_BYTES};

const ENTRIES: usize = 500;
const LARGE_BYTES: usize = 1 << 20;
const WRITES_PER_COMMIT: u64 = 64;
/// What Linux asks for in a listing with attributes.
const LISTED: AttrSet = COMMON_ATTRS.with(Attr::Filehandle).with(Attr::RdattrError);
/// Type, change and size come first among the values.
const SIZE_AT: usize = 12;

pub(super) struct Worker {
    pub lean: Lean,
    client_id: u64,
    home: Filehandle,
    entries: Filehandle,
    data: OpenFile,
    /// How often it has done the present kind of work.
    pub count: u64,
    random: u64,
    /// That of the writes which are not yet committed.
    uncommitted: Option<Verifier>,
}

/// Makes `entries` in `root`, and a home with a file `data` for each client.
pub(super) fn furnish(client: &mut Client, root: &Filehandle, homes: usize) -> Result<(), Status> {
    let entries = client.mkdir(root, "entries")?;
    for number in 0..ENTRIES {
        let file = client.open(&entries, format!("entry{number}"), Open::create(0o644))?;
        client.write_as(StableHow::Unstable, &file, 0, vec![1; number + 1])?;
        client.commit(&file).and_then(|_| client.close(file))?;
    }
    for number in 0..homes {
        let home = client.mkdir(root, format!("home{number}"))?;
        let file = client.open(&home, "data", Open::create(0o644))?;
        for offset in (0..FILE_BYTES).step_by(LARGE_BYTES) {
            let data = pattern::slice(offset, LARGE_BYTES);
            client.write_as(StableHow::Unstable, &file, offset as u64, data)?;
        }
        client.commit(&file).and_then(|_| client.close(file))?;
    }
    Ok(())
}

impl Worker {
    pub(super) fn new(mut client: Client, root: &Filehandle, home: usize) -> Result<Self, Status> {
        let (random, entries) = (home as u64 + 1, client.lookup(root, "entries")?);
        let home = client.lookup(root, format!("home{home}"))?;
        let (data, client_id) = (client.open(&home, "data", Open::BOTH)?, client.client_id);
        let lean = Lean::new(client);
        Ok(Self { lean, client_id, home, entries, data, count: 0, random, uncommitted: None })
    }

    fn below(&mut self, limit: usize) -> usize {
        below(&mut self.random, limit)
    }

    pub(super) fn look_up(&mut self) {
        let number = self.below(ENTRIES);
        let name = format!("entry{number}").into();
        let ops = [Op::Lookup(name), Op::Getfh, Op::Getattr(COMMON_ATTRS.to_words())];
        let attrs = self.lean.on(&self.entries, &ops).fattr().expect("it succeeded");
        assert_eq!(size_in(&attrs), number as u64 + 1);
    }

    pub(super) fn open_and_close(&mut self) {
        let name = format!("entry{}", self.below(ENTRIES));
        let (handle, stateid) = self.open(self.entries.clone(), name, Open::READ);
        self.lean.on(&handle, &[Op::Close(CloseArgs { seqid: 0, stateid })]);
    }

    fn open(&mut self, dir: Filehandle, name: String, how: Open) -> (Filehandle, Stateid) {
        let args = OpenArgs {
            seqid: 0,
            share_access: how.access | SHARE_WANT_NO_DELEG,
            share_deny: 0,
            owner: StateOwner { client_id: self.client_id, name: "worker".into() },
            create: how.create,
            claim: OpenClaim::Name(name.into()),
        };
        let reply = self.lean.on(&dir, &[Op::Open(args), Op::Getfh]);
        (bytes(reply.handle().expect("it succeeded")), reply.open().expect("it succeeded").stateid)
    }

    pub(super) fn read_small(&mut self) {
        let offset = self.below(FILE_BYTES / BLOCK_BYTES) * BLOCK_BYTES;
        self.read(offset, BLOCK_BYTES);
    }

    pub(super) fn read_large(&mut self) {
        self.read(self.count as usize * LARGE_BYTES % FILE_BYTES, LARGE_BYTES);
    }

    fn read(&mut self, offset: usize, length: usize) {
        let args =
            ReadArgs { stateid: self.data.stateid, offset: offset as u64, count: length as u32 };
        let read = self.lean.on(&self.data.handle, &[Op::Read(args)]).read();
        pattern::check(offset, length, &read.expect("it succeeded").data);
    }

    pub(super) fn list(&mut self) {
        let (dir_count, max_count, attrs) = (1 << 20, 1 << 20, LISTED.to_words());
        let mut args =
            ReaddirArgs { cookie: 0, cookie_verifier: [0; 8], dir_count, max_count, attrs };
        let (mut count, mut size_sum) = (0, 0);
        loop {
            let reply = self.lean.on(&self.entries, &[Op::Readdir(args.clone())]);
            let Some(OpResult::Readdir(ReaddirRes::Ok(page))) = reply.results.last() else {
                panic!("READDIR gave another result");
            };
            count += page.entries.len();
            size_sum += page.entries.iter().map(|it| size_in(&it.attrs) as usize).sum::<usize>();
            if page.eof {
                return assert_eq!((count, size_sum), (ENTRIES, ENTRIES * (ENTRIES + 1) / 2));
            }
            args.cookie = page.entries.last().expect("an empty page").cookie;
            args.cookie_verifier = page.cookie_verifier;
        }
    }

    pub(super) fn write_large(&mut self) {
        let offset = self.count as usize * LARGE_BYTES % FILE_BYTES;
        let file = (self.data.handle.clone(), self.data.stateid);
        let verifier = self.write(&file, (offset, LARGE_BYTES), StableHow::Unstable).verifier;
        assert_eq!(*self.uncommitted.get_or_insert(verifier), verifier);
        if (self.count + 1).is_multiple_of(WRITES_PER_COMMIT) {
            self.commit();
        }
    }

    /// Whether it may stop here.
    pub(super) fn is_committed(&self) -> bool {
        self.uncommitted.is_none()
    }

    pub(super) fn commit(&mut self) {
        if let Some(verifier) = self.uncommitted.take() {
            let commit = Op::Commit(CommitArgs { offset: 0, count: 0 });
            assert_eq!(self.lean.on(&self.data.handle, &[commit]).commit(), Ok(verifier));
        }
    }

    pub(super) fn write_small(&mut self) {
        let offset = self.below(FILE_BYTES / BLOCK_BYTES) * BLOCK_BYTES;
        let file = (self.data.handle.clone(), self.data.stateid);
        self.write(&file, (offset, BLOCK_BYTES), StableHow::FileSync);
    }

    fn write(
        &mut self,
        (handle, stateid): &(Filehandle, Stateid),
        (offset, length): (usize, usize),
        stable: StableHow,
    ) -> WriteOk {
        let data = pattern::slice(offset, length);
        let args = WriteArgs { stateid: *stateid, offset: offset as u64, stable, data };
        let written = self.lean.on(handle, &[Op::Write(args)]).write().expect("it succeeded");
        assert!(written.count as usize == length && written.committed as u32 >= stable as u32);
        written
    }

    pub(super) fn create(&mut self) {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = format!("new{}", NEXT.fetch_add(1, Relaxed));
        let file = self.open(self.home.clone(), name, Open::create(0o644));
        self.write(&file, (0, BLOCK_BYTES), StableHow::FileSync);
        self.lean.on(&file.0, &[Op::Close(CloseArgs { seqid: 0, stateid: file.1 })]);
    }

    /// Reads back all that the writes have covered.
    pub(super) fn verify(&mut self) {
        (0..FILE_BYTES).step_by(LARGE_BYTES).for_each(|offset| self.read(offset, LARGE_BYTES));
    }
}

pub(super) fn below(random: &mut u64, limit: usize) -> usize {
    *random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
    (*random >> 33) as usize % limit
}

fn size_in(attrs: &Fattr) -> u64 {
    assert!(attrs.mask[0] & 0b1_1111 == 0b1_1010, "type, change or size is missing");
    u64::from_be_bytes(*attrs.values[SIZE_AT..].first_chunk().expect("the values are short"))
}
