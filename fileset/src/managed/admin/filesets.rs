//! Making, copying, restoring and destroying filesets and snapshots.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::error::{Doing, Done, Outcome};
use super::{Cause, Storage, aside, refuse};
use crate::managed::disk::create_dir;
use crate::managed::disk::pool::FamilyId;
use crate::managed::family::Family;
use crate::managed::family::reshape::Reshape;
use crate::managed::family::room::Need;
use crate::managed::family::slot::{Slot, random};
use crate::managed::format::catalog::{Catalog, Member};
use crate::managed::format::row::{Inode, Key, Row};
use crate::managed::format::wire::Wire;
use crate::name::hash64;
use crate::{
    Error, FilesetId, Kind, ObjectGeneration, ObjectId, ObjectRef, ObjectSpace, Timestamp,
};

#[derive(Clone, Debug)]
pub struct NewFileset {
    pub pool: String,
    /// The owner and mode of its root directory.
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
}

impl Storage {
    pub fn create(&self, id: FilesetId, new: &NewFileset) -> Done {
        let created = self.found(id, &new.pool, |reshape| {
            let (now, counters) = (Timestamp::now(), &mut reshape.writer.counters);
            let change = counters.next_change(now);
            counters.object = ObjectId(1);
            let root = ObjectRef { id: ObjectId(1), generation: ObjectGeneration(change.0) };
            let root = Inode::new(root, Kind::Directory, now, change);
            let root = Inode { mode: new.mode & 0o7777, uid: new.uid, gid: new.gid, ..root };
            plant(reshape, id, ObjectSpace(id.0), root).map(drop)
        });
        created.doing(|| format!("create fileset {id}"))
    }

    /// Starts a family, whose first member `plant` adds.
    pub(super) fn found(
        &self,
        id: FilesetId,
        pool: &str,
        plant: impl FnOnce(&mut Reshape) -> Outcome,
    ) -> Outcome {
        let (_pools, _claim) = (self.registry.pool_use.read(), self.registry.claim(id));
        if self.registry.is_made(id, None)? {
            return Ok(());
        }
        let attempt = self.registry.attempts.lock().remove(&id);
        let slot = attempt.map_or_else(|| self.new_slot(id, pool), Ok)?;
        let outcome = self.registry.administer_slot(&slot, |family| add(family, id, plant));
        if outcome.is_err() && slot.home.family_dir(slot.id).exists() {
            self.registry.attempts.lock().insert(id, slot);
        }
        outcome
    }

    fn new_slot(&self, fileset: FilesetId, pool: &str) -> Outcome<Arc<Slot>> {
        let (pool, id) = (self.pool(pool)?, FamilyId(random()?));
        // A new family takes some of the room that it must still find when its first member is added.
        if pool.available_bytes()? < pool.margin_bytes {
            aside::discard(&self.registry.server, fileset)?;
        }
        if !pool.can_grow(0)? {
            return Err(Error::NoSpace.into());
        }
        create_dir(&pool.family_dir(id))?;
        Ok(Slot::new(&self.registry.server, &pool, id)?)
    }

    /// Adds `new` to the family of `origin`.
    pub(super) fn derive(
        &self,
        (origin, new): (FilesetId, FilesetId),
        snapshot_of: Option<FilesetId>,
        work: impl FnOnce(&mut Reshape) -> Outcome,
    ) -> Outcome {
        let _claim = self.registry.claim(new);
        if self.registry.is_made(new, snapshot_of)? {
            return Ok(());
        }
        self.registry.administer(origin, |family| add(family, new, work))
    }

    /// Keeps the fileset as it is now, with every write that has been answered, stable or not.
    pub fn snapshot(&self, id: FilesetId, snapshot: FilesetId) -> Done {
        let taken = self
            .derive((id, snapshot), Some(id), |it| take_snapshot(&mut it.catalog, id, snapshot));
        taken.doing(|| format!("snapshot fileset {id}"))
    }

