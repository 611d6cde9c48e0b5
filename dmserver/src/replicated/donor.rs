//! A copy by delta, at the location that gives it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use celldb::{ServerId, Traffic};
use fileset::FilesetId;
use parking_lot::Mutex;
use replication::Position;
use serde::{Deserialize, Serialize};
use transfer::{Control, Error, Link, Sender, Source, Tap};

use super::Group;
use super::ledger::Ledger;
use super::messages::{Fetch, Fill};
use crate::Watched;

const POLL_TIME: Duration = Duration::from_secs(1);
/// A copy that nobody has asked about for so long is given up.
const NEGLECT: Duration = Duration::from_secs(10);
const FILL_TIMEOUT: Duration = Duration::from_secs(60);
const SLOWING_TIME: Duration = Duration::from_secs(3);

type Outcome = Result<(Position, Ledger), String>;

#[derive(Serialize, Deserialize)]
pub(super) enum Delivery {
    /// The asker is to destroy this snapshot first: an entry that was never agreed has taken it.
    Wrong(FilesetId),
    Working(Traffic),
    Ended(Traffic, Outcome),
}

#[derive(Default)]
pub(super) struct Donating {
    /// One at a time, since each clears away the others' temporary snapshots.
    gift: Mutex<Option<Arc<Gift>>>,
    /// Bytes a second, and until when.
    slowing: Mutex<Option<(u64, Instant)>>,
    /// Writers that are slowed queue here.
    pacing: Mutex<()>,
}

struct Gift {
    to: ServerId,
    token: u64,
    control: Control,
    asked_at: Mutex<Instant>,
    outcome: Watched<Option<Outcome>>,
}

impl Donating {
    pub(super) fn slow_down(&self, bytes_per_second: u64) {
        *self.slowing.lock() = Some((bytes_per_second.max(1), Instant::now() + SLOWING_TIME));
    }

    pub(super) fn pace(&self, bytes: u64) {
        let slowing = || self.slowing.lock().filter(|(_, until)| Instant::now() < *until);
        let _alone = slowing().map(|_| self.pacing.lock());
        if let Some((rate, _)) = slowing() {
            std::thread::sleep(
                Duration::from_secs_f64(bytes as f64 / rate as f64).min(SLOWING_TIME),
            );
        }
    }

    /// For how long no copy has been under way.
    pub(super) fn idle_for(&self) -> Duration {
        match &*self.gift.lock() {
            Some(gift) if gift.outcome.get().is_none() => Duration::ZERO,
            Some(gift) => gift.asked_at.lock().elapsed(),
            None => Duration::MAX,
        }
    }
}

struct Filling<'a>(&'a Group, &'a Gift);

impl Link for Filling<'_> {
    fn call(&self, message: Bytes) -> Result<Bytes, String> {
        let Self(group, gift) = self;
        if gift.asked_at.lock().elapsed() > NEGLECT {
            return Err("the location no longer asks for its copy".into());
        }
        group.ask(gift.to, Fill(gift.token, message), FILL_TIMEOUT).map_err(|it| it.to_string())
    }
}

impl Group {
    pub(super) fn donate(&self, to: ServerId, fetch: Fetch) -> Delivery {
        let own = self.core.lock().summary.ledger.snapshots.clone();
        if let Some(wrong) = fetch.snapshots.iter().find(|theirs| !own.contains(theirs)) {
            return Delivery::Wrong(wrong.0);
        }
        let gift = self.gift_for(to, &fetch);
        let is_theirs = gift.token == fetch.token;
        if is_theirs {
            *gift.asked_at.lock() = Instant::now();
        }
        let outcome = gift.outcome.wait(POLL_TIME, |it| it.is_some() && is_theirs).flatten();
        let sent = Some(gift.control.progress()).filter(|_| is_theirs).unwrap_or_default();
        let traffic = Traffic { data_bytes: sent.data_bytes, wire_bytes: sent.wire_bytes };
        outcome.map_or(Delivery::Working(traffic), |outcome| Delivery::Ended(traffic, outcome))
    }

    /// The copy under way, which is begun if there is none.
    fn gift_for(&self, to: ServerId, fetch: &Fetch) -> Arc<Gift> {
        let mut current = self.donating.gift.lock();
        if let Some(gift) = &*current {
            let is_dropped = gift.token != fetch.token
                && (gift.to == to || gift.asked_at.lock().elapsed() > 2 * POLL_TIME);
            if gift.token != fetch.token && gift.to == to {
                gift.control.cancel();
            }
            if !is_dropped || gift.outcome.get().is_none() {
                return gift.clone();
            }
        }
        let (control, asked_at) =
            (Control::new(fetch.limit_bytes_per_second), Instant::now().into());
        let gift = Arc::new(Gift {
            to,
            token: fetch.token,
            control,
            asked_at,
            outcome: Watched::new(None),
        });
        let giving = gift.clone();
        self.spawn(move |group| {
            giving.outcome.set(Some(group.give(&giving).map_err(|it| it.to_string())))
        });
        current.insert(gift).clone()
    }

    fn give(&self, gift: &Gift) -> Result<(Position, Ledger), Error> {
        let failed = |cause: &str| Error::Failed(cause.into());
        if !self.hub.node().recall_delegations(&self.hub.member, self.id, NEGLECT) {
            return Err(failed("clients have not returned their delegations yet"));
        }
        if self.view().voters.len() == 1 && !self.announce_early_tenures() {
            return Err(failed("its locks are not on record yet"));
        }
        let (tap, link) = (Tap::default(), Filling(self, gift));
        let source =
            Source::Managed { storage: &self.hub.node().storage, fileset: self.id, tap: &tap };
        Sender::new(source, &link, &gift.control).mirror(|capture| {
            // Most of the work is done while writers go on.
            self.local()?.shared.write_out()?;
            let _order = self.order.lock();
            let core = self.core.lock();
            let position = core.summary.position.clone().filter(|_| core.ended.is_none());
            let moment =
                (position.ok_or(failed("it has no whole copy"))?, core.summary.ledger.clone());
            drop(core);
            // A copy must not have entries of ours that a crash could make us forget.
            self.journal.sync().map_err(|cause| Error::Failed(cause.to_string()))?;
            capture().map(|()| moment)
        })
    }

    /// Requests that began before the fileset was replicated have asked no arbiter.
    fn announce_early_tenures(&self) -> bool {
        let (node, member) = (self.hub.node(), &self.hub.member);
        let database = member.database();
        let record = database
            .filesets
            .get(&self.id)
            .filter(|_| member.await_served(database.revision, NEGLECT));
        record.map(|record| drop(node.gate(record).close())).is_some()
            && self.announce_tenures(|| ()).is_some()
    }
}
