//! A store call as a value, which any location can run.

use std::ops::ControlFlow;

use bytes::Bytes;
use fileset::{
    AttrChanges, Attrs, ChangeSpan, Cookie, CopyRange, Created, Entry, Error, Expected, FilesetId,
    Kind, Name, NewObject, ObjectRef, ReadData, Region, Result, Stability, Store, WriteVerifier,
    Written, XattrMode,
};
use nfs4d::{Ruling, Term};
use replication::{Intent, Key, ObjectId};
use serde::{Deserialize, Serialize};

use super::ledger::RequestId;
use super::petition::Petition;

const PAGE_ENTRIES: usize = 128;
/// A COPY does at least this much, unless less is asked for.
const COPIED_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Call {
    Look(ObjectRef, Look),
    Commit(ObjectRef),
    Change(Change),
    /// Deletes those of the files that have no name.
    Reap(Vec<ObjectRef>),
    Snapshot(FilesetId),
    ForgetSnapshot(FilesetId),
    Tenure(ObjectRef, Petition),
    /// Asks whether the request has had its effect at any location.
    Recall(RequestId),
}

/// On whose behalf a call is made.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Sender {
    /// Of the service address that the client sent it to.
    pub term: Option<Term>,
    pub request: Option<RequestId>,
}

/// `None` unless a request has had its effect. Then the object that it made, if any.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Outcome(pub Option<Option<ObjectRef>>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Look {
    Attrs,
    Lookup(Name),
    Parent,
    List(Cookie),
    ReadLink,
    Read(u64, u32),
    Seek(u64, Region),
    Xattr(Vec<u8>),
    XattrKeys,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Change {
    Create(ObjectRef, Name, NewObject),
    Link(ObjectRef, ObjectRef, Name),
    Remove(ObjectRef, Name, Expected),
    Rename((ObjectRef, Name), (ObjectRef, Name), [Expected; 2]),
    SetAttrs(ObjectRef, AttrChanges),
    Write(ObjectRef, u64, Bytes, Stability),
    Allocate(ObjectRef, u64, u64),
    Deallocate(ObjectRef, u64, u64),
    Copy(CopyRange),
    Clone(CopyRange),
    SetXattr(ObjectRef, Vec<u8>, Vec<u8>, XattrMode),
    RemoveXattr(ObjectRef, Vec<u8>),
}

/// Some entries of a directory. Names that share a cookie are never parted.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Page {
    pub entries: Vec<Entry>,
    pub is_last: bool,
}

macro_rules! replies {
    ($($variant:ident($type:ty),)*) => {
        #[derive(Debug, Serialize, Deserialize)]
        pub(super) enum Reply { $($variant($type),)* }

        $(impl From<$type> for Reply {
            fn from(value: $type) -> Self {
                Self::$variant(value)
            }
        }

        impl TryFrom<Reply> for $type {
            type Error = Error;

            fn try_from(reply: Reply) -> Result<Self> {
                match reply {
                    Reply::$variant(value) => Ok(value),
                    _ => Err(Error::Io("another location has answered another question".into())),
                }
            }
        })*
    };
}

replies! {
    Nothing(()),
    Attrs(Attrs),
    Parent(Option<ObjectRef>),
    Page(Page),
    Bytes(Vec<u8>),
    Data(ReadData),
    Offset(Option<u64>),
    Keys(Vec<Vec<u8>>),
    Created(Created),
    Span(ChangeSpan),
    Spans((ChangeSpan, ChangeSpan)),
    Written(Written),
    Verifier(WriteVerifier),
    Ruling(Ruling),
    Outcome(Outcome),
}

pub(super) fn key_of(object: ObjectRef) -> Key {
    Key::Object(ObjectId(object.id.0))
}