    /// Gives a snapshot another id, which must be unused.
    pub fn rename_snapshot(&self, old: FilesetId, new: FilesetId) -> Done {
        let rename = |Reshape { catalog, .. }: &mut Reshape| {
            let (member, _) = snapshot_in(catalog, old)?;
            catalog.remove(old);
            catalog.members.insert(new, Member { space: ObjectSpace(new.0), ..member });
            Ok(())
        };
        let renamed = self.registry.administer(old, |family| family.reshape(rename));
        renamed.doing(|| format!("rename snapshot {old}"))
    }

    /// The fileset that a snapshot is of. This does no I/O.
    pub fn origin_of(&self, snapshot: FilesetId) -> Option<FilesetId> {
        self.registry.find(snapshot).ok()?.listed.snapshot_of
    }

    /// The fileset's snapshots, in no order. This does no I/O.
    pub fn snapshots_of(&self, id: FilesetId) -> Vec<FilesetId> {
        let Ok(store) = self.registry.find(id) else { return Vec::new() };
        self.registry.snapshots_in(store.slot.id, id)
    }

    /// Makes a fileset that starts as the snapshot, with its fileset's placement rules and no quota.
    pub fn fork(&self, snapshot: FilesetId, new: FilesetId) -> Done {
        let forked = self.derive((snapshot, new), None, |Reshape { catalog, .. }| {
            let (frozen, origin) = snapshot_in(catalog, snapshot)?;
            let rules = fileset(catalog, origin)?.rules.clone();
            let layer = catalog.history.branch(Some(frozen.layer));
            catalog.members.insert(new, Member { rules, ..frozen.copy(layer, ObjectSpace(new.0)) });
            Ok(())
        });
        forked.and_then(|()| self.adopt_orphans(new)).doing(|| format!("fork snapshot {snapshot}"))
    }

    /// Puts the fileset back to one of its snapshots, unless its last restore was this `request`.
    /// It gets a new [`ObjectSpace`], and so a new [`Storage::store`].
    pub fn restore(&self, id: FilesetId, snapshot: FilesetId, request: u64) -> Done {
        let step = |family: &Family| family.reshape(|it| restore(it, id, snapshot, request));
        let restored = self.registry.administer(id, step).and_then(|()| self.adopt_orphans(id));
        restored.and_then(|()| self.free_after(id)).doing(|| format!("restore fileset {id}"))
    }

    /// A snapshot keeps the files that were open and nameless, and so does what is made of it.
    pub(super) fn adopt_orphans(&self, id: FilesetId) -> Outcome {
        let slot = &self.registry.find(id)?.slot;
        slot.family()?.has_orphans.store(true, Relaxed);
        slot.needs_visit.store(true, Relaxed);
        Ok(())
    }

    pub(super) fn free_after(&self, id: FilesetId) -> Outcome {
        self.free_in(&self.registry.find(id)?.slot)
    }

    /// Whatever a shutdown leaves undone is taken up after the next start.
    fn free_in(&self, slot: &Arc<Slot>) -> Outcome {
        let done = match slot.family() {
            Err(Error::Stale) => return Ok(()),
            family => family?.do_chores(|| !slot.server.is_stopped.load(Relaxed)),
        };
        done.inspect_err(|_| slot.needs_visit.store(true, Relaxed))?;
        Ok(())
    }

    /// Destroys the fileset with its snapshots. Its forks and promoted subtrees live on.
    pub fn destroy(&self, id: FilesetId) -> Done {
        let destroyed = self.remove(id, |catalog| {
            fileset(catalog, id)?;
            catalog.snapshots_of(id).into_iter().for_each(|snapshot| catalog.remove(snapshot));
            Ok(())
        });
        destroyed.doing(|| format!("destroy fileset {id}"))
    }

    /// Returns when the space that only this snapshot used is free.
    pub fn destroy_snapshot(&self, id: FilesetId) -> Done {
        let destroyed = self.remove(id, |catalog| snapshot_in(catalog, id).map(drop));
        destroyed.doing(|| format!("destroy snapshot {id}"))
    }

