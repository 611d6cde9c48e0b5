//! The server as a whole: joins the state machine to its clock, its journal and RPC.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use nfs4_proto::{NFS_PROGRAM, NFS_VERSION, PROC_COMPOUND, PROC_NULL, Status};
use onc_rpc::{Call, ConnectionId, Program, Refusal};
use parking_lot::{Condvar, Mutex};
use xdr_codec::Encoder;

use crate::admission::Admission;
use crate::arbitration::Hearings;
use crate::courier::BackChannels;
use crate::crossings::Crossings;
use crate::delegations::Terms;
use crate::journal::{Journal, JournalError};
use crate::local_locks::LocalLocks;
use crate::mount_paths::PathCache;
use crate::name_locks::NameLocks;
use crate::open_files::OpenFiles;
use crate::reopens::Reopens;
use crate::replay_cache::ReplayCache;
use crate::retries::Retries;
use crate::state::{Grant, State};
use crate::status::{Result, require};
use crate::{Cell, ClientSummary, Incarnation, compound};

/// After this long a request that a delegation is against gives up its thread, and gets DELAY.
pub(crate) const RECALL_PATIENCE: Duration = Duration::from_secs(1);
/// After this long a request gets DELAY, so that threads do not pile up behind a disk that hangs.
const JOURNAL_PATIENCE: Duration = Duration::from_secs(4);

#[derive(Clone, Debug)]
pub struct Settings {
    pub lease: Duration,
    pub incarnation: Incarnation,
    /// The file that records which clients hold locks, for the next start.
    pub journal: PathBuf,
    /// What follows the `@` in the names of owners.
    pub id_domain: Option<String>,
    pub host_limits: crate::HostLimits,
}

pub struct Server {
    pub(crate) cell: Arc<dyn Cell>,
    pub(crate) lease: Duration,
    pub(crate) incarnation: Incarnation,
    pub(crate) crossings: Crossings,
    pub(crate) admission: Admission,
    /// What follows the `@` in the names of owners.
    pub(crate) id_domain: Option<String>,
    pub(crate) paths: PathCache,
    pub(crate) replays: ReplayCache,
    pub(crate) retries: Retries,
    pub(crate) open_files: OpenFiles,
    pub(crate) name_locks: NameLocks,
    pub(crate) reopens: Reopens,
    pub(crate) hearings: Hearings,
    pub(crate) local_locks: LocalLocks,
    pub(crate) this: Weak<Self>,
    pub(crate) back_channels: BackChannels,
    /// Taken before `state`, never after.
    pub(crate) terms: Terms,
    /// Spares each GETATTR a look at `state`.
    pub(crate) has_write_delegations: AtomicBool,
    state: Mutex<State>,
    delegation_ended: Condvar,
    /// Taken before `state`, never after.
    journal: Mutex<Journal>,
}

impl Server {
    /// How often [`Server::tick`] should be called.
    pub const TICK: Duration = Duration::from_secs(1);

    pub fn new(
        cell: Arc<dyn Cell>,
        settings: &Settings,
    ) -> std::result::Result<Arc<Self>, JournalError> {
        let (journal, previous) = Journal::open(&settings.journal, settings.lease)?;
        let mut state = State::new(settings.incarnation, settings.lease, previous, Instant::now());
        state.host_limits = settings.host_limits;
        Ok(Arc::new_cyclic(|this| Self {
            cell,
            lease: settings.lease,
            incarnation: settings.incarnation,
            crossings: Crossings::new(),
            admission: Admission::new(),
            id_domain: settings.id_domain.clone(),
            paths: PathCache::new(),
            replays: ReplayCache::new(),
            retries: Retries::new(),
            open_files: OpenFiles::default(),
            name_locks: NameLocks::default(),
            reopens: Reopens::default(),
            hearings: Hearings::default(),
            local_locks: LocalLocks::default(),
            state: Mutex::new(state),
            journal: Mutex::new(journal),
            this: this.clone(),
            back_channels: BackChannels::default(),
            terms: Terms::default(),
            has_write_delegations: AtomicBool::new(false),
            delegation_ended: Condvar::new(),
        }))
    }

    /// Forgets what has timed out and brings the journal up to date. Blocks.
    pub fn tick(&self) {
        self.review_delegations();
        self.with_state(State::tick);
        self.unlock_dropped_locally();
        self.reopens.tick(Instant::now());
        // A failure has been logged, and the changes wait for the next tick.
        let _ = self.write_journal();
    }