impl Call {
    /// Where names lead is taken from `store`, and must be looked at again once the call may run.
    pub(super) fn intent(&self, store: Option<&dyn Store>) -> Intent {
        match self {
            Self::Look(object, _) => Intent::Read(vec![key_of(*object)]),
            Self::Commit(file) => Intent::Commit(key_of(*file)),
            Self::Change(change) => Intent::Write(change.keys(store)),
            Self::Reap(files) => Intent::Write(files.iter().copied().map(key_of).collect()),
            Self::Snapshot(_) | Self::ForgetSnapshot(_) => Intent::Barrier,
            Self::Recall(_) => Intent::Survey,
            Self::Tenure(file, _) => Intent::Write(vec![Key::Locks(ObjectId(file.id.0))]),
        }
    }

    /// The parts of files whose old contents it may need, by offset and length.
    pub(super) fn extents(&self) -> Vec<(ObjectRef, u64, u64)> {
        // Only a block that is written in part is read first.
        let ends = |file, offset: u64, length| {
            vec![(file, offset, 1), (file, offset.saturating_add(length), 1)]
        };
        match *self {
            Self::Look(file, Look::Read(offset, count)) => vec![(file, offset, count.into())],
            Self::Change(Change::Write(file, offset, ref data, _)) => {
                ends(file, offset, data.len() as u64)
            }
            Self::Change(Change::Deallocate(file, offset, length)) => ends(file, offset, length),
            Self::Change(Change::SetAttrs(file, AttrChanges { size_bytes: Some(size), .. })) => {
                vec![(file, size, 1)]
            }
            Self::Change(Change::Copy(it) | Change::Clone(it)) => [
                ends(it.source, it.source_offset, it.length),
                ends(it.target, it.target_offset, it.length),
                ends(it.source, it.source_offset, it.length.min(COPIED_BYTES)),
                ends(it.target, it.target_offset, it.length.min(COPIED_BYTES)),
            ]
            .concat(),
            _ => Vec::new(),
        }
    }
}

impl Look {
    pub(super) fn run(&self, store: &dyn Store, object: ObjectRef) -> Result<Reply> {
        Ok(match *self {
            Self::Attrs => store.attrs(object)?.into(),
            Self::Lookup(ref name) => store.lookup(object, name)?.into(),
            Self::Parent => store.parent(object)?.into(),
            Self::List(after) => page(store, object, after)?.into(),
            Self::ReadLink => store.read_link(object)?.into(),
            Self::Read(offset, count) => store.read(object, offset, count)?.into(),
            Self::Seek(offset, region) => store.seek(object, offset, region)?.into(),
            Self::Xattr(ref key) => store.xattr(object, key)?.into(),
            Self::XattrKeys => store.xattr_keys(object)?.into(),
        })
    }
}

fn page(store: &dyn Store, dir: ObjectRef, after: Cookie) -> Result<Page> {
    let mut entries = Vec::<Entry>::new();
    let flow = store.list(dir, after, true, &mut |entry| {
        if entries.len() >= PAGE_ENTRIES
            && entries.last().is_some_and(|it| it.cookie != entry.cookie)
        {
            return ControlFlow::Break(());
        }
        entries.push(entry);
        ControlFlow::Continue(())
    })?;
    Ok(Page { entries, is_last: flow.is_continue() })
}

