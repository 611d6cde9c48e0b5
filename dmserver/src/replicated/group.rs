//! One replicated fileset on this server: its state, and how it starts and stops.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use celldb::{Copies, Fileset, JobId, ServerId};
use fileset::{Error, FilesetId, ObjectRef, Store};
use names::Label;
use parking_lot::{Condvar, Mutex, RwLock};
use replication::{
    Answer, Config, Epoch, Incarnation, Key, Machine, Position, Stored, Ticket, View,
};

use super::hub::Hub;
use super::journal::{History, Journal, Summary};
use super::ledger::Payload;
use super::recovery::{Failure, Found, Local};
use super::request::PATIENCE;
use super::{chores, donor, fetch};
use crate::Node;
use crate::clock::now;

/// After a failure it only forwards, and another takes its place.
pub(crate) struct Group {
    pub(super) id: FilesetId,
    pub(super) me: ServerId,
    pub(super) founded: JobId,
    /// `None` at the witness.
    pub(super) pool: Option<Label>,
    pub(super) hub: Arc<Hub>,
    pub(super) this: Weak<Self>,
    started: Instant,
    /// When this location last held a lease, or 0.
    pub(super) served_at_ms: AtomicU64,
    /// The epoch in which a forwarded update went unanswered, and when.
    pub(super) stray_call: Mutex<Option<(Epoch, Instant)>>,
    /// How many threads are putting tenures in the ledger that were granted without it.
    pub(super) announcers: AtomicU64,
    /// The server is stopping, so the location does not rejoin the view.
    pub(super) is_leaving: AtomicBool,
    /// Held while the store is changed, so that it takes the updates in the journal's order.
    pub(super) order: Mutex<()>,
    pub(super) core: Mutex<Core>,
    pub(super) answered: Condvar,
    pub(super) journal: Arc<Journal>,
    pub(super) local: RwLock<Option<Arc<Local>>>,
    /// The store as any other would open it, from when a pool has it.
    pub(super) plain: RwLock<Option<Arc<dyn Store>>>,
    /// Until then a read needs no ticket, unless `disturbances` changes while it runs.
    pub(super) calm_until_ms: AtomicU64,
    pub(super) disturbances: AtomicU64,
    pub(super) has_tenures: AtomicBool,
    pub(super) requests: AtomicU64,
    /// Changes when the tree that clients see must be built again. No two groups share a value.
    edition: AtomicU64,
    pub(super) fetching: fetch::Fetching,
    pub(super) donating: donor::Donating,
    pub(super) chores: chores::Chores,
}

pub(super) struct Core {
    pub machine: Machine<Payload>,
    pub summary: Summary,
    pub history: History,
    pub answers: HashMap<Ticket, (Answer, Terms)>,
    /// The keys of updates that the machine has and the store does not show yet.
    pub unapplied: HashSet<Key>,
    /// Counts the other locations' updates.
    pub applied: u64,
    /// Why the group has stopped.
    pub ended: Option<String>,

    /// The locations, and former ones that still have clients, that are not members; and since when.
    pub absent: BTreeMap<ServerId, Instant>,
    /// The servers that have no part in it any longer and still have titles, and since when we know that.
    pub departed: BTreeMap<ServerId, Instant>,
    /// Files on which this server may have a tenure that its ledger does not show.
    pub doubtful: HashSet<(ObjectRef, Option<nfs4d::Party>)>,
    pub is_proposing: bool,
}

/// The view in which a request was let run.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub epoch: Epoch,
    pub rank: u64,
    pub ranks: u64,
}

fn new_edition() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(1);
    LAST.fetch_add(1, SeqCst)
}

impl Group {
    pub(super) fn start(
        hub: &Arc<Hub>,
        node: &Node,
        record: &Fileset,
        copies: &Copies,
    ) -> Arc<Self> {
        let (id, me, Copies { view, founded }) = (record.id, hub.member.id, copies.clone());
        let (pool, journal) =
            (record.copy_on(me).and_then(|it| it.pool().cloned()), Arc::default());
        let open = |pool| -> Result<_, Failure> {
            node.use_pool(&hub.member, pool)?;
            Found::on_disk(&node.storage, (id, me), copies, &journal)
        };
        let (found, ended) = match pool.as_ref().map(open).transpose() {
            Ok(found) => (found.unwrap_or(Found::nothing(founded)), None),
            Err(cause) => (Found::nothing(founded), Some(cause.to_string())),
        };
        let Found { local, summary, history, tail, is_unusable } = found;
        let stored = Stored { epoch: summary.epoch, position: summary.position.clone(), tail };
        let incarnation = Incarnation(u64::from_ne_bytes(peer::random()));
        let core = Core {
            machine: Machine::new((me, incarnation), Config::default(), view, stored, now()),
            summary,
            history,
            answers: HashMap::new(),
            unapplied: HashSet::new(),
            applied: 0,
            ended,

            absent: BTreeMap::new(),
            departed: BTreeMap::new(),
            doubtful: HashSet::new(),
            is_proposing: false,
        };
        let plain = node.storage.store(id).filter(|_| pool.is_some());
        let group = Arc::new_cyclic(|this| Self {
            id,
            me,
            founded,
            pool,
            hub: hub.clone(),
            this: this.clone(),
            started: Instant::now(),
            served_at_ms: AtomicU64::new(0),
            stray_call: Mutex::default(),
            announcers: AtomicU64::new(0),
            is_leaving: AtomicBool::new(false),
            order: Mutex::default(),
            core: Mutex::new(core),
            answered: Condvar::new(),
            journal,
            local: RwLock::new(local.map(Arc::new)),
            plain: RwLock::new(plain),
            calm_until_ms: AtomicU64::new(0),
            disturbances: AtomicU64::new(0),
            has_tenures: AtomicBool::new(false),
            requests: AtomicU64::new(u64::from_ne_bytes(peer::random())),
            edition: AtomicU64::new(new_edition()),
            fetching: fetch::Fetching::new(is_unusable),
            donating: Default::default(),
            chores: Default::default(),
        });
        group.learn(record);
        group
    }

