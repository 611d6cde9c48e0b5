//! A fileset that is being filled from another copy: its beginning, its updates and its end.

use super::error::{Doing, Done, Outcome};
use super::filesets::{fileset, plant, snapshot_in};
use super::{Storage, aside, refuse};
use crate::managed::disk::database;
use crate::managed::family::Family;
use crate::managed::family::draft::Draft;
use crate::managed::family::reshape::Reshape;
use crate::managed::family::room::Need;
use crate::managed::family::view::View;
use crate::managed::format::blocks::BLOCK_BYTES;
use crate::managed::format::row::{Inode, NO_OBJECT};
use crate::managed::ops::write;
use crate::{
    Attrs, Change, Error, FilesetId, Kind, ObjectId, ObjectRef, ObjectSpace, Result, Timestamp,
};

/// An imported change value nearer to the top would leave none for later changes.
pub(super) const CHANGE_MAX: Change = Change(u64::MAX - (1 << 60));

#[derive(Clone, Copy)]
pub(super) struct Import<'a> {
    pub family: &'a Family,
    pub id: FilesetId,
}

impl Storage {
    /// Makes a fileset that takes [`Storage::assemble`] and [`Storage::snapshot`], and no writes.
    /// Objects that are created in it later get unused ids from `first_id` on: choose a range that
    /// no other family of the same space counts through.
    pub fn begin_import(
        &self,
        id: FilesetId,
        pool: &str,
        (space, root): (ObjectSpace, ObjectRef),
        first_id: ObjectId,
    ) -> Done {
        let begun = self.found(id, pool, |reshape| {
            if root.id == NO_OBJECT {
                return refuse("no object can have the id 0");
            }
            reshape.writer.counters.object = ObjectId(first_id.0.saturating_sub(1));
            let root = Inode::new(root, Kind::Directory, Timestamp::default(), Change(0));
            plant(reshape, id, space, root).map(|member| member.importing = true)
        });
        begun.doing(|| format!("import fileset {id}"))
    }

    /// Undoes [`Storage::finish_import`], for a fileset that nobody has been served from since,
    /// and gives it the space that its source has now.
    pub fn resume_import(&self, id: FilesetId, space: ObjectSpace) -> Done {
        let resume = |reshape: &mut Reshape| {
            // It ceases to be the result of so many deeds, so no journal may be replayed over it.
            if reshape.writer.deeds.remove(&id).is_some() {
                database::save(reshape.batch.connection, "deeds", &reshape.writer.deeds)?;
            }
            reshape.altered.insert(id);
            fileset(&mut reshape.catalog, id).map(|it| (it.importing, it.space) = (true, space))
        };
        let resumed = self.registry.administer(id, |family| family.reshape(resume));
        resumed.doing(|| format!("resume importing {id}"))
    }

    /// Ends an import by going back to a snapshot that the fileset had before. Unlike a restore, this
    /// keeps its handles valid.
    pub fn abandon_import(&self, id: FilesetId, snapshot: FilesetId) -> Done {
        let go_back = |Reshape { catalog, altered, .. }: &mut Reshape| {
            let (frozen, of) = snapshot_in(catalog, snapshot)?;
            if of != id || !fileset(catalog, id)?.importing {
                return refuse(format!("it is not being imported, or has no snapshot {snapshot}"));
            }
            let layer = catalog.history.branch(Some(frozen.layer));
            let head = fileset(catalog, id)?;
            (head.layer, head.change_floor, head.importing) = (layer, frozen.change_floor, false);
            altered.insert(id);
            Ok(())
        };
        let abandoned = self.registry.administer(id, |family| family.reshape(go_back));
        abandoned.and_then(|()| self.adopt_orphans(id)).doing(|| format!("stop importing {id}"))
    }

    /// Makes the fileset writable. Nameless files in it are deleted unless they are retained by now.
    pub fn finish_import(&self, id: FilesetId) -> Done {
        let finish = |reshape: &mut Reshape| {
            reshape.altered.insert(id);
            fileset(&mut reshape.catalog, id).map(|member| member.importing = false)
        };
        let finished = self.registry.administer(id, |family| family.reshape(finish));
        finished.and_then(|()| self.adopt_orphans(id)).doing(|| format!("finish importing {id}"))
    }
}

impl<'a> Import<'a> {
    /// A copy of the fileset that was set aside makes way if the pool has no room for both.
    pub(super) fn admit(self, need: Need) -> Result<()> {
        match self.family.admit(need) {
            Err(Error::NoSpace) if aside::discard(&self.family.server, self.id)? => {
                self.family.admit(need)
            }
            admitted => admitted,
        }
    }

    pub(super) fn update<T>(
        self,
        need: Need,
        work: impl FnOnce(&mut Draft<'_, 'a>) -> Outcome<T>,
    ) -> Outcome<T> {
        self.admit(need)?;
        let (mut writer, shape) = (self.family.writer.lock(), self.family.shape());
        let mut draft = Draft::new(self.family, View::new(self.family, &shape, self.id)?, &writer)?;
        if !draft.view.lens.member.importing {
            return refuse("it is not being imported");
        }
        let result = work(&mut draft)?;
        draft.publish(&mut writer);
        Ok(result)
    }
}

pub(super) fn inode_from(attrs: &Attrs) -> Result<Inode> {
    let Attrs {
        object, kind, mode, uid, gid, links, size_bytes, device, accessed, modified, ..
    } = *attrs;
    let is_long_link = kind == Kind::Symlink && size_bytes >= BLOCK_BYTES;
    if object.id == NO_OBJECT || is_long_link || attrs.change > CHANGE_MAX {
        return Err(Error::Invalid);
    }
    write::end_of(0, size_bytes)?;
    let inode = Inode::new(object, kind, attrs.changed, attrs.change);
    Ok(Inode {
        mode: mode & 0o7777,
        uid,
        gid,
        links,
        size_bytes,
        device,
        accessed,
        modified,
        ..inode
    })
}
