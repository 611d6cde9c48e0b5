//! The two threads that look after this server's copy of the database.
//!
//! One compares it with the other servers' copies, and never waits for the disk. The other does what
//! needs the disk: it probes it, opens the file again after an error, and records what was learned.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use celldb::ServerId;
use openraft::async_runtime::WatchReceiver;

use super::history::overruled_by;
use super::local::{Local, State};
use super::network::{exchange_reports, fetch};
use super::progress::{Doubt, Floor, Progress, Report};
use super::rows::{Error, Mark, Result, set_mark};
use super::storage::{Origin, Storage, set_aside, set_origin};
use super::{Consensus, machine};
use crate::Failure;

const TICK: Duration = Duration::from_millis(100);
const INTERVAL: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_millis(700);

/// Opens and verifies the file. A damaged one is replaced by an empty one, if a peer can fill that.
pub(super) fn open(path: &Path, has_peers: bool) -> Result<State> {
    let load = || State::load(Storage::open(path)?);
    match load() {
        Err(damage @ Error::Damaged(_)) if has_peers => {
            let kept = path.with_file_name("damaged.db");
            set_aside(path, &kept)?;
            tracing::error!(
                "cannot use the cell's database {}: {damage}. It is kept as {}, and the other servers will replace it",
                path.display(),
                kept.display()
            );
            load()
        }
        result => result,
    }
}

/// Keeps the closed file under a name of its own, since it may have changes that no other has.
pub(super) fn keep_overruled(path: &Path, by: &str) -> Result<()> {
    let mut names = (1_u32..).map(|number| path.with_file_name(format!("overruled-{number}.db")));
    let kept = names.find(|name| !name.exists()).unwrap_or_default();
    set_aside(path, &kept)?;
    tracing::error!(
        "this server's copy of the cell's database differs from that of {by}, and will be replaced. It is kept as {}; repeat any recent command whose result is missing",
        kept.display()
    );
    Ok(())
}

impl Local {
    pub(super) fn name_of(&self, id: u64) -> String {
        let peer = self.member.peers().into_iter().find(|it| it.id == ServerId(id));
        peer.map_or_else(|| format!("{id:016x}"), |it| it.name.to_string())
    }

    /// One round of reports. Returns the server to whose copy this one must give way, if any.
    pub(super) fn compare(&self) -> Option<u64> {
        let me = self.member.id.0;
        let before = self.report(me);
        let voters = before.history.all_voters();
        let is_asked = |id: &u64| before.doubt.is_some() || voters.len() < 2 || voters.contains(id);
        let peers = self.member.peers().into_iter().map(|it| it.id.0);
        let answers = exchange_reports(self, peers.filter(is_asked));
        let mut state = self.state.lock();
        let own = state.report(me);
        // A floor that has been reached stays, or a busy cell would keep it out of reach.
        let is_reached = state.floor.is_some_and(|floor| floor.is_reached_by(&own));
        if own.doubt.is_some() && own.doubt == before.doubt && !is_reached {
            state.floor = Floor::find(me, &own, &answers).or(state.floor);
        }
        let differs = |(_, it): &(&u64, &Report)| it.history.differs_from(&own.history);
        state.differing = answers.iter().filter(differs).map(|(&id, _)| id).collect();
        let histories = answers.iter().map(|(&id, it)| (id, &it.history));
        overruled_by(me, &histories.chain([(me, &own.history)]).collect())
    }

    /// What `status` says of this copy.
    fn trouble(&self) -> Option<String> {
        let state = self.state.lock();
        let differing = Vec::from_iter(state.differing.iter().map(|&id| self.name_of(id)));
        Some(match (state.disk_fault(), state.doubt) {
            (Some(fault), _) => format!("cannot update its copy of the cell's database: {fault}"),
            (None, Some(doubt)) => format!(
                "its copy of the cell's database {}, so it does not vote until it has caught up{}",
                if doubt == Doubt::Lost {
                    "was lost or is out of date"
                } else {
                    "was restored or moved"
                },
                if state.floor.is_some() {
                    ""
                } else {
                    "; that needs the other voters, so start them"
                },
            ),
            (None, None) if differing.is_empty() => return None,
            (None, None) => format!(
                "its copy of the cell's database differs from that of {}; the majority's will replace the others once enough voters answer",
                differing.join(", ")
            ),
        })
    }
}

/// What the second thread has written.
#[derive(Default)]
struct Written {
    peers: BTreeMap<u64, Progress>,
    is_lost: bool,
}

impl Consensus {
    pub(super) fn start_repair(self: &Arc<Self>) -> std::io::Result<()> {
        let (comparer, writer) = (self.clone(), self.clone());
        thread::Builder::new()
            .name("cell-compare".into())
            .spawn(move || comparer.keep_comparing())?;
        thread::Builder::new()
            .name("cell-disk".into())
            .spawn(move || writer.keep_writing())
            .map(drop)
    }

