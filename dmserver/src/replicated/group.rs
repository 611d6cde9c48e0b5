//! One fileset's machine on this server: gives it its inputs, and carries out its effects.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use celldb::{Copies, Fileset, JobId, ServerId};
use fileset::{Error, FilesetId, ObjectRef, Store};
use names::Label;
use parking_lot::{Condvar, Mutex, RwLock};
use replication::{
    Answer, Body, Config, Consistency, Effect, Epoch, Key, Machine, Message, Position, Proposal,
    Stored, Ticket, Time, View,
};

use super::hub::Hub;
use super::journal::{Journal, Record, Summary};
use super::ledger::{Entry, Payload};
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
    served_at_ms: AtomicU64,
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
    pub(super) plain: OnceLock<Arc<dyn Store>>,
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
    is_proposing: bool,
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
            Found::on_disk(&node.storage, (id, founded), &journal, view.voters.iter().eq([&me]))
        };
        let (Found { local, summary, tail }, ended) = match pool.as_ref().map(open).transpose() {
            Ok(found) => (found.unwrap_or(Found::nothing(founded)), None),
            Err(cause) => (Found::nothing(founded), Some(cause.to_string())),
        };
        let stored = Stored { epoch: summary.epoch, position: summary.position.clone(), tail };
        let core = Core {
            machine: Machine::new(me, Config::default(), view, stored, now()),
            summary,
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
            plain: plain.map_or_else(OnceLock::new, OnceLock::from),
            calm_until_ms: AtomicU64::new(0),
            disturbances: AtomicU64::new(0),
            has_tenures: AtomicBool::new(false),
            requests: AtomicU64::new(u64::from_ne_bytes(peer::random())),
            edition: AtomicU64::new(new_edition()),
            fetching: Default::default(),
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

    /// What is on its disk.
    pub(crate) fn position(&self) -> Option<Position> {
        self.core.lock().machine.durable().cloned()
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

    pub(super) fn learn(&self, record: &Fileset) {
        let Some(Copies { view, .. }) =
            record.copies.as_ref().filter(|it| it.founded == self.founded)
        else {
            return;
        };
        let mut core = self.core.lock();
        if view.revision < core.machine.view().revision {
            return;
        }
        let copies = record.locations.iter().chain(&record.leaving).map(|it| it.server);
        let absent = copies.filter(|server| !view.members.contains(server));
        let since = |server| core.absent.get(&server).copied().unwrap_or_else(Instant::now);
        core.absent = absent.map(|server| (server, since(server))).collect();
        core.machine.learn(now(), view.clone());
        self.act(&mut core);
    }

    pub(super) fn tick(&self) {
        let mut core = self.core.lock();
        if core.ended.is_none() {
            core.machine.tick(now());

            self.act(&mut core);
        }
    }

    /// For any input but a message with entries.
    pub(super) fn input<T>(&self, input: impl FnOnce(&mut Machine<Payload>, Time) -> T) -> T {
        let mut core = self.core.lock();
        let result = input(&mut core.machine, now());
        self.act(&mut core);
        result
    }

    pub(super) fn receive(&self, from: ServerId, mut message: Message<Payload>) {
        let order =
            (!message.entries.is_empty()).then(|| self.order.try_lock_for(PATIENCE / 2)).flatten();
        if order.is_none() && !message.entries.is_empty() {
            // Threads must not pile up behind a disk that hangs. The machine asks for the entries again.
            (message.entries, message.pulled) = (Vec::new(), None);
        }
        let mut core = self.core.lock();
        if core.ended.is_some() {
            return;
        }
        if let Err(cause) = core.machine.receive(now(), from, message) {
            tracing::debug!("fileset {}: ignoring a message: {cause}", self.id);
        }
        let payloads = self.act(&mut core);
        drop(core);
        if payloads.is_empty() {
            return;
        }
        if let Err(cause) = payloads.iter().try_for_each(|payload| self.apply(payload)) {
            self.fail(cause);
        }
        let mut core = self.core.lock();
        core.unapplied.clear();
        self.act(&mut core);
        drop(order);
    }

    /// The caller has `order`.
    pub(super) fn apply(&self, payload: &Payload) -> Result<(), Failure> {
        if self.local()?.apply(payload, &self.journal)? {
            self.chores.reaper.rouse();
        }
        if matches!(payload, Payload::Snapshot(_)) {
            self.publish_edition();
        }
        Ok(())
    }

    /// Carries out what the machine asks for, but for the updates that the store is to take.
    pub(super) fn act(&self, core: &mut Core) -> Vec<Payload> {
        let (mut payloads, mut is_answered) = (Vec::new(), false);
        while let Some(effect) = core.machine.next_effect() {
            match effect {
                // A write that was running is in the store, so the journal must have it too.
                Effect::Log(entry) => self.journal.append(Record::Entry(entry), &mut core.summary),
                _ if core.ended.is_some() => {}
                Effect::Answer(ticket, answer) => {
                    core.answers.insert(ticket, (answer, self.terms(core.machine.view())));
                    is_answered = true;
                }
                Effect::Apply(entry) => payloads.extend(self.take_entry(core, entry)),
                Effect::Sync(epoch) => self.sync(core, epoch),
                Effect::Propose(Proposal::Reform { .. }) if self.is_leaving.load(SeqCst) => {}
                Effect::Propose(proposal) => self.propose(core, proposal),
                Effect::Copy(donor) => self.spawn(move |group| group.fetch(donor)),
                // The journal keeps less than the machine, and is trimmed a file at a time.
                Effect::Trim(_) => {}
            }
        }
        if is_answered {
            self.answered.notify_all();
        }
        self.note_calm(core);
        let has_tenures = !core.summary.ledger.tenures.is_empty() || !core.doubtful.is_empty();
        self.has_tenures.store(has_tenures, SeqCst);
        let (machine, now) = (&core.machine, now());
        if core.ended.is_none() && machine.is_serving(now) {
            self.served_at_ms.store(now.0, SeqCst);
        }
        let due = machine.view().servers().filter(|&to| machine.has_message(now, to));
        // One that has been unplaced speaks too, or the others would wait out its lease.
        due.filter(|_| core.ended.is_none()).for_each(|to| self.hub.link(to).kick(self.id));
        payloads
    }

    /// Whether its machine is one of the view's.
    pub(super) fn speaks(&self, core: &Core) -> bool {
        core.ended.is_none() && core.machine.view().servers().any(|server| server == self.me)
    }

    fn terms(&self, view: &View) -> Terms {
        let rank = view.members.iter().position(|&member| member == self.me).unwrap_or_default();
        Terms { epoch: view.epoch, rank: rank as u64, ranks: view.members.len().max(1) as u64 }
    }

    fn take_entry(&self, core: &mut Core, entry: Entry) -> Option<Payload> {
        let payload = match &entry.body {
            Body::Update { payload: Payload::Tenures(..), .. } => None,
            Body::Update { keys, born, payload, .. } => {
                core.unapplied.extend(keys.iter().chain(born));
                core.applied += 1;
                Some(payload.clone())
            }
            _ => None,
        };
        self.journal.append(Record::Entry(entry), &mut core.summary);
        payload
    }

    fn note_calm(&self, core: &Core) {
        let is_settled =
            core.unapplied.is_empty() || core.machine.view().consistency == Consistency::Ordered;
        let until =
            if is_settled && self.speaks(core) { core.machine.reads_freely_until().0 } else { 0 };
        if until < self.calm_until_ms.swap(until, SeqCst) {
            self.disturbances.fetch_add(1, SeqCst);
        }
    }

    fn sync(&self, core: &mut Core, epoch: Epoch) {
        if epoch != core.summary.epoch {
            self.journal.append(Record::Epoch(epoch), &mut core.summary);
        }
        self.spawn(|group| match group.journal.sync() {
            Ok(()) => group.input(Machine::synced),
            Err(cause) => group.fail(cause.into()),
        });
    }

    /// The machine proposes again if nothing comes of it.
    pub(super) fn propose(&self, core: &mut Core, proposal: Proposal) {
        if !std::mem::replace(&mut core.is_proposing, true) {
            self.spawn(move |group| {
                let (hub, about) = (&group.hub, (group.id, group.founded));
                if let Err(cause) = hub.reporter().propose(&hub.member, about, proposal) {
                    tracing::debug!("fileset {}: its view stays as it is: {cause}", group.id);
                }
                group.core.lock().is_proposing = false;
            });
        }
    }

    /// To the other locations this is a crash.
    pub(super) fn fail(&self, cause: Failure) {
        if self.halt(cause.to_string()) {
            tracing::error!("this location of fileset {} has stopped: {cause}", self.id);
        }
    }

    fn halt(&self, cause: String) -> bool {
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
        }
    }
}
