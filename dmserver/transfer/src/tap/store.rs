//! A store whose changes pass the gate, and are told to the ledgers.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry as Slot;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use fileset::{
    Abilities, AttrChanges, Attrs, Change, ChangeSpan, Cookie, CopyRange, Created, Entry, Error,
    KernelLocks, Name, NewObject, ObjectRef, ObjectSpace, ReadData, Region, Result, Stability,
    Store, Usage, WriteVerifier, Written, XattrMode,
};

use super::{Ledger, NAME_STRIPES, Tap};
use crate::notes::Mark;

/// What a copy or a clone weighs at most. It need not do all that it is asked.
const COPY_LOAD_BYTES_MAX: u64 = 64 << 20;

pub(super) struct Tapped {
    pub tap: Arc<Tap>,
    pub inner: Arc<dyn Store>,
}

type Marks = Vec<(ObjectRef, Mark)>;
type At<'a> = (ObjectRef, &'a Name);

fn range(offset: u64, length: u64) -> Range<u64> {
    offset..offset.saturating_add(length)
}

impl Tapped {
    fn change<T>(
        &self,
        (object, mark): (ObjectRef, Mark),
        data_bytes: u64,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let pass = self.tap.gate.enter(data_bytes)?;
        if pass.ledgers.is_empty() {
            return work();
        }
        self.follow(&pass.ledgers, vec![(object, mark)], work)
    }

    /// `others` gives the objects that change along with the directories.
    fn change_names<T>(
        &self,
        names: &[At],
        others: impl FnOnce() -> Marks,
        work: impl FnOnce(&[Arc<Ledger>]) -> Result<T>,
    ) -> Result<T> {
        let pass = self.tap.gate.enter(0)?;
        if pass.ledgers.is_empty() {
            return work(&[]);
        }
        let stripe = |(dir, name): &At| (dir.id.0 ^ name.cookie().0) as usize % NAME_STRIPES;
        let stripes = BTreeSet::from_iter(names.iter().map(stripe));
        let _names = Vec::from_iter(stripes.into_iter().map(|at| self.tap.names[at].lock()));
        let dirs = names.iter().map(|(dir, name)| (*dir, Mark::Name((*name).clone())));
        self.follow(&pass.ledgers, dirs.chain(others()).collect(), || work(&pass.ledgers))
    }

    /// A change that fails is noted too, since it may have been made in part.
    fn follow<T>(&self, ledgers: &[Arc<Ledger>], marks: Marks, work: impl FnOnce() -> T) -> T {
        for (object, _) in &marks {
            let tickets = Vec::from_iter(ledgers.iter().map(|ledger| ledger.begin(*object)));
            let before = self.inner.attrs(*object).ok().map(|attrs| attrs.change);
            for (ledger, ticket) in ledgers.iter().zip(tickets) {
                if let Some((ticket, before)) = ticket.zip(before) {
                    ledger.saw(*object, ticket, before);
                }
            }
        }
        let result = work();
        let afters = Vec::from_iter(marks.iter().map(|(object, _)| self.change_after(*object)));
        for ledger in ledgers {
            ledger.end(marks.iter().cloned().zip(afters.iter().copied()));
        }
        result
    }

    /// An object that is gone by now may have been seen with any value meanwhile.
    fn change_after(&self, object: ObjectRef) -> Option<Change> {
        match self.inner.attrs(object) {
            Err(Error::Stale) => Some(Change(u64::MAX)),
            attrs => attrs.ok().map(|attrs| attrs.change),
        }
    }

    fn named(&self, (dir, name): At, mark: Mark) -> Marks {
        self.inner.lookup(dir, name).ok().map(|attrs| (attrs.object, mark)).into_iter().collect()
    }
}

macro_rules! pass_on {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $type),*) -> $result {
            self.inner.$name($($argument),*)
        }
    )*};
}