    fn keep_comparing(self: &Arc<Self>) {
        let (local, me) = (&self.local, self.local.member.id.0);
        let (mut compared, mut trouble, mut had_fault) = (Instant::now(), None, false);
        let mut comparison: Option<thread::JoinHandle<()>> = None;
        while !local.member.is_removed() {
            let raft = self.raft();
            let acknowledged = raft.metrics().borrow_watched().replication.clone();
            let mut state = local.state.lock();
            let has_fault = state.disk_fault().is_some();
            if has_fault && !had_fault {
                self.abdicate(&state.acknowledged);
            }
            state.acknowledged = acknowledged.filter(|_| !has_fault).unwrap_or_default();
            had_fault = has_fault;
            raft.runtime_config().elect(state.may_lead(me));
            let is_due = state.doubt.is_some() || compared.elapsed() >= INTERVAL;
            drop(state);
            if is_due && comparison.as_ref().is_none_or(thread::JoinHandle::is_finished) {
                let this = self.clone();
                let compare = move || *this.overruled_by.lock() = this.local.compare();
                comparison = thread::Builder::new().name("cell-compare".into()).spawn(compare).ok();
                compared = Instant::now();
            }
            let latest = local.trouble();
            if latest != trouble {
                match &latest {
                    Some(latest) => tracing::warn!("on this server: {latest}"),
                    None => tracing::info!(
                        "this server's copy of the cell's database is in order again"
                    ),
                }
                local.member.trouble.set(latest.clone());
                trouble = latest;
            }
            thread::sleep(TICK);
        }
    }

    fn keep_writing(&self) {
        let (mut written, mut probed) = (Written::default(), Instant::now());
        while !self.local.member.is_removed() {
            thread::sleep(TICK);
            let is_due = probed.elapsed() >= PROBE_INTERVAL;
            if is_due {
                probed = Instant::now();
            }
            if let Err(cause) = self.write(&mut written, is_due) {
                tracing::debug!("cannot repair the cell's database yet: {cause}");
                thread::sleep(INTERVAL);
            }
        }
    }

    fn write(&self, written: &mut Written, is_due: bool) -> std::result::Result<(), Failure> {
        let (local, _alone) = (&self.local, self.restarting.lock());
        let overruled_by = self.overruled_by.lock().take();
        let has_stopped = self.raft().metrics().borrow_watched().running_state.is_err();
        let state = local.state.lock();
        let (storage, own, floor) =
            (state.storage.clone(), state.report(local.member.id.0), state.floor);
        let (peers, is_leading) = (state.peers.clone(), state.acknowledged.len() > 1);
        let overruled_by = overruled_by.filter(|id| state.differing.contains(id));
        let has_failed = state.failure.is_some() || storage.failure().is_some();
        drop(state);
        if has_stopped || has_failed || overruled_by.is_some() {
            *written = Written::default();
            // The others get time to elect a leader, and a disk that keeps failing is not hammered.
            if overruled_by.is_none() {
                thread::sleep(INTERVAL);
            }
            let aside = |by| keep_overruled(&self.path, &local.name_of(by));
            return self.restart_after(|| overruled_by.map_or(Ok(()), aside));
        }
        if own.doubt == Some(Doubt::Lost) && !written.is_lost {
            storage.transact(|it| set_mark(it, Mark::Origin, &None::<Origin>))?;
            written.is_lost = true;
        }
        match floor {
            Some(floor) if floor.is_reached_by(&own) => {
                storage.transact(|it| set_origin(it, floor.generation))?;
                written.is_lost = false;
                let mut state = local.state.lock();
                if state.floor.is_some() {
                    (state.generation, state.doubt, state.floor) = (floor.generation, None, None);
                    local.publish(&state);
                }
            }
            Some(floor) if floor.is_sole_voter => self.take_from_learner(floor)?,
            _ if is_due && peers != written.peers => {
                storage.transact(|it| set_mark(it, Mark::Peers, &peers))?;
                written.peers = peers;
            }
            // An idle leader would otherwise learn of a dead disk only when a failover needs it.
            _ if is_due && is_leading && own.history.all_voters().len() > 1 => {
                storage.transact(|it| set_mark(it, Mark::Probe, &peer::random::<4>()))?
            }
            _ => {}
        }
        Ok(())
    }

    /// The only voter has no leader to follow, so it goes on from the best copy of the others.
    fn take_from_learner(&self, floor: Floor) -> std::result::Result<(), Failure> {
        let (local, me) = (&self.local, self.local.member.id.0);
        let peers = local.member.peers().into_iter().map(|it| it.id.0);
        let answers = exchange_reports(local, peers).into_iter();
        let (best, report) =
            answers.max_by_key(|(_, it)| it.last_log).ok_or("no server answers")?;
        let is_better = report.last_log > local.report(me).last_log;
        let export = is_better.then(|| fetch(&local.member, best)).transpose()?;
        self.restart_after(|| {
            Storage::open(&self.path)?.transact(|connection| {
                export.map_or(Ok(()), |export| machine::import(connection, export))?;
                machine::seize(connection, me, |_| Vec::new())?;
                set_origin(connection, floor.generation)
            })
        })
    }
}