    fn remove(&self, id: FilesetId, prepare: impl FnOnce(&mut Catalog) -> Outcome) -> Outcome {
        let Ok(store) = self.registry.find(id) else { return Ok(()) };
        let removed = self.registry.administer_slot(&store.slot, |family| {
            family.reshape(|it| prepare(&mut it.catalog).map(|()| it.catalog.remove(id)))
        });
        match removed {
            Ok(()) | Err(Cause::Missing(_) | Cause::Store(Error::Stale)) => {
                self.free_in(&store.slot)
            }
            failed => failed,
        }
    }
}

/// The catalog may have `new` although the registry has not, if an earlier attempt seemed to fail.
fn add(family: &Family, new: FilesetId, work: impl FnOnce(&mut Reshape) -> Outcome) -> Outcome {
    if family.shape().lenses.contains_key(&new) {
        return Ok(());
    }
    family.require_room(&family.home, Need::Growth(0))?;
    family.reshape(work)
}

pub(super) fn take_snapshot(catalog: &mut Catalog, id: FilesetId, snapshot: FilesetId) -> Outcome {
    let head = fileset(catalog, id)?;
    let frozen = head.copy(head.layer, ObjectSpace(snapshot.0));
    fileset(catalog, id)?.layer = catalog.history.extend(frozen.layer);
    catalog.members.insert(snapshot, Member { snapshot_of: Some(id), ..frozen });
    Ok(())
}

/// Adds a fileset that has only its root.
pub(super) fn plant<'a>(
    reshape: &'a mut Reshape,
    id: FilesetId,
    space: ObjectSpace,
    root: Inode,
) -> Outcome<&'a mut Member> {
    let layer = reshape.catalog.history.branch(None);
    let (lineage, member) =
        (&reshape.catalog.history.lineages()[&layer], Member::new(layer, space, root.object));
    let (key, row) = (Key::inode(root.id()), Row::Inode { inode: Arc::new(root) });
    reshape.batch.put(lineage, &Key::totals(), Some(&Row::Totals { totals: row.totals(&key) }))?;
    reshape.batch.put(lineage, &key, Some(&row))?;
    Ok(reshape.catalog.members.entry(id).or_insert(member))
}

pub(super) fn fileset(catalog: &mut Catalog, id: FilesetId) -> Outcome<&mut Member> {
    let member = catalog.members.get_mut(&id).ok_or(Cause::Missing(id))?;
    if member.snapshot_of.is_some() { refuse(format!("{id} is a snapshot")) } else { Ok(member) }
}

/// The snapshot, and the fileset that it is of.
pub(super) fn snapshot_in(catalog: &Catalog, id: FilesetId) -> Outcome<(Member, FilesetId)> {
    let member = catalog.members.get(&id).ok_or(Cause::Missing(id))?;
    member
        .snapshot_of
        .map_or_else(|| refuse(format!("{id} is not a snapshot")), |of| Ok((member.clone(), of)))
}

fn restore(reshape: &mut Reshape, id: FilesetId, snapshot: FilesetId, request: u64) -> Outcome {
    let catalog = &mut reshape.catalog;
    if fileset(catalog, id)?.restored_by == Some(request) {
        return Ok(());
    }
    let Some(frozen) = catalog.members.get(&snapshot).filter(|it| it.snapshot_of == Some(id))
    else {
        return refuse(format!("it has no snapshot {snapshot}"));
    };
    let layer = catalog.history.branch(Some(frozen.layer));
    let head = fileset(catalog, id)?;
    // The snapshot may hold objects that have since been promoted, and live on in the old space.
    head.space = ObjectSpace(hash64(&vec![head.space.0, id.0, request].encode()));
    head.change_floor = reshape.writer.counters.next_change(Timestamp::now());
    (head.layer, head.restored_by) = (layer, Some(request));
    reshape.altered.insert(id);
    Ok(())
}
