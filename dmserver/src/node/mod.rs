//! This server as a whole, in however many cells.

mod answers;
mod cells;
mod details;
mod disk_faults;
mod managed;
pub(crate) mod positions;
mod reconcile;
mod releases;

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use celldb::{Directory, Export, Fileset};
use fileset::managed::{Config, Storage, StorageError};
use fileset::{FilesetId, Store};
use locate::Locator;
use names::Host;
use nfs4d::Gate;
use parking_lot::{Mutex, RwLock};

use crate::addresses::{Doors, Watch};
use crate::disks::Disks;
use crate::fences::Fences;
use crate::held::{Held, NOT_EXPORTED};
use crate::intake::Intake;
use crate::load::Load;
use crate::namespace::Namespace;
use crate::replicated::{Group, Hub};
use crate::reporter::Running;
use crate::scrub::ScrubResults;
use crate::steps::Workers;

use crate::streams::Streams;
use crate::tree::PromotedFiles;
use crate::{Hosting, Identity, Member, Metered, StateDir, Watched};

/// For each part of a hand-over, which needs the cell to have a quorum.
const HAND_OVER_TIME: Duration = Duration::from_secs(4);
const LAST_RECALL_TIME: Duration = Duration::from_secs(2);

pub struct Node {
    pub state: StateDir,
    identity: Mutex<Identity>,
    members: RwLock<Vec<Arc<Member>>>,
    /// The `--export` flags of this run.
    exports: Mutex<HashMap<FilesetId, Directory>>,
    /// What each cell has here, as of the last tree.
    applied: RwLock<HashMap<FilesetId, Arc<reconcile::Applied>>>,
    /// One pass of reconciling at a time.
    reconciling: Mutex<()>,
    pub(crate) namespace: Arc<Namespace>,
    nfs: OnceLock<Arc<nfs4d::Server>>,
    pub(crate) workers: Workers,
    pub(crate) storage: Storage,
    pub(crate) disks: Disks,
    pub(crate) streams: Streams,
    pub(crate) fences: Fences,
    pub(crate) intake: Intake,
    pub(crate) scrubs: ScrubResults,
    pub(crate) promoted_files: Arc<PromotedFiles>,
    /// One for each lineage, since old handles of a parent reach its children.
    gates: Mutex<HashMap<FilesetId, Arc<Gate>>>,
    /// By cell.
    hubs: RwLock<HashMap<FilesetId, Arc<Hub>>>,
    watches: RwLock<HashMap<FilesetId, Arc<Watch>>>,
    pub(crate) doors: Arc<Doors>,
    hosting: OnceLock<Hosting>,
    pub protections: OnceLock<crate::Protections>,
    pub(crate) running: Running,
    pub(crate) lease: Duration,
    configuring: Mutex<()>,
    must_recheck: AtomicBool,
    wake: Arc<Watched<bool>>,
}

impl Node {
    pub fn new(
        state: StateDir,
        identity: Identity,
        advertise: Option<Host>,
        locator: Locator,
        lease: Duration,
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let (usual, owner, fences) =
            (Config::default(), identity.pool_owner(), Fences::load(&state)?);
        let storage = Storage::open(
            Config { reclaim_time: usual.reclaim_time.max(2 * lease), owner, ..usual },
            [],
        )?;
        let load = Arc::new(Load::new(Instant::now()));
        let (doors, running) = (Arc::<Doors>::default(), Running::default());
        let namespace = Namespace {
            tree: RwLock::default(),
            service: identity.service(),
            advertise,
            locator,
            load,
            doors: doors.clone(),
            running: running.clone(),
        };
        Ok(Self {
            scrubs: ScrubResults::load(&state),
            state,
            identity: Mutex::new(identity),
            members: RwLock::default(),
            exports: Mutex::default(),
            applied: RwLock::default(),
            reconciling: Mutex::default(),
            namespace: Arc::new(namespace),
            nfs: OnceLock::new(),
            workers: Workers::default(),
            storage,
            disks: Disks::new(running.clone(), owner),
            streams: Streams::default(),
            fences,
            intake: Intake::default(),
            promoted_files: Arc::default(),
            gates: Mutex::default(),
            hubs: RwLock::default(),
            running,
            watches: RwLock::default(),
            doors,
            hosting: OnceLock::new(),
            protections: OnceLock::new(),
            lease,
            configuring: Mutex::default(),
            must_recheck: AtomicBool::new(false),
            wake: Arc::default(),
        })
    }

    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    pub fn locator(&self) -> &Locator {
        &self.namespace.locator
    }

    /// Makes the NFS server, which serves whatever this node's cells hold from then on.
    pub fn start_nfs(
        self: &Arc<Self>,
        settings: &nfs4d::Settings,
    ) -> Result<(Arc<nfs4d::Server>, Metered), nfs4d::JournalError> {
        let server = nfs4d::Server::new(self.namespace.clone(), settings)?;
        let server = self.nfs.get_or_init(|| server).clone();
        Ok((server.clone(), Metered { server, node: self.clone() }))
    }