impl Store for Tapped {
    pass_on! {
        fn space() -> ObjectSpace;
        fn root() -> ObjectRef;
        fn abilities() -> Abilities;
        fn usage() -> Result<Usage>;
        fn attrs(object: ObjectRef) -> Result<Attrs>;
        fn lookup(dir: ObjectRef, name: &Name) -> Result<Attrs>;
        fn parent(dir: ObjectRef) -> Result<Option<ObjectRef>>;
        fn list(dir: ObjectRef, after: Cookie, for_handles: bool, visit: &mut dyn FnMut(Entry) -> ControlFlow<()>) -> Result<ControlFlow<()>>;
        fn read_link(link: ObjectRef) -> Result<Vec<u8>>;
        fn read(file: ObjectRef, offset: u64, count: u32) -> Result<ReadData>;
        fn seek(file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>>;
        fn xattr(object: ObjectRef, key: &[u8]) -> Result<Vec<u8>>;
        fn xattr_keys(object: ObjectRef) -> Result<Vec<Vec<u8>>>;
        fn flush_local_writes(file: ObjectRef) -> Result<Attrs>;
        fn reservations(file: ObjectRef, bytes: Range<u64>) -> Result<Vec<Range<u64>>>;
        fn check_acl_can_be_copied(object: ObjectRef) -> Result<()>;
        fn has_protecting_flags(object: ObjectRef) -> Result<bool>;
        fn kernel_locks(file: ObjectRef, can_be_exclusive: bool) -> Result<KernelLocks>;
    }

    fn create(&self, dir: ObjectRef, name: &Name, new: &NewObject) -> Result<Created> {
        self.change_names(&[(dir, name)], Vec::new, |ledgers| {
            let created = self.inner.create(dir, name, new)?;
            if !ledgers.is_empty() {
                let mark = Mark::Created((dir, name.clone()));
                self.follow(ledgers, vec![(created.attrs.object, mark)], || {});
            }
            Ok(created)
        })
    }

    fn link(&self, object: ObjectRef, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        let linked = || vec![(object, Mark::Linked((dir, name.clone())))];
        self.change_names(&[(dir, name)], linked, |_| self.inner.link(object, dir, name))
    }

    fn remove(&self, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        let victim = || self.named((dir, name), Mark::Unlinked);
        self.change_names(&[(dir, name)], victim, |_| self.inner.remove(dir, name))
    }

    fn rename(&self, from: At, to: At) -> Result<(ChangeSpan, ChangeSpan)> {
        let others = || {
            let moved = self.named(from, Mark::Linked((to.0, to.1.clone())));
            [moved, self.named(to, Mark::Unlinked)].concat()
        };
        self.change_names(&[from, to], others, |_| self.inner.rename(from, to))
    }

    fn set_attrs(&self, object: ObjectRef, changes: &AttrChanges) -> Result<()> {
        let mark = match changes.size_bytes {
            size if changes.mode.is_some() || changes.acl.is_some() => Mark::Protection(size),
            Some(size) => Mark::Bytes(size..u64::MAX),
            None => Mark::Attrs,
        };
        self.change((object, mark), 0, || self.inner.set_attrs(object, changes))
    }

    fn write(
        &self,
        file: ObjectRef,
        offset: u64,
        data: &[u8],
        stability: Stability,
    ) -> Result<Written> {
        let (length, write) =
            (data.len() as u64, || self.inner.write(file, offset, data, stability));
        self.change((file, Mark::Bytes(range(offset, length))), length, write)
    }

    /// Changes nothing itself, but on a mount of another NFS server it brings that server's times.
    fn commit(&self, file: ObjectRef) -> Result<WriteVerifier> {
        match &self.tap.gate.ledgers()[..] {
            [] => self.inner.commit(file),
            ledgers => self.follow(ledgers, vec![(file, Mark::Attrs)], || self.inner.commit(file)),
        }
    }

    fn allocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        let mark = Mark::Bytes(range(offset, length));
        self.change((file, mark), 0, || self.inner.allocate(file, offset, length))
    }

    fn deallocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        let mark = Mark::Bytes(range(offset, length));
        self.change((file, mark), 0, || self.inner.deallocate(file, offset, length))
    }

    fn copy(&self, copy: CopyRange) -> Result<Written> {
        let mark = Mark::Bytes(range(copy.target_offset, copy.length));
        let load_bytes = copy.length.min(COPY_LOAD_BYTES_MAX);
        self.change((copy.target, mark), load_bytes, || self.inner.copy(copy))
    }

    fn clone_range(&self, copy: CopyRange) -> Result<()> {
        let mark = Mark::Bytes(range(copy.target_offset, copy.length));
        let load_bytes = copy.length.min(COPY_LOAD_BYTES_MAX);
        self.change((copy.target, mark), load_bytes, || self.inner.clone_range(copy))
    }

    fn set_xattr(
        &self,
        object: ObjectRef,
        key: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<ChangeSpan> {
        let set = || self.inner.set_xattr(object, key, value, mode);
        self.change((object, Mark::Xattrs), value.len() as u64, set)
    }

    fn remove_xattr(&self, object: ObjectRef, key: &[u8]) -> Result<ChangeSpan> {
        self.change((object, Mark::Xattrs), 0, || self.inner.remove_xattr(object, key))
    }

    fn retain(&self, file: ObjectRef) {
        *self.tap.retained.lock().entry(file).or_default() += 1;
        self.inner.retain(file);
    }

    fn release(&self, file: ObjectRef) {
        if let Slot::Occupied(mut count) = self.tap.retained.lock().entry(file) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        self.inner.release(file);
    }
}
