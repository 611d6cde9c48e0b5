//! What `server remove --force` would lose.

use celldb::{Fileset, ServerId};
use dmserver::GetPositions;
use fileset::FilesetId;
use names::Label;
use replication::{Position, View};

use super::{DETAILS_TIMEOUT, Look};

/// The servers that answered, with how far each of their locations has come.
type Positions = Vec<(ServerId, Vec<(FilesetId, Position)>)>;

impl Look<'_> {
    /// A sentence for each fileset that would or might lose anything with the server.
    pub(crate) fn removal_losses(&self, name: &Label) -> Result<Vec<String>, String> {
        self.check_whole_cell()?;
        let Some(server) = self.database.member_named(name).map(|it| it.id) else {
            return Err(format!(
                "there is no server {name}; `glamour-admin server list` shows them"
            ));
        };
        let (cell, wanted) = (self.cell, GetPositions { shared_with: Some(server) });
        let own = || cell.node.positions(&cell.member, wanted);
        let positions = Vec::from_iter(cell.ask_all(&wanted, DETAILS_TIMEOUT, own));
        let held = self.database.filesets_by_name().filter(|it| it.location_on(server).is_some());
        let losses = held.flat_map(|fileset| {
            let kept = fileset.managed.kept.iter().filter(|it| it.server == server);
            let kept = kept.map(|it| {
                format!(
                    "{}@{} is only on {name}, and will be lost.",
                    fileset.name, it.snapshot.name
                )
            });
            self.loss(fileset, server, &positions).into_iter().chain(kept)
        });
        Ok(losses.collect())
    }

    fn loss(&self, fileset: &Fileset, lost: ServerId, positions: &Positions) -> Option<String> {
        let (name, server) = (&fileset.name, self.database.server_name(lost));
        let unserved = format!("{name} has no other whole copy, and will no longer be served.");
        let Some(view) = fileset.copies.as_ref().map(|it| &it.view) else {
            return (fileset.locations.len() == 1).then_some(unserved);
        };
        let Some(next) = view.abandon(lost) else { return Some(unserved) };
        if next.holders.is_empty() {
            return Some(self.stale_survivor(fileset, (view, lost), positions));
        }
        (next.holders_needed < view.holders_needed).then(|| {
            format!("{name} may lose its very last updates, if only {server} and other removed or damaged locations had them.")
        })
    }

    fn stale_survivor(
        &self,
        fileset: &Fileset,
        (view, lost): (&View, ServerId),
        positions: &Positions,
    ) -> String {
        let (name, server) = (&fileset.name, self.database.server_name(lost));
        let position_on = |server: ServerId| {
            let (_, all) = positions.iter().find(|(id, _)| *id == server)?;
            Some(&all.iter().find(|(id, _)| *id == fileset.id)?.1)
        };
        let others = view.voters.iter().filter(|&&it| it != lost);
        let known = others.filter_map(|&it| Some((it, position_on(it)?)));
        let Some((best, position)) = known.max_by_key(|(_, position)| position.recency()) else {
            return format!(
                "{name} will go on from the most current of its stale copies, none of which answers. It will lose every update and snapshot that was made since that copy left the view."
            );
        };
        let count = position_on(lost).map(|newest| format!(" (about {})", position.behind(newest)));
        format!(
            "{name} will go on from its stale copy on {best}, unless one that does not answer is more current. It will lose the updates{} and snapshots that were made on {server} since {best} left the view.",
            count.unwrap_or_default(),
            best = self.database.server_name(best),
        )
    }
}