    /// Fails if an `--export` of this run could not be opened.
    pub fn check_exports(&self) -> Result<(), String> {
        let (applied, exports) = (self.applied.read(), self.exports.lock());
        let mut held = applied
            .values()
            .flat_map(|applied| exports.keys().filter_map(|&id| applied.holdings.held(id)));
        held.find_map(|held| held.store.clone().err().filter(|cause| cause != NOT_EXPORTED))
            .map_or(Ok(()), Err)
    }

    /// Gives the service addresses to other servers and leaves the views, so that the server can stop
    /// without anybody waiting for it.
    pub fn hand_over(&self) {
        let watches = Vec::from_iter(self.watches.read().values().cloned());
        let deadline = Instant::now() + HAND_OVER_TIME;
        watches.iter().for_each(|watch| watch.hand_over(deadline));
        watches.iter().for_each(|watch| watch.stop(Instant::now() + HAND_OVER_TIME));
        let deadline = Instant::now() + HAND_OVER_TIME;
        Vec::from_iter(self.hubs.read().values().cloned())
            .iter()
            .for_each(|hub| hub.leave_views(deadline));
        // What is not returned would be kept from other clients after the restart.
        self.nfs().map(|nfs| nfs.recall_delegations(None, LAST_RECALL_TIME));
    }

    pub(crate) fn load(&self) -> &Load {
        &self.namespace.load
    }

    pub(crate) fn hosting(&self) -> &Hosting {
        self.hosting.wait()
    }

    pub(crate) fn watch(&self, member: &Member) -> Option<Arc<Watch>> {
        self.watches.read().get(&member.cell.id).cloned()
    }

    /// Writes out what the managed filesets have in memory, so that the next start need not replay it.
    pub fn stop(&self) -> Result<(), StorageError> {
        Vec::from_iter(self.hubs.read().values().cloned()).iter().for_each(|hub| hub.stop());
        self.storage.shutdown()
    }

    /// `None` while the server is starting.
    pub(crate) fn nfs(&self) -> Option<&Arc<nfs4d::Server>> {
        self.nfs.get()
    }

    pub(crate) fn await_nfs(&self) -> &nfs4d::Server {
        self.nfs.wait()
    }

    pub(crate) fn gate(&self, fileset: &Fileset) -> Arc<Gate> {
        self.gates.lock().entry(fileset.lineage()).or_default().clone()
    }

    pub(crate) fn held(&self, member: &Member, id: FilesetId) -> Option<Held> {
        self.applied.read().get(&member.cell.id)?.holdings.held(id).cloned()
    }

    /// Comes before each request of a client, whether it is this server's or is forwarded.
    pub(crate) fn begin_request(&self) {
        crate::panics::panic_if_asked("serving", &[]);
        self.load().count_request();
        self.hubs.read().values().for_each(|hub| hub.expire_locks_if_overdue());
    }

    pub(crate) fn hub(&self, member: &Member) -> Option<Arc<Hub>> {
        self.hubs.read().get(&member.cell.id).cloned()
    }

    /// `None` unless the fileset is replicated, and this server has a part in that.
    pub(crate) fn group(&self, member: &Member, id: FilesetId) -> Option<Arc<Group>> {
        self.hub(member)?.group(id)
    }

    /// Returns whether clients have none left within `patience`. They get no more for a minute.
    pub(crate) fn recall_delegations(
        &self,
        member: &Member,
        id: FilesetId,
        patience: Duration,
    ) -> bool {
        let space = self.held(member, id).and_then(|held| held.own_copy()).map(|it| it.space());
        space.is_none() || self.await_nfs().recall_delegations(space, patience)
    }

    pub(crate) fn open_files(&self, fileset: FilesetId) -> usize {
        self.nfs.get().map_or(0, |nfs| nfs.open_files(fileset))
    }

    pub(crate) fn permit_exports(&self, exports: &[Export]) {
        self.exports
            .lock()
            .extend(exports.iter().map(|export| (export.id, export.directory.clone())));
    }

    pub(crate) fn store(&self, member: &Member, id: FilesetId) -> Result<Arc<dyn Store>, String> {
        let applied = self.applied.read().get(&member.cell.id).cloned();
        applied
            .and_then(|applied| applied.holdings.store(id))
            .ok_or("the fileset is not on this server")?
    }

    /// Each cell's database knows only its own directories.
    pub(crate) fn check_other_cells(
        &self,
        member: &Member,
        directory: &Directory,
    ) -> Result<(), String> {
        for other in self.members().iter().filter(|other| other.cell.id != member.cell.id) {
            if let Some(owner) = other.database().user_of(other.id, directory) {
                let (path, cell) = (directory.path.display(), &other.cell.name);
                return Err(format!(
                    "{path} overlaps {owner} of the cell {cell}; choose a directory outside it"
                ));
            }
        }
        Ok(())
    }
}