    /// Leaves the journal exact, so that the next start waits for no more than it must. Blocks.
    pub fn stop(&self) {
        self.with_state(|state, _| state.settle_all_holds());
        let _ = self.write_journal();
    }

    /// How many opens were made through handles of the fileset.
    pub fn open_files(&self, fileset: fileset::FilesetId) -> usize {
        self.open_files.count(fileset)
    }

    pub fn clients(&self) -> Vec<ClientSummary> {
        self.with_state(|state, now| state.clients(now))
    }

    pub(crate) fn with_state<T>(&self, step: impl FnOnce(&mut State, Instant) -> T) -> T {
        let mut state = self.state.lock();
        let before = (state.ended_delegations(), state.has_write_delegations());
        let result = step(&mut state, Instant::now());
        if (state.ended_delegations(), state.has_write_delegations()) != before {
            self.has_write_delegations.store(state.has_write_delegations(), SeqCst);
            self.delegation_ended.notify_all();
        }
        while state.hire_courier() && self.start_courier(&mut state) {}
        // Letting go of a deleted file frees its blocks, which must not hold up everyone else.
        let released = state.take_released();
        drop(state);
        drop(released);
        result
    }

    /// Runs a step that grants nothing until the journal has recorded it, and no delegation is against it.
    pub(crate) fn grant<T>(
        &self,
        step: impl FnMut(&mut State, Instant) -> Result<Grant<T>>,
    ) -> Result<T> {
        self.grant_within(RECALL_PATIENCE, step)
    }

    /// As [`Server::grant`], for a lock or an open. If the journal's disk has failed, a replicated
    /// fileset is about to be served by another location, so its client waits and gets no error.
    pub(crate) fn grant_in<T>(
        &self,
        fileset: &crate::Fileset,
        step: impl FnMut(&mut State, Instant) -> Result<Grant<T>>,
    ) -> Result<T> {
        match self.grant(step) {
            Err(Status::Io) if fileset.arbiter.is_some() => Err(Status::Delay),
            outcome => outcome,
        }
    }

    pub(crate) fn grant_within<T>(
        &self,
        patience: Duration,
        mut step: impl FnMut(&mut State, Instant) -> Result<Grant<T>>,
    ) -> Result<T> {
        let mut deadline = None;
        loop {
            let (grant, ended) =
                self.with_state(|state, now| (step(state, now), state.ended_delegations()));
            match grant? {
                Grant::Decided(outcome) => return Ok(outcome),
                Grant::Unrecorded => self.write_journal()?,
                Grant::Recalling => {
                    let deadline = *deadline.get_or_insert_with(|| Instant::now() + patience);
                    require(Instant::now() < deadline, Status::Delay)?;
                    let is_same = |state: &mut State| state.ended_delegations() == ended;
                    self.delegation_ended.wait_while_until(
                        &mut self.state.lock(),
                        is_same,
                        deadline,
                    );
                }
            }
        }
    }

    /// Whoever comes first writes for all who are waiting, with one sync.
    pub(crate) fn write_journal(&self) -> Result<()> {
        let mut journal = self.journal.try_lock_for(JOURNAL_PATIENCE).ok_or(Status::Delay)?;
        let batch = self.with_state(|state, _| match journal.must_be_rewritten() {
            true => state.all_holds(),
            false => state.unwritten_holds(),
        });
        journal
            .write(&batch)
            .map_err(|error| if error.is_disk_full() { Status::Nospc } else { Status::Io })?;
        self.with_state(|state, _| state.holds_written(&batch));
        Ok(())
    }
}

impl Program for Server {
    fn number(&self) -> u32 {
        NFS_PROGRAM
    }

    fn version(&self) -> u32 {
        NFS_VERSION
    }

    fn may_admit(&self, peer: std::net::IpAddr) -> bool {
        let root = self.cell.fileset(self.cell.root());
        root.is_some_and(|root| root.rules.for_address(peer).is_some())
    }

    fn call(&self, call: Call) -> std::result::Result<Encoder, Refusal> {
        match call.procedure {
            PROC_NULL => Ok(Encoder::new()),
            PROC_COMPOUND => compound::run(self, &call, None, None),
            _ => Err(Refusal::NoSuchProcedure),
        }
    }

    fn disconnected(&self, connection: ConnectionId) {
        self.back_channels.lock().remove(&connection);
        self.with_state(|state, _| state.unbind(connection));
    }
}
