//! A copy by delta, at the location that needs it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use celldb::{Action, ServerId, Traffic};
use parking_lot::{Mutex, RwLock};
use peer::Refusal;
use replication::Position;
use transfer::Receiver;

use super::Group;
use super::donor::Delivery;
use super::journal::{History, Summary};
use super::ledger::Ledger;
use super::messages::{Fetch, SlowDown};
use super::recovery::{Failure, Local};
use super::repair::{DonorFailure, Replacing};
use crate::pools::storage_name;
use crate::state_dir::make_private_dir;

const POLL_TIMEOUT: Duration = Duration::from_secs(5);
/// After a failure that may last, such as a full pool.
const REST: Duration = Duration::from_secs(2);
/// Copies that follow each other more closely are rounds of one.
const ROUND_GAP: Duration = Duration::from_secs(5);
const FREE_ROUNDS: u32 = 2;
/// Writers are held to this after the free rounds, and to half as much in each further one.
const FIRST_RATE_BYTES: u64 = 16 << 20;
const LOWEST_RATE_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Fetching {
    /// That of the copy under way. It is read while a part of that is taken in.
    token: RwLock<Option<u64>>,
    receiver: Receiver,
    progress: Mutex<Progress>,
    pub replacing: Mutex<Replacing>,
}

impl Fetching {
    pub(super) fn new(is_unusable: bool) -> Self {
        Self { replacing: Replacing::new(is_unusable).into(), ..Self::default() }
    }
}

#[derive(Default)]
struct Progress {
    /// Of the last copy, if it worked. That donor has a base for the next.
    last: Option<(ServerId, Instant)>,
    rounds: u32,
    finished: Traffic,
    running: Traffic,
    trouble: Option<String>,
}

impl Group {
    /// What its copies by delta have carried, and why the last failed.
    pub(crate) fn fetched(&self) -> (Traffic, Option<String>) {
        let progress = self.fetching.progress.lock();
        ([progress.finished, progress.running].into_iter().sum(), progress.trouble.clone())
    }

    pub(super) fn fetch(&self, suggested: ServerId) {
        let mut progress = self.fetching.progress.lock();
        let last = progress.last.take().filter(|(_, at)| at.elapsed() < ROUND_GAP);
        progress.rounds = last.map_or(0, |_| progress.rounds + 1);
        drop(progress);
        let donor =
            last.map(|it| it.0).filter(|it| self.members().contains(it)).unwrap_or(suggested);
        let copied = self.prepare_for_copy(donor).and_then(|()| self.take_delivery(donor));
        self.stop_fetching();
        let copied = copied.and_then(|(position, ledger)| self.install(position, ledger));
        let copied = copied.map_err(|cause| self.recover_from_failed_copy(donor, cause));
        let mut progress = self.fetching.progress.lock();
        progress.finished =
            [progress.finished, std::mem::take(&mut progress.running)].into_iter().sum();
        progress.last = copied.is_ok().then(|| (donor, Instant::now()));
        let trouble = copied.as_ref().err().map(ToString::to_string);
        let is_repeated = std::mem::replace(&mut progress.trouble, trouble.clone()) == trouble;
        drop(progress);
        match trouble {
            Some(_) if is_repeated => std::thread::sleep(REST),
            Some(cause) => {
                tracing::warn!("cannot copy fileset {} to this server: {cause}", self.id)
            }
            None => {}
        }
        self.input(|machine, now| machine.copied(now, copied.ok()));
    }

    pub(super) fn check_wanted(&self) -> Result<(), Failure> {
        if self.takes_part(&self.core.lock()) {
            Ok(())
        } else {
            Err("it is no longer wanted here".into())
        }
    }

    /// The caller has `order`.
    pub(super) fn restart_journal(
        &self,
        change: impl FnOnce(&mut Summary, &mut History),
    ) -> Result<(), Failure> {
        let core = self.core.lock();
        let (mut summary, mut history) = (core.summary.clone(), core.history.clone());
        drop(core);
        change(&mut summary, &mut history);
        if let Some(dir) = self.hub.node().storage.journal_dir(self.id) {
            // The store may have deeds in memory, and will write them out.
            self.journal.sync()?;
            self.journal.restart(&dir, summary.clone(), history.clone())?;
        }
        let mut core = self.core.lock();
        (core.summary, core.history) = (summary, history);
        Ok(())
    }

