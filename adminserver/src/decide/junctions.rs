//! Mounting and unmounting.

use celldb::{
    Action, CellSettings, Draft, Fileset, Junction, Key, Place, Record, ServerId, Target, UnixTime,
    filesets_dir,
};
use fileset::FilesetId;
use locate::Reference;
use names::{CellPath, Label};

use super::{Plan, Result, refuse};

/// Tells clients that the directories of a fileset, or the cell's own, have changed.
pub(super) fn touch_layout(db: &mut Draft, within: Option<FilesetId>, now: UnixTime) {
    match within.and_then(|id| db.filesets.get(&id)) {
        Some(old) => db.put(Record::Fileset(Fileset {
            layout_changed: now.after(old.layout_changed),
            ..old.clone()
        })),
        None => db.put(Record::Cell(CellSettings {
            layout_changed: now.after(db.cell.layout_changed),
            ..db.cell.clone()
        })),
    }
}

impl Plan<'_> {
    pub(super) fn mount_fileset(&mut self, name: &Label, at: &CellPath) -> Result<()> {
        let id = self.fileset(name)?.id;
        let place = self.free_place(at)?;
        if place.within.is_some_and(|within| self.db.encloses(id, within)) {
            refuse!(
                "cannot mount {name} at {at}: that is inside {name} itself, which would make a cycle; choose a path outside it"
            );
        }
        self.mount(place, Target::Fileset(id))
    }

    pub(super) fn mount_external(&mut self, reference: &Reference, at: &CellPath) -> Result<()> {
        self.mount(self.free_place(at)?, Target::External(reference.clone()))
    }

    /// Where a junction at `path` would be, if nothing in the database is in its way.
    pub(super) fn free_place(&self, path: &CellPath) -> Result<Place> {
        let resolved = self.db.resolve(path);
        let place = resolved.place;
        if place
            .path
            .names()
            .first()
            .is_none_or(|top| place.within.is_none() && *top == filesets_dir())
        {
            refuse!("{path} is the cell's own; choose a path such as /data");
        }
        let is_managed = place.within.is_some_and(|id| self.db.filesets[&id].pool().is_some());
        if is_managed && place.path.names()[0] == celldb::snapshots_dir() {
            refuse!("{path} is where the fileset's snapshots are; choose another path");
        }
        self.check_place_authority(&place, path)?;
        let mut marked = self.db.cell.nurseries.iter().map(|it| &it.path);
        if let Some(marked) =
            marked.find(|it| place.within.is_none() && it.starts_with(&place.path))
        {
            refuse!(
                "{path} is in use; first run `glamour-admin autocreate remove {marked}`, or choose another path"
            );
        }
        match (resolved.junction, self.db.junctions_under(&place).next()) {
            (Some(junction), _) if resolved.beyond.names().is_empty() => {
                refuse!(
                    "{path} is in use: {} is mounted there; unmount it first, or choose another path",
                    self.db.target_name(&junction.target)
                )
            }
            (Some(junction), _) => {
                refuse!(
                    "{path} is on another server, behind {}; choose a path in the cell",
                    self.db.target_name(&junction.target)
                )
            }
            (None, Some(below)) => {
                refuse!(
                    "{path} is in use: there is a junction at {}; unmount that first, or choose another path",
                    self.db.path_to(&below.place)
                )
            }
            (None, None) => Ok(place),
        }
    }

    /// Inside a fileset, its server first makes way.
    pub(super) fn mount(&mut self, place: Place, target: Target) -> Result<()> {
        if let Some(parent) = place.within.map(|id| &self.db.filesets[&id]) {
            self.check_not_busy(parent)?;
            let Some(location) = self.workplace(parent) else {
                refuse!("{} has no server, so nothing can be mounted in it", parent.name)
            };
            self.step(
                location.server,
                Action::MakeWay { fileset: parent.id, path: place.path.clone() },
            )?;
        }
        self.add_junction(place, target, None);
        Ok(())
    }

    pub(super) fn add_junction(
        &mut self,
        place: Place,
        target: Target,
        declared_by: Option<ServerId>,
    ) {
        touch_layout(&mut self.db, place.within, self.now);
        self.db.put(Record::Junction(Junction {
            place,
            target,
            declared_by,
            covers_subtree: false,
        }));
    }

    pub(super) fn unmount(&mut self, path: &CellPath) -> Result<()> {
        let resolved = self.db.resolve(path);
        self.check_place_authority(&resolved.place, path)?;
        let Some(junction) =
            resolved.junction.filter(|_| resolved.beyond.names().is_empty()).cloned()
        else {
            refuse!("nothing is mounted at {path}; `glamour-admin list` shows the junctions")
        };
        match (&junction.target, junction.declared_by) {
            (Target::External(_), Some(server)) => {
                refuse!(
                    "{path} comes from a --refer flag of {}; restart that server without it",
                    self.db.server_name(server)
                )
            }
            (Target::Fileset(id), _) if junction.covers_subtree => {
                refuse!(
                    "the fileset at {path} is the directory that is there; `glamour-admin demote {}` ends it",
                    self.db.filesets[id].name
                )
            }
            (Target::Fileset(id), _) => {
                self.check_not_busy(&self.db.filesets[id])?;
                self.keep_for_subtree(*id);
            }
            (Target::External(_), None) => {}
        }
        self.remove_junction(junction.place);
        Ok(())
    }

    /// So that a confined administrator can mount again what was theirs.
    fn keep_for_subtree(&mut self, id: FilesetId) {
        let fileset = &self.db.filesets[&id];
        let keeper = self
            .job
            .authority
            .subtree
            .clone()
            .filter(|_| self.check_fileset_authority(fileset).is_ok());
        self.db.put(Record::Fileset(Fileset { keeper, ..fileset.clone() }));
    }

    pub(super) fn remove_junction(&mut self, place: Place) {
        touch_layout(&mut self.db, place.within, self.now);
        self.db.delete(Key::Junction(place));
    }
}
