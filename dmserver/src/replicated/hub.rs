//! The replicated filesets of one cell on this server.

use std::collections::HashMap;
use std::sync::{Arc, Once};
use std::thread;
use std::time::Duration;

use celldb::{Database, Fileset, ServerId};
use fileset::FilesetId;
use parking_lot::RwLock;

use super::Group;
use super::crew::Crew;
use super::link::Link;
use crate::reporter::Running;
use crate::{Fault, Member, Node, Reporter};

/// Half a beat.
const TICK: Duration = Duration::from_millis(50);

pub(crate) struct Hub {
    pub(super) member: Arc<Member>,
    pub(super) crew: Arc<Crew>,
    running: Running,
    groups: RwLock<HashMap<FilesetId, Arc<Group>>>,
    links: RwLock<HashMap<ServerId, Arc<Link>>>,
    clock: Once,
}

impl Hub {
    pub(crate) fn new(member: Arc<Member>, running: Running) -> Arc<Self> {
        let (crew, groups, links) = Default::default();
        Arc::new(Self { member, crew, running, groups, links, clock: Once::new() })
    }

    pub(super) fn node(&self) -> &Node {
        &self.running.wait().0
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
            if role != Some((Some(group.founded), group.pool.as_ref()))
                || recheck && group.failure().is_some()
            {
                // Requests that are under way get their answers first.
                let sole = database.filesets.get(&group.id).filter(|it| it.copies.is_none());
                let _closed = sole.map(|record| node.gate(record).close());
                group.stop();
                self.groups.write().remove(&group.id);
            }
        }
        for record in database.filesets.values().filter(is_ours) {
            if let (None, Some(copies)) = (self.group(record.id), &record.copies) {
                let group = Group::start(self, node, record, copies);
                self.groups.write().insert(record.id, group.clone());
                // The clock may have shown a newer database to the others meanwhile.
                self.member
                    .database()
                    .filesets
                    .get(&record.id)
                    .inspect(|newest| group.learn(newest));
                self.clock.call_once(|| self.start_clock());
            }
        }
    }

    pub(crate) fn faults(&self) -> Vec<Fault> {
        let fault = |group: Arc<Group>| {
            let stopped = group
                .failure()
                .map(|cause| (true, format!("it has stopped, and only forwards: {cause}")));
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
            tracing::error!("cannot replicate filesets: cannot start a thread: {cause}");
        }
    }

    /// Views do not wait for the reconciler, which may be waiting for a disk.
    fn keep_time(&self) {
        let mut revision = 0;
        while !self.member.is_removed() {
            let news = self.member.wait_for_database(TICK, |it| it.revision != revision);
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
