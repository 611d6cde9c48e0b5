//! The replicated filesets of one cell on this server.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::thread;
use std::time::Duration;

use celldb::{Database, Fileset, ServerId};
use fileset::FilesetId;
use names::Label;
use parking_lot::{Condvar, Mutex, RwLock};

use super::Group;
use super::crew::Crew;
use super::link::Link;
use super::lock_expiry::LockExpiry;
use crate::panics::exit_for_restart;
use crate::reporter::Running;
use crate::{Fault, Member, Node, Reporter};

/// Half a beat.
const TICK: Duration = Duration::from_millis(50);

pub(crate) struct Hub {
    pub(super) member: Arc<Member>,
    pub(super) crew: Arc<Crew>,
    running: Running,
    groups: RwLock<HashMap<FilesetId, Arc<Group>>>,
    /// The groups that are being started or stopped.
    changing: Mutex<HashSet<FilesetId>>,
    changed: Condvar,
    pub(super) lock_expiry: LockExpiry,
    links: RwLock<HashMap<ServerId, Arc<Link>>>,
    clock: Once,
}

impl Hub {
    pub(crate) fn new(member: Arc<Member>, running: Running) -> Arc<Self> {
        let (crew, groups, changing, changed, lock_expiry, links) = Default::default();
        Arc::new(Self {
            member,
            crew,
            running,
            groups,
            changing,
            changed,
            lock_expiry,
            links,
            clock: Once::new(),
        })
    }

    pub(super) fn node(&self) -> &Node {
        &self.running.wait().0
    }

    pub(super) fn node_if_running(&self) -> Option<&Node> {
        self.running.get().map(|(node, _)| &**node)
    }

    pub(super) fn reporter(&self) -> &dyn Reporter {
        &*self.running.wait().1
    }

    pub(crate) fn group(&self, id: FilesetId) -> Option<Arc<Group>> {
        self.groups.read().get(&id).cloned()
    }

    pub(super) fn groups(&self) -> Vec<Arc<Group>> {
        self.groups.read().values().cloned().collect()
    }

    pub(super) fn link(self: &Arc<Self>, to: ServerId) -> Arc<Link> {
        let known = self.links.read().get(&to).cloned();
        known.unwrap_or_else(|| {
            self.links.write().entry(to).or_insert_with(|| Link::new(self, to)).clone()
        })
    }

    /// Starts and stops groups to suit the database. With `recheck`, also replaces those that have failed.
    pub(crate) fn update(self: &Arc<Self>, node: &Node, database: &Database, recheck: bool) {
        let me = self.member.id;
        let is_ours = |record: &&Fileset| {
            record
                .copies
                .as_ref()
                .is_some_and(|it| record.copy_on(me).is_some() || it.view.witness == Some(me))
        };
        for group in self.groups() {
            let record = database.filesets.get(&group.id).filter(is_ours);
            let role = record.map(|it| {
                (it.copies.as_ref().map(|it| it.founded), it.copy_on(me).and_then(|at| at.pool()))
            });
            let dir = || self.pool_dir(node, group.pool.as_ref());
            let is_hung = || dir().is_some_and(|dir| node.disks.is_hung(&dir));
            if role != Some((Some(group.founded), group.pool.as_ref()))
                || recheck && group.failure().is_some() && !is_hung()
            {
                // Requests that are under way get their answers first.
                let sole = database.filesets.get(&group.id).filter(|it| it.copies.is_none());
                let _closed = sole.map(|record| node.gate(record).close());
                // The last copy is opened without its group next, which must not overlap with the stop.
                let pool = group.pool.clone().filter(|_| sole.is_none());
                self.change_group(node, group.id, pool.as_ref(), move |hub, _| {
                    group.stop();
                    if hub.group(group.id).is_some_and(|it| Arc::ptr_eq(&it, &group)) {
                        hub.groups.write().remove(&group.id);
                    }
                });
            }
        }
        for record in database.filesets.values().filter(is_ours) {
            if self.group(record.id).is_none() {
                let (pool, own) = (record.copy_on(me).and_then(|at| at.pool()), record.clone());
                self.change_group(node, record.id, pool, move |hub, node| {
                    hub.start_group(node, &own)
                });
            }
        }
    }

