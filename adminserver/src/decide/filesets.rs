//! Filesets coming and going.

use std::path::Path;

use celldb::{Action, Backing, Fileset, Key, Location, Record, Target};
use names::{CellPath, Label};

use super::junctions::touch_layout;
use super::{Plan, Result, refuse};

impl Plan<'_> {
    pub(super) fn check_new_name(&self, name: &Label) -> Result<()> {
        if self.db.fileset_named(name).is_some() {
            refuse!("there is a fileset {name} already; choose another name");
        }
        Ok(())
    }

    pub(super) fn promote_directory(
        &mut self,
        name: &Label,
        path: &Path,
        on: &Label,
        at: Option<&CellPath>,
    ) -> Result<()> {
        self.check_new_name(name)?;
        let server = self.server(on)?.id;
        let place = at.map(|at| self.free_place(at)).transpose()?;
        let backing =
            Backing::InPlace(self.directory(server, path, Action::InspectExport(path.into()))?);
        let id = self.job.request.fileset_id();
        self.add_fileset(Fileset::new(id, name.clone(), Location { server, backing }, self.now));
        place.map_or(Ok(()), |place| self.mount(place, Target::Fileset(id)))
    }

    pub(super) fn add_fileset(&mut self, fileset: Fileset) {
        self.db.put(Record::Fileset(fileset));
        touch_layout(&mut self.db, None, self.now);
    }

    pub(super) fn destroy(&mut self, name: &Label) -> Result<()> {
        let fileset = self.fileset(name)?;
        if let Some(location) = fileset
            .locations
            .iter()
            .find(|location| matches!(location.backing, Backing::Exported(_)))
        {
            let server = self.db.server_name(location.server);
            refuse!(
                "{name} comes from an --export flag of {server}; restart that server without it"
            );
        }
        if let Some(junction) = self.db.junctions_in(Some(fileset.id)).next() {
            refuse!(
                "{name} has a junction inside it; first run `glamour-admin unmount {}`",
                self.db.path_to(&junction.place)
            );
        }
        self.remove_fileset(&fileset);
        Ok(())
    }

    /// With the junctions that lead to it.
    pub(super) fn remove_fileset(&mut self, fileset: &Fileset) {
        for place in Vec::from_iter(self.db.mounts_of(fileset.id).cloned()) {
            self.remove_junction(place);
        }
        self.db.delete(Key::Fileset(fileset.id));
        touch_layout(&mut self.db, None, self.now);
    }
}
