//! Choosing the copy to go on from, after the operator has given up every current one.

use celldb::ServerId;
use peer::Refusal;
use replication::{Position, Proposal};

use super::Group;
use super::messages::GetLastPosition;
use super::recovery::Failure;
use super::request::PATIENCE;

impl Group {
    /// How far its last consistent state had come at least. `None` if it has no such state.
    pub(super) fn last_position(&self) -> Result<Option<Position>, Refusal> {
        if let Some(cause) = self.failure() {
            return Err(Refusal::Unavailable(cause));
        }
        let (storage, core) = (&self.hub.node().storage, self.core.lock());
        if core.summary.position.is_some() {
            return Ok(core.summary.position.clone());
        }
        let last = core.history.last_position.clone().unwrap_or_default();
        drop(core);
        let is_consistent = storage.origin_of(transfer::fallback_of(self.id)).is_some()
            || storage.image(self.id).is_ok_and(|it| it.is_importing() == Ok(false));
        Ok((is_consistent && !storage.is_damaged(self.id)).then_some(last))
    }

    /// Every voter must answer, since any may have the most current copy.
    pub(super) fn appoint_if_awaited(&self) -> Result<(), Failure> {
        let view = self.view();
        if !view.awaits_appointment() || !view.voters.contains(&self.me) {
            return Ok(());
        }
        let mut copies = Vec::<(ServerId, Position)>::new();
        for &server in &view.voters {
            let position = match server == self.me {
                true => self.last_position()?,
                false => self.ask(server, GetLastPosition, PATIENCE)?,
            };
            copies.extend(position.map(|position| (server, position)));
        }
        let best = copies.iter().max_by_key(|(_, position)| position.recency());
        let (server, best) = best.ok_or("no location has a whole copy")?;
        let overruled = copies.iter().filter(|(_, it)| !best.covers(it)).map(|it| it.0).collect();
        let proposal = Proposal::Appoint { epoch: view.epoch, server: *server, overruled };
        self.propose(&mut self.core.lock(), proposal);
        Ok(())
    }

    /// Why nothing is served, if that is because no location is current.
    pub(super) fn why_without_holder(&self) -> Option<String> {
        let view = self.cell_view().filter(|view| view.holders.is_empty())?;
        Some(match view.is_forced {
            true => "it goes on from the most current copy as soon as all its locations answer and one has a whole copy; `unplace` any that is lost for good",
            false => "every location that had all its updates has lost or damaged them. To go on from the most current copy that is left, `unplace` one whose copy was lost or damaged",
        }.into())
    }
}
