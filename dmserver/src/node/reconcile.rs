//! Brings the server into line with its cells' databases.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use celldb::Database;

use super::Node;
use crate::stores::{Holdings, Wanted};
use crate::tree::{self, CellView};
use crate::{Hosting, Member, Reporter, health, steps};

/// How often to look again at what can change without the database: disks, and in-place directories.
const RECHECK: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub(super) struct Applied {
    database: Database,
    pub holdings: Holdings,
}

impl Node {
    /// Keeps the server in line, on threads of its own, until the process ends.
    pub fn run(
        self: &Arc<Self>,
        reporter: Arc<dyn Reporter>,
        hosting: Hosting,
    ) -> std::io::Result<()> {
        self.hosting.get_or_init(|| hosting);
        self.running.get_or_init(|| (self.clone(), reporter.clone()));
        self.disks.watch(self.state.path(), Some(self.state.identity()))?;
        self.watches.read().values().for_each(|watch| watch.start_if_needed());
        let node = self.clone();
        let work = move || {
            let mut checked = Instant::now();
            loop {
                crate::panics::panic_if_asked("reconciling", &[]);
                node.wake.set(false);
                let recheck = node.must_recheck.swap(false, SeqCst) || checked.elapsed() >= RECHECK;
                if recheck {
                    checked = Instant::now();
                }
                node.reconcile(recheck);
                node.members().iter().for_each(|member| node.attend(member, &reporter));
                node.wake.wait(RECHECK.saturating_sub(checked.elapsed()), |&woken| woken);
            }
        };
        thread::Builder::new().name("reconcile".into()).spawn(work)?;
        self.repeat("leases", |node| {
            let nfs = node.await_nfs();
            nfs.relay_leases();
            nfs.relay_interval()
        })?;
        self.repeat("mount-paths", |node| {
            node.await_nfs().refresh_mount_paths(node.namespace.held_with_mount_paths());
            RECHECK
        })?;
        self.repeat("accounts", |node| {
            node.post_accounts();
            crate::load::POSTING_INTERVAL
        })?;
        self.repeat("scrub", |node| {
            node.scrub();
            crate::scrub::INTERVAL
        })?;
        self.repeat("releases", |node| {
            for member in node.members() {
                node.free_old_releases(&member);
                node.report_lost_releases(&member);
            }
            RECHECK
        })
    }

    /// Something has changed that the database does not show.
    pub(crate) fn recheck_soon(&self) {
        self.must_recheck.store(true, SeqCst);
        self.wake.set(true);
    }

    /// `work` returns how long to wait before the next time.
    fn repeat(self: &Arc<Self>, name: &str, work: fn(&Self) -> Duration) -> std::io::Result<()> {
        let node = self.clone();
        let run = move || loop {
            thread::sleep(work(&node));
        };
        thread::Builder::new().name(name.into()).spawn(run).map(drop)
    }

    /// One pass. When it returns, clients see the databases as they were when it began.
    pub fn reconcile(&self, recheck: bool) {
        let _alone = self.reconciling.lock();
        self.leave_removed_cells();
        let (members, old) = (self.members(), self.applied.read().clone());
        let (mut new, mut changed) = (HashMap::new(), members.len() != old.len());
        let databases = Vec::from_iter(members.iter().map(|member| member.database()));
        for (member, database) in members.iter().zip(&databases) {
            let (applied, differs) =
                self.apply(member, database, old.get(&member.cell.id), recheck);
            changed |= differs;
            new.insert(member.cell.id, applied);
        }
        if changed {
            let view = |member| {
                let Applied { database, holdings } = &*new[&Arc::<Member>::as_ref(member).cell.id];
                CellView { member, database, holdings, node: self }
            };
            let tree = tree::build(
                &Vec::from_iter(members.iter().map(view)),
                self.identity.lock().cells_changed,
            );
            // Freeing the old tree takes a while, which clients need not wait for.
            let old_tree = std::mem::replace(&mut *self.namespace.tree.write(), Arc::new(tree));
            drop(old_tree);
            self.gates.lock().retain(|_, gate| Arc::strong_count(gate) > 1);
        }
        *self.applied.write() = new;
        members
            .iter()
            .zip(&databases)
            .for_each(|(member, database)| member.served.set(database.revision));
    }

    /// Also returns whether the tree must be built again.
    fn apply(
        &self,
        member: &Member,
        database: &Database,
        old: Option<&Arc<Applied>>,
        recheck: bool,
    ) -> (Arc<Applied>, bool) {
        let is_same = old.is_some_and(|old| {
            old.database.has_layout_of(database) && old.database.servers.ptr_eq(&database.servers)
        });
        if let Some(old) = old.filter(|_| is_same && !recheck) {
            return (old.clone(), false);
        }
        let mut holdings = old.map(|old| old.holdings.clone()).unwrap_or_default();
        holdings.pool_faults = self.update_pools(member, database);
        let is_same =
            is_same && old.is_some_and(|it| it.holdings.pool_faults == holdings.pool_faults);
        self.hub(member).inspect(|hub| hub.update(self, database, recheck));
        let exports = &self.exports.lock();
        let differs = holdings.update(&Wanted { node: self, member, database, exports, recheck });
        (Arc::new(Applied { database: database.clone(), holdings }), differs || !is_same)
    }

    fn leave_removed_cells(&self) {
        let removed = Vec::from_iter(
            self.members.read().iter().filter(|member| member.is_removed()).cloned(),
        );
        for member in removed {
            let name = &member.cell.name;
            tracing::error!(
                "this server has been removed from the cell {name} and no longer serves it; to rejoin, restart with --join and a new token"
            );
            if let Err(cause) = self.record_removal(member.cell.id) {
                tracing::error!("{cause}");
            }
        }
    }

    /// The upkeep that clients do not wait for.
    fn attend(self: &Arc<Self>, member: &Arc<Member>, reporter: &Arc<dyn Reporter>) {
        self.streams.forget_abandoned();
        health::watch_peers(member);
        self.watch(member).inspect(|watch| watch.start_if_needed());
        let served = member.served.get();
        let database = member.database();
        // A step may need a fileset that came with the same write as the step.
        if database.revision == served {
            steps::start(self, member, &database, reporter);
        }
    }
}
