//! What a fileset's storage must do.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::acl::Acl;
use crate::{
    AttrChanges, Attrs, Change, Cookie, Device, Error, Expected, KernelLocks, Name, ObjectRef,
    ObjectSpace, Result, SetTime,
};

/// One fileset's objects.
///
/// - Calls block, and come from many threads at once.
/// - An [`ObjectRef`] that names nothing in this store gives [`Error::Stale`].
/// - A store checks no permissions: its caller has.
/// - Every change is on disk when its call returns, except file data from [`Store::copy`] and from
///   a [`Stability::Unstable`] write.
///
/// The provided methods are those of a store that cannot be changed and holds only directories.
#[allow(unused_variables)]
pub trait Store: Send + Sync {
    fn space(&self) -> ObjectSpace;

    fn root(&self) -> ObjectRef;

    fn abilities(&self) -> Abilities;

    fn usage(&self) -> Result<Usage>;

    fn attrs(&self, object: ObjectRef) -> Result<Attrs>;

    fn lookup(&self, dir: ObjectRef, name: &Name) -> Result<Attrs>;

    /// `None` at the root.
    fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>>;

    /// Visits the entries whose cookies are above `after`, in cookie order, until the visitor
    /// breaks, and returns whether it did. An entry that exists throughout a series of calls is
    /// visited exactly once.
    ///
    /// `for_handles` says that the entries' [`ObjectRef`]s will be given out, so that the store
    /// may prepare to find them again.
    fn list(
        &self,
        dir: ObjectRef,
        after: Cookie,
        for_handles: bool,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>>;

    fn read_link(&self, link: ObjectRef) -> Result<Vec<u8>> {
        Err(Error::Invalid)
    }

    /// Returns fewer than `count` bytes only at the end of the file.
    fn read(&self, file: ObjectRef, offset: u64, count: u32) -> Result<ReadData> {
        Err(Error::IsDirectory)
    }

    /// Where the next such region starts, at or after `offset`. The end of the file counts as a
    /// hole. `None` if there is none, or if `offset` is not inside the file.
    fn seek(&self, file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>> {
        Err(Error::IsDirectory)
    }

    /// Fails with [`Error::Exists`] if the name is in use, unless by a file that was created with
    /// the same [`CreateVerifier`]: that is a retry, and succeeds.
    fn create(&self, dir: ObjectRef, name: &Name, new: &NewObject) -> Result<Created> {
        Err(Error::ReadOnly)
    }

    fn link(&self, object: ObjectRef, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        Err(Error::ReadOnly)
    }

    /// Removes a name of any kind of object. A directory must be empty.
    fn remove(&self, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        Err(Error::ReadOnly)
    }

    /// As rename(2). Returns the spans of the source and of the target directory.
    fn rename(
        &self,
        from: (ObjectRef, &Name),
        to: (ObjectRef, &Name),
    ) -> Result<(ChangeSpan, ChangeSpan)> {
        Err(Error::ReadOnly)
    }

    /// As [`Store::remove`], for a caller that has checked the entry and has kept this server's
    /// other calls off the name since. A store that other servers change too must check `expected`
    /// in one step with the removal.
    fn remove_checked(
        &self,
        dir: ObjectRef,
        name: &Name,
        expected: Expected,
    ) -> Result<ChangeSpan> {
        self.remove(dir, name)
    }

    /// As [`Store::remove_checked`], for the source and the target of a [`Store::rename`].
    fn rename_checked(
        &self,
        from: (ObjectRef, &Name),
        to: (ObjectRef, &Name),
        expected: [Expected; 2],
    ) -> Result<(ChangeSpan, ChangeSpan)> {
        self.rename(from, to)
    }

    /// The result has exactly the mode given, even if the owner changes in the same call. The
    /// object's ACL follows its mode.
    fn set_attrs(&self, object: ObjectRef, changes: &AttrChanges) -> Result<()> {
        Err(Error::ReadOnly)
    }

    /// May write fewer bytes than it is given, but not none of them.
    fn write(
        &self,
        file: ObjectRef,
        offset: u64,
        data: &[u8],
        stability: Stability,
    ) -> Result<Written> {
        Err(Error::ReadOnly)
    }

    /// Puts all of the file's earlier writes on disk. They are all there only if the verifier is
    /// the one that those writes returned.
    fn commit(&self, file: ObjectRef) -> Result<WriteVerifier> {
        Err(Error::IsDirectory)
    }

    /// Reserves space for the range, and grows the file to cover it.
    fn allocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        Err(Error::ReadOnly)
    }

    /// Makes the range read as zeros and frees its space. The file's size stays.
    fn deallocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        Err(Error::ReadOnly)
    }

    /// Copies the range, or a first part of it, as an unstable write.
    fn copy(&self, range: CopyRange) -> Result<Written> {
        Err(Error::ReadOnly)
    }

    /// Makes the target range share the source's storage, all of it or none.
    fn clone_range(&self, range: CopyRange) -> Result<()> {
        Err(Error::ReadOnly)
    }

    /// Extended attributes are those of the `user.` namespace, named without that prefix, and the
    /// object's ACL under [`Acl::KEY`].
    fn xattr(&self, object: ObjectRef, key: &[u8]) -> Result<Vec<u8>> {
        Err(Error::Unsupported)
    }

