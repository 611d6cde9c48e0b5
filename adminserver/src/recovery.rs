//! Brings a cell back when a majority of its voters is lost for good.

use std::cmp::Reverse;

use celldb::{Draft, UnixTime};
use names::Label;
use peer::Refusal;

use crate::Cell;
use crate::decide::forget_server;
use crate::raft::View;

impl Cell {
    /// Removes the voters that do not answer, and goes on from this server's copy of the database.
    /// They must be removed: if they came back they would be a majority, and a second cell.
    pub(crate) fn recover(&self, dry_run: bool) -> Result<Vec<Label>, Refusal> {
        let refuse = |reason: String| Err(Refusal::Refused(reason));
        let _alone = self.recovering.lock();
        if self.read().is_ok() {
            return refuse("the cell has a quorum; take a lost server out with `glamour-admin server remove NAME`".into());
        }
        let (View { voters, doubtful, .. }, own_revision) =
            (self.consensus.view(), self.member.database().revision);
        if voters.is_empty() {
            return refuse(
                "this server has no copy of the cell's database; run this command on another"
                    .into(),
            );
        }
        let peers = Vec::from_iter(
            self.member.peers().into_iter().map(|peer| (self.member.check_health(&peer), peer)),
        );
        // Every survivor makes the same choice, so that two cannot both go ahead.
        let claim =
            |revision, id, name: &Label| (revision, voters.contains(&id), Reverse(name.clone()));
        let own = claim(own_revision, self.member.id, &self.node.identity().name);
        let others = peers
            .iter()
            .filter(|(health, _)| !health.is_silent())
            .map(|(health, peer)| claim(health.revision, peer.id, &peer.name));
        if let Some((_, _, Reverse(best))) = others.max().filter(|best| *best > own) {
            return refuse(format!(
                "{best} has the best copy of the cell's database; run this command there"
            ));
        }
        let lost = Vec::from_iter(
            peers.iter().filter(|(health, peer)| health.is_silent() && voters.contains(&peer.id)),
        );
        let is_lost = |id| lost.iter().any(|(_, peer)| peer.id == id);
        let unable = voters.iter().filter(|&&id| is_lost(id) || doubtful.contains(&id));
        if lost.is_empty() || unable.count() * 2 < voters.len() {
            return refuse(
                "a majority of the voters answers; wait for them to elect a leader".into(),
            );
        }
        if !dry_run {
            let amend = |database: &celldb::Database| {
                let mut draft = Draft::new(database.clone());
                lost.iter()
                    .for_each(|(_, peer)| forget_server(&mut draft, peer.id, UnixTime::now()));
                draft.into_writes()
            };
            self.consensus
                .seize(amend)
                .map_err(|cause| Refusal::Refused(format!("cannot recover the cell: {cause}")))?;
            tracing::warn!(
                "recovered the cell {} from this server's copy of its database",
                self.member.cell.name
            );
            self.read()?;
            self.spread();
        }
        let mut names = Vec::from_iter(lost.iter().map(|(_, peer)| peer.name.clone()));
        names.sort();
        Ok(names)
    }
}