impl Change {
    fn keys(&self, store: Option<&dyn Store>) -> Vec<Key> {
        let named = |dir, name| store?.lookup(dir, name).ok();
        let object = |attrs: Option<Attrs>| attrs.map(|attrs| attrs.object);
        let mut keys = Vec::new();
        let objects = match self {
            Self::Link(object, dir, _) => vec![Some(*object), Some(*dir)],
            Self::Remove(dir, name, _) => vec![Some(*dir), object(named(*dir, name))],
            Self::Rename((from, old), (to, new), _) => {
                let moved = named(*from, old);
                let moves_dir =
                    from != to && moved.as_ref().is_some_and(|it| it.kind == Kind::Directory);
                keys.extend(moves_dir.then_some(Key::Moves));
                vec![Some(*from), Some(*to), object(moved), object(named(*to, new))]
            }
            Self::Copy(range) | Self::Clone(range) => vec![Some(range.source), Some(range.target)],
            Self::Create(object, ..)
            | Self::SetAttrs(object, _)
            | Self::Write(object, ..)
            | Self::Allocate(object, ..)
            | Self::Deallocate(object, ..)
            | Self::SetXattr(object, ..)
            | Self::RemoveXattr(object, _) => vec![Some(*object)],
        };
        keys.extend(objects.into_iter().flatten().map(key_of));
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// Whether it is one of the changes to contents and attributes, which come in floods. Made twice
    /// it would give the same answer, but would undo what was done in between.
    pub(super) fn overwrites(&self) -> bool {
        use Change::*;
        matches!(
            self,
            SetAttrs(..) | Write(..) | Allocate(..) | Deallocate(..) | Copy(_) | Clone(_)
        )
    }

    /// A request may make several changes, such as clearing a set-id bit and then writing.
    pub(super) fn id_within(&self, request: RequestId) -> RequestId {
        match self {
            Self::Write(..) => request.of_overwrite(0),
            _ if self.overwrites() => {
                let encoded = postcard::to_stdvec(self).unwrap_or_default();
                request.of_overwrite(crc32fast::hash(&encoded).into())
            }
            _ => request,
        }
    }

    pub(super) fn is_stable(&self) -> bool {
        !matches!(self, Self::Write(.., Stability::Unstable) | Self::Copy(_))
    }

    /// Nothing else changes the objects of its keys meanwhile.
    pub(super) fn run(&self, store: &dyn Store) -> Result<Reply> {
        Ok(match self {
            Self::Create(dir, name, new) => store.create(*dir, name, new)?.into(),
            Self::Link(object, dir, name) => store.link(*object, *dir, name)?.into(),
            Self::Remove(dir, name, expected) => {
                expected.check(store, *dir, name)?;
                store.remove(*dir, name)?.into()
            }
            Self::Rename((from, old), (to, new), [source, target]) => {
                source.check(store, *from, old)?;
                target.check(store, *to, new)?;
                store.rename((*from, old), (*to, new))?.into()
            }
            Self::SetAttrs(object, changes) => store.set_attrs(*object, changes)?.into(),
            Self::Write(file, offset, data, stability) => {
                store.write(*file, *offset, data, *stability)?.into()
            }
            Self::Allocate(file, offset, length) => store.allocate(*file, *offset, *length)?.into(),
            Self::Deallocate(file, offset, length) => {
                store.deallocate(*file, *offset, *length)?.into()
            }
            Self::Copy(range) => store.copy(*range)?.into(),
            Self::Clone(range) => store.clone_range(*range)?.into(),
            Self::SetXattr(object, key, value, mode) => {
                store.set_xattr(*object, key, value, *mode)?.into()
            }
            Self::RemoveXattr(object, key) => store.remove_xattr(*object, key)?.into(),
        })
    }

    /// The answer of one that has been run already, and has made `born`.
    pub(super) fn recall(&self, store: &dyn Store, born: Option<ObjectRef>) -> Result<Reply> {
        // Nobody knows the value before, nor what has happened since.
        let span = |object| {
            let after = store.attrs(object)?.change;
            Result::Ok(ChangeSpan { before: fileset::Change(0), after, atomic: false })
        };
        // The verifier is put in later.
        let written = |count| Written { count, verifier: WriteVerifier([0; 8]) }.into();
        Ok(match *self {
            Self::Create(dir, ..) => {
                let attrs = store.attrs(born.ok_or(Error::Exists)?)?;
                Created { attrs, dir: span(dir)?, retried: false }.into()
            }
            Self::Rename((from, _), (to, _), _) => (span(from)?, span(to)?).into(),
            Self::Link(_, object, _)
            | Self::Remove(object, ..)
            | Self::SetXattr(object, ..)
            | Self::RemoveXattr(object, _) => span(object)?.into(),
            Self::Write(_, _, ref data, _) => written(data.len() as u64),
            Self::Copy(range) => written(range.length.min(COPIED_BYTES)),
            Self::SetAttrs(..) | Self::Allocate(..) | Self::Deallocate(..) | Self::Clone(_) => {
                ().into()
            }
        })
    }
}