    fn xattr_keys(&self, object: ObjectRef) -> Result<Vec<Vec<u8>>> {
        Err(Error::Unsupported)
    }

    fn set_xattr(
        &self,
        object: ObjectRef,
        key: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<ChangeSpan> {
        Err(Error::ReadOnly)
    }

    fn remove_xattr(&self, object: ObjectRef, key: &[u8]) -> Result<ChangeSpan> {
        Err(Error::ReadOnly)
    }

    /// For a copy of a file that local programs can write. Once this returns, each write is either
    /// readable or will raise the change value above the one in the attributes that it returns,
    /// unless [`Abilities::misses_mapped_writes`] is set.
    fn flush_local_writes(&self, file: ObjectRef) -> Result<Attrs> {
        self.attrs(file)
    }

    /// For a copy. The first few ranges among `bytes` whose holes [`Store::allocate`] or its like
    /// has reserved, in order. They may have data too.
    fn reservations(&self, file: ObjectRef, bytes: Range<u64>) -> Result<Vec<Range<u64>>> {
        Ok(Vec::new())
    }

    /// Fails if the ACL under [`Acl::KEY`] lacks an entry that the object has.
    fn check_acl_can_be_copied(&self, object: ObjectRef) -> Result<()> {
        Ok(())
    }

    /// Whether the object is immutable or append-only, which no managed fileset can keep.
    fn has_protecting_flags(&self, object: ObjectRef) -> Result<bool> {
        Ok(false)
    }

    /// A new owner of locks on the file, for a store with [`Abilities::has_local_locks`]. Fails with
    /// [`Error::NoSpace`] if there are too many.
    fn kernel_locks(&self, file: ObjectRef, can_be_exclusive: bool) -> Result<KernelLocks> {
        Err(Error::Unsupported)
    }

    /// Keeps the file usable after this store removes its last name, until a matching
    /// [`Store::release`]. Calls are counted, and do no I/O. A removal that has begun may miss it.
    fn retain(&self, file: ObjectRef) {}

    fn release(&self, file: ObjectRef) {}
}

/// What differs between stores, and between the file systems under them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Abilities {
    pub writable: bool,
    pub xattrs: bool,
    /// They can be set. Any store may have some to be honoured.
    pub acls: bool,
    /// False if [`Store::clone_range`] is known not to work.
    pub clones: bool,
    /// A [`CreateVerifier`] is kept in the access and modification times until they are set.
    pub verifier_in_times: bool,
    /// A local program can alter a file through `mmap` and leave its change value as it is.
    pub misses_mapped_writes: bool,
    /// Local programs can lock its files.
    pub has_local_locks: bool,
    pub links_max: u32,
    pub file_bytes_max: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// The part of `free_bytes` that ordinary users may have.
    pub available_bytes: u64,
    pub total_files: u64,
    pub free_files: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    pub name: Name,
    pub cookie: Cookie,
    pub attrs: Result<Attrs>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadData {
    pub data: Bytes,
    /// The data reaches the end of the file.
    pub at_end: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Region {
    Data,
    Hole,
}

/// An object's change value on either side of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChangeSpan {
    pub before: Change,
    pub after: Change,
    /// Nothing else can have changed the object in between.
    pub atomic: bool,
}

/// Chosen by a client, to recognise the file that its own exclusive create made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CreateVerifier(pub [u8; 8]);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    File { size_bytes: u64, verifier: Option<CreateVerifier> },
    Directory,
    Symlink(Vec<u8>),
    BlockDevice(Device),
    CharDevice(Device),
    Socket,
    Fifo,
}

/// An object to create. Its owner is final.
///
/// A store that cannot give objects away keeps them as its own user's, without set-id bits that
/// would lend that user's rights to the creator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewObject {
    pub body: Body,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
    pub protection: Protection,
}

/// What becomes of a new object's mode.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Protection {
    /// It is final.
    Mode,
    /// It bounds what the directory's ACL passes on. If that is nothing, the umask applies.
    Inherited { umask: u32 },
    /// This decides its lowest nine bits.
    Acl(Acl),
}

impl NewObject {
    /// With the present time, and a mode that is final.
    pub fn new(body: Body, mode: u32, (uid, gid): (u32, u32)) -> Self {
        Self { body, mode, uid, gid, accessed: None, modified: None, protection: Protection::Mode }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Created {
    pub attrs: Attrs,
    pub dir: ChangeSpan,
    /// The file was there already, with the same [`CreateVerifier`].
    pub retried: bool,
}

/// How much of a write is on disk when it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stability {
    Unstable,
    /// The data, and the metadata needed to read it.
    Data,
    File,
}

/// Changes whenever unstable writes may have been lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteVerifier(pub [u8; 8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Written {
    pub count: u64,
    pub verifier: WriteVerifier,
}

/// `length` is not zero, and the range lies within the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyRange {
    pub source: ObjectRef,
    pub source_offset: u64,
    pub target: ObjectRef,
    pub target_offset: u64,
    pub length: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    Either,
    Create,
    Replace,
}