    fn take_delivery(&self, donor: ServerId) -> Result<(Position, Ledger), Failure> {
        let token = u64::from_ne_bytes(peer::random());
        *self.fetching.token.write() = Some(token);
        loop {
            self.check_wanted()?;
            self.slow_writers();
            let snapshots = self.core.lock().summary.ledger.snapshots.clone();
            let fetch = Fetch { token, snapshots, limit_bytes_per_second: self.limit() };
            match self.ask(donor, fetch, POLL_TIMEOUT)? {
                Delivery::Wrong(snapshot) => self.give_up_snapshot(snapshot)?,
                Delivery::Working(traffic) => self.fetching.progress.lock().running = traffic,
                Delivery::Ended(traffic, result) => {
                    self.fetching.progress.lock().running = traffic;
                    return result.map_err(|cause| {
                        if self.fetching.receiver.has_refused(self.id) {
                            cause.into()
                        } else {
                            DonorFailure(cause).into()
                        }
                    });
                }
            }
        }
    }

    /// That of the job which has placed the fileset here.
    fn limit(&self) -> Option<u64> {
        let database = self.hub.member.database();
        let mut own = database.pending_steps().filter(|(_, step)| step.server == self.me);
        own.find_map(|(_, step)| match &step.action {
            Action::Join(join) if join.fileset == self.id => join.limit_bytes_per_second,
            _ => None,
        })
    }

    /// More is written during each copy than the members keep as a tail.
    fn slow_writers(&self) {
        let Some(round) = self.fetching.progress.lock().rounds.checked_sub(FREE_ROUNDS) else {
            return;
        };
        let rate = FIRST_RATE_BYTES.checked_shr(round).unwrap_or(0).max(LOWEST_RATE_BYTES);
        for to in self.members() {
            self.spawn(move |group| _ = group.ask(to, SlowDown(rate), POLL_TIMEOUT));
        }
    }

    pub(super) fn fill(&self, token: u64, message: Bytes) -> Result<Bytes, Refusal> {
        let wanted = self.fetching.token.read();
        let pool =
            self.pool.as_ref().filter(|_| *wanted == Some(token) && self.failure().is_none());
        let pool =
            pool.ok_or_else(|| Refusal::Unavailable("it has not asked for this copy".into()))?;
        let (storage, pool) = (&self.hub.node().storage, storage_name(&self.hub.member, pool));
        Ok(self.fetching.receiver.handle(storage, self.id, &pool, message))
    }

    pub(super) fn stop_fetching(&self) {
        *self.fetching.token.write() = None;
        self.fetching.receiver.forget(self.id);
    }

    fn install(&self, position: Position, ledger: Ledger) -> Result<Position, Failure> {
        let (_order, node) = (self.order.lock(), self.hub.node());
        self.check_wanted()?;
        let local = Local::open(&node.storage, self.id, &self.journal)?;
        node.storage.journal_dir(self.id).map(|dir| make_private_dir(&dir)).transpose()?;
        local.shared.count_from(Some(0))?;
        node.storage.finish_import(self.id)?;
        node.configure(&self.hub.member, self.id)?;
        self.restart_journal(|it, history| {
            (it.position, it.deeds, it.ledger) = (Some(position.clone()), 0, ledger);
            *history = History::default();
        })?;
        *self.local.write() = Some(Arc::new(local));
        let plain = node.storage.store(self.id);
        let old = std::mem::replace(&mut *self.plain.write(), plain.clone());
        // The files that clients have open here were retained in the copy that has been set aside.
        if let Some(((old, plain), nfs)) = old.zip(plain).zip(node.nfs())
            && !Arc::ptr_eq(&old, &plain)
        {
            nfs.retain_in(self.id, &plain, false);
        }
        self.publish_edition();
        Ok(position)
    }
}
