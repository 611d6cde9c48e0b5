//! Building an import out of differences, with the identities and times that they carry.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Difference;
use crate::managed::admin::error::{Doing, Done, Outcome};
use crate::managed::admin::import::{Import, inode_from};
use crate::managed::admin::{Storage, assembly, refuse};
use crate::managed::family::draft::Draft;
use crate::managed::family::room::Need;
use crate::managed::family::view::Rows;
use crate::managed::format::blocks::PoolIndex;
use crate::managed::format::row::{Inode, Key};
use crate::managed::format::update::Edit;
use crate::managed::ops::orphans;
use crate::managed::ops::write::{self, Payload, WRITE_BYTES_MAX};
use crate::{
    Attrs, Cookie, CreateVerifier, FilesetId, Kind, ObjectId, ObjectRef, Result, Stability,
};

impl Storage {
    /// Applies the differences in order, and returns when all are on disk. After a failure or a
    /// crash, some may have been applied: send them all again.
    pub fn apply(&self, id: FilesetId, differences: &[Difference]) -> Done {
        let applied = self.registry.find(id).and_then(|store| {
            let family = store.slot.family()?;
            differences.iter().try_for_each(|it| Import { family: &family, id }.apply(it))?;
            Ok(write::sync_all(&family)?)
        });
        applied.doing(|| format!("import into fileset {id}"))
    }
}

impl<'a> Import<'a> {
    fn apply(self, difference: &Difference) -> Outcome {
        let growth = Need::Growth(0);
        match *difference {
            Difference::Gone(id) => self.remove(id),
            Difference::Object { ref attrs, parent, verifier } => {
                self.object(attrs, parent, verifier)
            }
            Difference::Entry { dir, ref name, child } => self.update(growth, |draft| {
                introduced(draft, dir)?.require_dir()?;
                Ok(draft.edit(Edit::Entry { dir, name: name.clone(), child })?)
            }),
            Difference::Xattr { object, ref key, ref value } => self.update(growth, |draft| {
                introduced(draft, object)?;
                let (key, value) = (key.clone().into(), value.clone().map(Bytes::from));
                Ok(draft.edit(Edit::Xattr { object, key, value })?)
            }),
            Difference::Data { object, offset, ref data } => {
                let offsets =
                    (offset..write::end_of(offset, data.len() as u64)?).step_by(WRITE_BYTES_MAX);
                offsets.zip(data.chunks(WRITE_BYTES_MAX)).try_for_each(|it| self.data(object, it))
            }
            Difference::Hole { object, offset, length } => {
                self.zero(object, offset..offset.saturating_add(length))
            }
        }
    }

    fn remove(self, id: ObjectId) -> Outcome {
        while self.update(Need::Upkeep, |draft| remove_some_entries(draft, id))? {}
        Ok(orphans::delete_if(self.family, self.id, id, |_, _| true).map(drop)?)
    }

    fn object(
        self,
        attrs: &Attrs,
        parent: Option<ObjectRef>,
        verifier: Option<CreateVerifier>,
    ) -> Outcome {
        let new = Inode { parent, verifier, ..inode_from(attrs)? };
        match self.update(Need::Upkeep, |draft| Ok(draft.inode(new.id())?))? {
            Some(old) if old.doomed || (old.object, old.kind) != (new.object, new.kind) => {
                self.remove(new.id())?
            }
            Some(old) if old.size_bytes > new.size_bytes => {
                self.zero(new.id(), new.size_bytes..u64::MAX)?
            }
            _ => {}
        }
        self.update(Need::Growth(0), |draft| {
            draft.counters.change = draft.counters.change.max(new.change);
            Ok(draft.edit(Edit::Inode { inode: Arc::new(new) })?)
        })
    }

    fn data(self, id: ObjectId, (offset, data): (u64, &'a [u8])) -> Outcome {
        let check = |draft: &Draft| {
            let (inode, end) = (introduced(draft, id)?, offset + data.len() as u64);
            match inode.kind {
                Kind::File if end <= inode.size_bytes => {
                    Ok((draft.view.pool_for(&inode, 0), inode))
                }
                Kind::Symlink if (offset, end) == (0, inode.size_bytes) => {
                    Ok((PoolIndex::HOME, inode))
                }
                _ => refuse(format!("object {} has no place for data at offset {offset}", id.0)),
            }
        };
        let (pool, _) = self.update(Need::Upkeep, |draft| check(draft))?;
        let payload =
            Payload::prepare(self.family, (id, pool), (offset, data), Stability::Unstable)?;
        self.update(payload.need(), |draft| match check(draft)?.1 {
            link if link.kind == Kind::Symlink => {
                Ok(draft.edit(Edit::Inline { object: id, bytes: Bytes::copy_from_slice(data) })?)
            }
            file => Ok(payload.apply(draft, &file)?),
        })
    }

    fn zero(self, id: ObjectId, bytes: Range<u64>) -> Outcome {
        let step = |draft: &mut Draft| {
            let file = introduced(draft, id)?;
            assembly::zero(draft, &file, bytes.clone())
        };
        while !self.update(Need::Upkeep, step)? {}
        Ok(())
    }
}

fn introduced(draft: &Draft, id: ObjectId) -> Outcome<Arc<Inode>> {
    draft.inode(id)?.map_or_else(|| refuse(format!("object {} has not been sent", id.0)), Ok)
}

/// Returns whether there were any.
fn remove_some_entries(draft: &mut Draft, dir: ObjectId) -> Outcome<bool> {
    if dir == draft.view.lens.member.root.id {
        return refuse("the root cannot be removed or replaced");
    }
    let rows: Vec<_> =
        draft.scan(Key::entries(dir, Cookie::START)).take(1024).collect::<Result<_>>()?;
    for (key, _) in &rows {
        draft.edit(Edit::Entry { dir, name: key.entry_name()?, child: None })?;
    }
    Ok(!rows.is_empty())
}
