//! A directory becoming a fileset, and a fileset becoming a directory.
//!
//! A promoted directory is first a `Subtree`: a view of its parent, which costs nothing to make, so
//! the name is never missing. In place, that is all. A managed store then divides itself behind it.

use celldb::{
    Action, Backing, Draft, Fileset, Junction, Key, Location, Outcome, Place, Record, Step, Target,
    UnixTime,
};
use fileset::FilesetId;
use names::{CellPath, Label};

use super::copies::check_sole;
use super::inheritance::{bypass, interpose};
use super::junctions::touch_layout;
use super::releases::tell_replicas_of_promote;
use super::{Plan, Result, refuse};

impl Plan<'_> {
    pub(super) fn promote_path(&mut self, name: &Label, path: &CellPath) -> Result<()> {
        self.check_new_name(name)?;
        let (parent, place) = self.promotable(path)?;
        let Some(location) = parent.locations.first() else {
            refuse!("{} has no server", parent.name)
        };
        check_sole(&parent, "promote a directory of")?;
        if parent.replica.is_some() {
            refuse!("{path} is in {}, which is a read-only replica", parent.name);
        }
        if let (None, Some((replica, _))) = (parent.pool(), self.db.replicas_of(parent.id).next()) {
            refuse!(
                "{0} is served in place, so its replica {1} would publish {path} under its own rules; first `migrate` {0}, which makes it managed",
                parent.name,
                replica.name
            );
        }
        let inspect = Action::InspectSubtree { fileset: parent.id, path: place.path.clone() };
        let Outcome::Object(root) = self.step(location.server, inspect)? else {
            refuse!("the server did not find {path}")
        };
        let mut child = self.offshoot(&parent, self.job.new_id(), name);
        let of = if let Backing::Subtree { of, .. } = location.backing { of } else { parent.id };
        child.locations = vec![Location::new(location.server, Backing::Subtree { of, root })];
        child.moved_by = parent.moved_by;
        (child.promoted_from, child.promoted_root) = (Some(parent.id), Some(root));
        (child.allow, child.allow_from) = (Vec::new(), Some(parent.id));
        (child.ids, child.ids_from) = (Default::default(), Some(parent.id));
        if parent.pool().is_some() {
            child.managed.lineage = Some(parent.lineage());
            child.managed.promoted = Some(self.now);
            tell_replicas_of_promote(&mut self.db, parent.id, child.id);
            self.afterwards.push(Step {
                server: location.server,
                action: Action::Split { parent: parent.id, root, child: child.id },
            });
        }
        let (inside, target) = (
            Place { within: Some(child.id), path: CellPath::default() },
            Target::Fileset(child.id),
        );
        let id = child.id;
        self.add_fileset(child);
        interpose(&mut self.db, &place, id);
        move_junctions(&mut self.db, &place, &inside);
        touch_layout(&mut self.db, place.within, self.now);
        self.db.put(Record::Junction(Junction {
            place,
            target,
            declared_by: None,
            covers_subtree: true,
        }));
        Ok(())
    }

    fn promotable(&self, path: &CellPath) -> Result<(Fileset, Place)> {
        let resolved = self.db.resolve(path);
        self.check_place_authority(&resolved.place, path)?;
        match (resolved.junction, resolved.place.within) {
            (Some(junction), _) => refuse!(
                "{path} belongs to {}, and is not a directory inside a fileset",
                self.db.target_name(&junction.target)
            ),
            (None, Some(id)) if !resolved.place.path.names().is_empty() => {
                Ok((self.fileset(&self.db.filesets[&id].name)?, resolved.place))
            }
            (None, _) => {
                refuse!("{path} is not inside a fileset; `glamour-admin create` makes a new one")
            }
        }
    }

    /// Clients wait while the server counts the open files and merges.
    pub(super) fn demote(&mut self, name: &Label, force: bool) -> Result<()> {
        let child = self.fileset(name)?;
        let (place, parent) = self.only_junction_to(&child)?;
        check_sole(&child, "demote").and(check_sole(&parent, "demote into"))?;
        let covers_subtree = self.db.junctions[&place].covers_subtree;
        let is_kin =
            covers_subtree || child.pool().is_some() && child.lineage() == parent.lineage();
        let Some(location) = child.locations.first().filter(|_| is_kin) else {
            refuse!(
                "{name} was not promoted out of {}, so it cannot become part of it without being copied",
                parent.name
            )
        };
        if child.moved_by != parent.moved_by {
            refuse!(
                "{name} and {} have been migrated or replicated apart, so it cannot become part of it without being copied",
                parent.name
            );
        }
        if let Some((replica, _)) = self.db.replicas_of(child.id).next() {
            refuse!("{name} has the replica {}; destroy that first", replica.name);
        }
        if child.managed.all_snapshots().next().is_some() {
            refuse!("{name} has snapshots; destroy them first");
        }
        if !self.db.admit_alike(&child, &parent) {
            refuse!(
                "{name} and {} admit different clients; first give them the same allow=, uid_map= and gid_map=",
                parent.name
            );
        }
        if child.pool().is_some() {
            self.step(location.server, Action::Recall(child.id))?;
        }
        self.afterwards.push(Step {
            server: location.server,
            action: Action::Merge { child: child.id, place, force },
        });
        self.db.put(Record::Fileset(Fileset { paused: true, ..child }));
        Ok(())
    }

    fn only_junction_to(&self, child: &Fileset) -> Result<(Place, Fileset)> {
        let name = &child.name;
        match Vec::from_iter(self.db.mounts_of(child.id))[..] {
            [place @ Place { within: Some(parent), .. }] => {
                Ok((place.clone(), self.fileset(&self.db.filesets[parent].name)?))
            }
            [] | [_] => refuse!(
                "{name} is not mounted inside a fileset, so there is none for it to become part of"
            ),
            _ => refuse!(
                "{name} is mounted in several places; unmount all but the one that it came from"
            ),
        }
    }
}

/// The junctions below `from` go to the same paths below `to`.
pub(super) fn move_junctions(db: &mut Draft, from: &Place, to: &Place) {
    for junction in Vec::from_iter(db.junctions_under(from).cloned()) {
        let path = to.path.join(&junction.place.path.names()[from.path.names().len()..]);
        db.delete(Key::Junction(junction.place.clone()));
        db.put(Record::Junction(Junction { place: Place { within: to.within, path }, ..junction }));
    }
}

/// Forgets a fileset whose contents are now, or still, its parent's.
pub(super) fn absorb(db: &mut Draft, child: FilesetId, now: UnixTime) {
    let Some(place) = db.mounts_of(child).next().cloned() else { return };
    db.delete(Key::Junction(place.clone()));
    move_junctions(db, &Place { within: Some(child), path: CellPath::default() }, &place);
    bypass(db, child, place.within);
    db.delete(Key::Fileset(child));
    touch_layout(db, place.within, now);
    touch_layout(db, None, now);
}

/// The child no longer depends on its parent, and its junction covers nothing.
pub(super) fn set_free(db: &mut Draft, parent: FilesetId, child: FilesetId) {
    let pool = db.filesets.get(&parent).and_then(Fileset::pool).cloned();
    let (Some(pool), Some(mut fileset)) = (pool, db.filesets.get(&child).cloned()) else { return };
    fileset
        .locations
        .iter_mut()
        .for_each(|location| location.backing = Backing::Managed { pool: pool.clone() });
    db.put(Record::Fileset(fileset));
    for junction in Vec::from_iter(db.mounts_of(child).map(|place| db.junctions[place].clone())) {
        db.put(Record::Junction(Junction { covers_subtree: false, ..junction }));
    }
}