    pub(crate) fn edition(&self) -> u64 {
        self.edition.load(SeqCst)
    }

    pub(super) fn publish_edition(&self) {
        self.edition.store(new_edition(), SeqCst);
        self.hub.node().recheck_soon();
    }

    /// Why it has stopped.
    pub(crate) fn failure(&self) -> Option<String> {
        self.core.lock().ended.clone()
    }

    pub(crate) fn is_serving(&self) -> bool {
        let core = self.core.lock();
        core.ended.is_none() && core.machine.is_serving(now())
    }

    pub(super) fn view(&self) -> View {
        self.core.lock().machine.view().clone()
    }

    /// As the cell's database has it, which a group that has stopped no longer follows.
    pub(super) fn cell_view(&self) -> Option<View> {
        let database = self.hub.member.database();
        let copies = database.filesets.get(&self.id)?.copies.as_ref()?;
        (copies.founded == self.founded && !self.hub.member.is_removed())
            .then(|| copies.view.clone())
    }

    pub(super) fn members(&self) -> Vec<ServerId> {
        self.cell_view().into_iter().flat_map(|view| view.members).collect()
    }

    /// Whether it has not stopped, and is one of its view's servers.
    pub(super) fn takes_part(&self, core: &Core) -> bool {
        core.ended.is_none() && core.machine.view().servers().any(|server| server == self.me)
    }

    /// What is on its disk. While it is being copied again, that of its last consistent state.
    pub(crate) fn position(&self) -> Option<Position> {
        let core = self.core.lock();
        let last = core.summary.position.as_ref().or(core.history.last_position.as_ref());
        core.machine.durable().or(last).cloned()
    }

    /// Whether it should be serving, and has not for longer than a change of view takes.
    pub(super) fn is_waiting(&self) -> bool {
        self.core.lock().machine.view().members.contains(&self.me)
            && self.unserved_for().unwrap_or_else(|| self.started.elapsed()) > PATIENCE
    }

    /// As [`Group::is_waiting`], unless it has come back this moment, or is about to.
    pub(super) fn is_stalled(&self) -> bool {
        let is_due = |to: &ServerId| *to == self.me || !self.hub.member.health(*to).is_silent();
        self.unserved_for().is_none_or(|time| time > PATIENCE)
            && self.is_waiting()
            && !self.is_serving()
            && !self.members().iter().all(is_due)
    }

    /// `None` if it has never held a lease.
    pub(super) fn unserved_for(&self) -> Option<Duration> {
        let at = self.served_at_ms.load(SeqCst);
        (at > 0).then(|| Duration::from_millis(now().0.saturating_sub(at)))
    }

    pub(super) fn local(&self) -> Result<Arc<Local>, Error> {
        self.local.read().clone().ok_or(Error::Busy)
    }

    pub(super) fn spawn(&self, errand: impl FnOnce(&Self) + Send + 'static) {
        if let Some(group) = self.this.upgrade() {
            self.hub.crew.run(move || errand(&group));
        }
    }

    /// To the other locations this is a crash.
    pub(super) fn fail(&self, cause: Failure) {
        if self.halt(cause.to_string()) {
            tracing::error!("this location of fileset {} has stopped: {cause}", self.id);
            self.hub.node_if_running().inspect(|node| node.disks.probe_now());
        }
    }

    /// Has another group take its place at once, which reads the disk again.
    pub(super) fn restart(&self, reason: &str) {
        self.halt(reason.into());
        self.hub.node().recheck_soon();
    }

    pub(super) fn halt(&self, cause: String) -> bool {
        let mut core = self.core.lock();
        let is_first = core.ended.is_none();
        core.ended.get_or_insert(cause);
        self.note_calm(&core);
        self.answered.notify_all();
        is_first
    }

    /// When it returns, the group no longer touches the disk, and the store has nothing that the
    /// journal lacks.
    pub(super) fn stop(&self) {
        self.halt("it is no longer replicated here".into());
        self.stop_fetching();
        let _order = self.order.lock();
        let Some(local) = self.local.write().take() else { return };
        let written = self.journal.sync().map_err(|cause| Error::Io(cause.to_string()));
        // The next group replays the journal from what the database has.
        if let Err(cause) = written.and_then(|()| local.shared.write_out()) {
            local.shared.abandon(cause);
            self.journal.close_file();
        }
    }
}
