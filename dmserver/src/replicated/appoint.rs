//! Choosing the copy to go on from, after the operator has given up every current one.

use celldb::ServerId;
use peer::Refusal;
use replication::{Epoch, Position, Proposal, View};
use serde::{Deserialize, Serialize};

use super::Group;
use super::messages::GetLastState;
use super::recovery::Failure;
use super::request::PATIENCE;

/// A copy's last consistent state.
#[derive(Serialize, Deserialize)]
pub(super) struct LastState {
    pub position: Position,
    /// Otherwise the copy has come at least so far, and its journal no longer says how much further.
    is_exact: bool,
    is_damaged: bool,
}

impl LastState {
    /// Greater for the better copy to go on from.
    fn rank(&self, server: ServerId, view: &View) -> (bool, (Epoch, u64), bool) {
        let mut likely = self.position.clone();
        // One that was current until it lost its journal is ahead of all that had left the view.
        let was_current = !self.is_exact && !view.left_at.contains_key(&server);
        if was_current {
            view.left_at.values().for_each(|left_at| likely.merge(left_at));
        }
        (!self.is_damaged, likely.recency(), was_current)
    }
}

impl Group {
    /// `None` if it has no consistent state.
    pub(super) fn last_state(&self) -> Result<Option<LastState>, Refusal> {
        if let Some(cause) = self.failure() {
            return Err(Refusal::Unavailable(cause));
        }
        let (storage, core) = (&self.hub.node().storage, self.core.lock());
        let is_exact = core.summary.position.is_some();
        let position = core.summary.position.clone().or(core.history.last_position.clone());
        drop(core);
        let is_consistent = is_exact
            || storage.origin_of(transfer::fallback_of(self.id)).is_some()
            || storage.image(self.id).is_ok_and(|it| it.is_importing() == Ok(false));
        let (position, is_damaged) = (position.unwrap_or_default(), storage.is_damaged(self.id));
        Ok(is_consistent.then_some(LastState { position, is_exact, is_damaged }))
    }

    /// Every voter must answer, since any may have the most current copy.
    pub(super) fn appoint_if_awaited(&self) -> Result<(), Failure> {
        let view = self.view();
        if !view.awaits_appointment() || !view.voters.contains(&self.me) {
            return Ok(());
        }
        let mut copies = Vec::new();
        for &server in &view.voters {
            let state = match server == self.me {
                true => self.last_state()?,
                false => self.ask(server, GetLastState, PATIENCE)?,
            };
            copies.extend(state.map(|state| (server, state)));
        }
        let best = copies.iter().max_by_key(|(server, state)| state.rank(*server, &view));
        let (server, best) = best.ok_or("no location has a whole copy")?;
        let may_have_more = |it: &LastState| !it.is_exact || !best.position.covers(&it.position);
        let others = copies.iter().filter(|(other, state)| other != server && may_have_more(state));
        let overruled = others.map(|(other, _)| *other).collect();
        let proposal = Proposal::Appoint { epoch: view.epoch, server: *server, overruled };
        self.propose(&mut self.core.lock(), proposal);
        Ok(())
    }

    /// Why nothing is served, if that is because no location is current.
    pub(super) fn why_without_holder(&self) -> Option<String> {
        let view = self.cell_view().filter(|view| view.holders.is_empty())?;
        Some(match view.is_forced {
            true => "it goes on from the most current copy as soon as all its locations answer and one has a whole copy; `unplace` any that is lost for good",
            false => "every location that had all its updates has lost or damaged them. To go on from the most current copy that is left, `unplace` one that has no copy, or else one that was out of date",
        }.into())
    }
}
