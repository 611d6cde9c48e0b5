//! Deletes files that have no name, once no location has them open. The view's first member does it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fileset::{ObjectId, ObjectRef, Store};
use parking_lot::Mutex;
use replication::Epoch;

use super::Group;
use super::call::Call;
use super::messages::WhichAreOpen;
use super::recovery::Failure;
use super::request::PATIENCE;

const SURVEYED_AT_ONCE: usize = 1024;
/// Each of their updates names them all.
const DELETED_AT_ONCE: usize = 64;
const RECHECK: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Reaper {
    is_roused: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// That of the last whole pass.
    epoch: Epoch,
    /// When to look again at what was left.
    due: Option<Instant>,
}

impl Reaper {
    /// A file may have lost its last name.
    pub(super) fn rouse(&self) {
        self.is_roused.store(true, SeqCst);
    }

    pub(super) fn is_roused(&self) -> bool {
        self.is_roused.load(SeqCst)
    }
}

impl Group {
    pub(super) fn reap(&self) -> Result<(), Failure> {
        let (view, mut state) = (self.view(), self.chores.reaper.state.lock());
        let is_roused = self.chores.reaper.is_roused.swap(false, SeqCst);
        if view.members.first() != Some(&self.me) {
            *state = State::default();
            return Ok(());
        }
        if !is_roused
            && view.epoch == state.epoch
            && state.due.is_none_or(|due| Instant::now() < due)
        {
            return Ok(());
        }
        state.due = Some(Instant::now() + RECHECK);
        if !self.is_serving() {
            return Ok(());
        }
        let (mut after, mut is_any_left) = (ObjectId(0), false);
        while let orphans @ [.., last] = &self.local()?.shared.orphans(after, SURVEYED_AT_ONCE)?[..]
        {
            is_any_left |= self.reap_among(orphans, view.epoch)?;
            after = last.id;
        }
        state.epoch = view.epoch;
        state.due = state.due.filter(|_| is_any_left);
        Ok(())
    }

    /// Returns whether any is left.
    fn reap_among(&self, orphans: &[ObjectRef], epoch: Epoch) -> Result<bool, Failure> {
        self.catch_up()?;
        let mut open = self.open_among(orphans.into());
        let core = self.core.lock();
        let all = core
            .machine
            .view()
            .members
            .iter()
            .chain(core.absent.keys())
            .filter(|&&to| to != self.me);
        let others = Vec::from_iter(all.map(|&to| (to, self.is_gone(&core, to))));
        drop(core);
        // One that is away may come back to its clients for as long as their locks would last.
        for (to, is_gone) in others {
            let is_silent = self.hub.member.health(to).is_silent();
            let answer = (!is_silent)
                .then(|| self.ask(to, WhichAreOpen(orphans.into()), PATIENCE).ok())
                .flatten();
            open.extend(
                answer
                    .or(is_gone.then(Vec::new))
                    .ok_or("a location does not say what it has open")?,
            );
        }
        if self.view().epoch != epoch {
            return Err("the view has changed".into());
        }
        let unwanted = Vec::from_iter(orphans.iter().filter(|file| !open.contains(file)).copied());
        for some in unwanted.chunks(DELETED_AT_ONCE) {
            self.serve::<()>(&Call::Reap(some.into()))?;
        }
        Ok(unwanted.len() < orphans.len())
    }

    pub(super) fn open_among(&self, mut files: Vec<ObjectRef>) -> Vec<ObjectRef> {
        // The updates that took their names are visible from here on.
        drop(self.order.lock());
        let node = self.hub.node();
        let is_known = node.nfs().is_some_and(|nfs| {
            // An OPEN that has found or made one of them before that may have yet to retain it.
            let have_opens_ended =
                |copy: Arc<dyn Store>| nfs.wait_for_name_locks(copy.space(), PATIENCE / 2);
            !nfs.awaits_reclaims() && self.own_copy().is_none_or(have_opens_ended)
        });
        if is_known {
            files.retain(|&file| node.storage.is_retained(self.id, file));
        }
        files
    }
}