    fn start_group(self: &Arc<Self>, node: &Node, record: &Fileset) {
        let (None, Some(copies)) = (self.group(record.id), &record.copies) else { return };
        let group = Group::start(self, node, record, copies);
        self.groups.write().insert(record.id, group.clone());
        // The clock may have shown a newer database to the others meanwhile.
        self.member.database().filesets.get(&record.id).inspect(|newest| group.learn(newest));
        self.clock.call_once(|| self.start_clock());
    }

    /// Returns when `change` has, or when the disk of `pool` hangs. Until it has ended, further changes
    /// of that group are skipped, and a later update makes up for them.
    fn change_group(
        self: &Arc<Self>,
        node: &Node,
        id: FilesetId,
        pool: Option<&Label>,
        change: impl FnOnce(&Arc<Self>, &Node) + Send + 'static,
    ) {
        let dir = self.pool_dir(node, pool);
        if dir.is_some() && self.changing.lock().contains(&id) {
            return;
        }
        let hub = self.clone();
        let work = move |node: &Node| {
            let mut changing = hub.changing.lock();
            hub.changed.wait_while(&mut changing, |changing| !changing.insert(id));
            drop(changing);
            change(&hub, node);
            hub.changing.lock().remove(&id);
            hub.changed.notify_all();
        };
        match dir {
            Some(dir) => _ = node.unless_hung(&dir, None, work),
            None => work(node),
        }
    }

    fn pool_dir(&self, node: &Node, pool: Option<&Label>) -> Option<PathBuf> {
        let pools = node.pools(&self.member, &self.member.database());
        pools.into_iter().find(|(name, _)| Some(name) == pool).map(|(_, dir)| dir)
    }

    /// After an I/O error. Stops the group and returns true if its disk has failed, so that the
    /// request goes to another location and its client gets no error.
    pub(super) fn stop_if_disk_has_failed(&self, group: &Group) -> bool {
        let (node, pool) = (self.node(), group.pool.as_ref());
        let fault = self.pool_dir(node, pool).and_then(|dir| node.disks.current_fault(&dir));
        fault.map(|fault| group.fail(fault.cause.into())).is_some()
    }

    /// Stops the locations in a pool whose disk has failed, so that the others drop them from the views.
    pub(crate) fn stop_pool(&self, pool: &Label, cause: &str) {
        let groups = self.groups().into_iter().filter(|group| group.pool.as_ref() == Some(pool));
        groups.for_each(|group| group.fail(cause.into()));
    }

    pub(crate) fn faults(&self) -> Vec<Fault> {
        let fault = |group: Arc<Group>| {
            let stopped = group
                .failure()
                .map(|cause| (true, format!("it has stopped, and only forwards: {cause}")));
            let stopped = stopped.or_else(|| Some((true, group.why_without_holder()?)));
            let (is_outage, cause) = stopped.or_else(|| {
                Some((false, format!("it cannot be copied: {}", group.fetched().1?)))
            })?;
            Some(Fault { fileset: group.id, is_outage, cause })
        };
        self.groups().into_iter().filter_map(fault).collect()
    }

    /// The filesets whose requests wait for other servers.
    pub(crate) fn waiting(&self) -> Vec<FilesetId> {
        self.groups().iter().filter(|group| group.is_waiting()).map(|group| group.id).collect()
    }

    pub(crate) fn stop(&self) {
        let groups = std::mem::take(&mut *self.groups.write());
        groups.values().for_each(|group| group.stop());
    }

    fn start_clock(self: &Arc<Self>) {
        let hub = self.clone();
        if let Err(cause) =
            thread::Builder::new().name("views".into()).spawn(move || hub.keep_time())
        {
            exit_for_restart(&format!("it cannot start a thread: {cause}"));
        }
    }

    /// Views do not wait for the reconciler, which may be waiting for a disk.
    fn keep_time(&self) {
        let mut revision = 0;
        while !self.member.is_removed() {
            let news = self.member.wait_for_database(TICK, |it| it.revision != revision);
            self.expire_locks_if_due();
            let groups = self.groups();
            for group in &groups {
                news.iter()
                    .filter_map(|it| it.filesets.get(&group.id))
                    .for_each(|it| group.learn(it));
                group.tick();
                group.begin_chores();
            }
            revision = news.map_or(revision, |it| it.revision);
            let links = Vec::from_iter(self.links.read().values().cloned());
            links.iter().for_each(Link::beat_if_jammed);
        }
        self.stop();
    }
}
