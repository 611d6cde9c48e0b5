//! Telling the cell of the snapshots in which this location keeps what was overruled.

use celldb::{Action, Change};
use fileset::FilesetId;

use super::Group;
use super::recovery::Failure;

impl Group {
    /// In the order of their ids.
    pub(super) fn kept_snapshots(&self) -> Vec<FilesetId> {
        let mut kept = self.hub.node().storage.snapshots_of(self.id);
        kept.retain(|&id| transfer::is_kept(self.id, id));
        kept.sort();
        kept
    }

    pub(super) fn record_kept_snapshots(&self) -> Result<(), Failure> {
        let (member, database) = (&self.hub.member, self.hub.member.database());
        let Some(record) = database.filesets.get(&self.id) else { return Ok(()) };
        let known = record.managed.kept.iter().filter(|it| it.server == self.me);
        let mut known = Vec::from_iter(known.map(|it| it.snapshot.id));
        known.sort();
        let snapshots = self.kept_snapshots();
        let is_being_destroyed = || {
            database.pending_steps().any(|(_, step)| {
                matches!(step.action, Action::DestroySnapshot(id) if snapshots.contains(&id))
            })
        };
        if known == snapshots || is_being_destroyed() {
            return Ok(());
        }
        let change = Change::RecordKept { name: record.name.clone(), on: self.me, snapshots };
        Ok(self.hub.reporter().submit(member, None, change).map(drop)?)
    }
}
