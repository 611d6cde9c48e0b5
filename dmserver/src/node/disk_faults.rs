//! What the server does when one of its disks fails, and how it keeps from waiting for one.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::Node;
use crate::Member;
use crate::panics::exit_for_restart;
use crate::pools::storage_name;

const RECHECK: Duration = Duration::from_millis(50);

impl Node {
    /// Why the state directory cannot be written. A full disk is no such fault.
    pub fn state_disk_fault(&self) -> Option<String> {
        let fault = self.disks.fault(self.state.path())?;
        Some(format!("its state disk has failed: {}", fault.cause))
    }

    /// Why this server cannot follow the cell's decisions, without which it can neither serve
    /// replicated filesets nor tell where to forward their requests.
    pub(crate) fn why_unfit(&self, member: &Member) -> Option<String> {
        let revision = member.database().revision;
        // A database that only waits for a busy disk, and has missed nothing, is no cause.
        let is_stuck =
            |_: &String| self.disks.is_full(self.state.path()) || member.is_behind(revision);
        self.state_disk_fault().or_else(|| member.trouble.get().filter(is_stuck))
    }

    /// Called after each probe of `dir`. Does no I/O.
    pub(crate) fn follow_disk(&self, dir: &Path, has_changed: bool) {
        if has_changed {
            self.recheck_soon();
        }
        let Some(fault) = self.disks.fault(dir) else { return };
        for member in self.members() {
            let pools = self.pools(&member, &member.database());
            for (pool, _) in pools.iter().filter(|(_, path)| path == dir) {
                let Some(cause) = self.pool_fault(&member, pool, dir) else { continue };
                self.hub(&member).inspect(|hub| hub.stop_pool(pool, &cause));
                // Its open files may be of a mount that is gone, and would keep that from being undone.
                if !fault.is_hung {
                    self.storage.abandon_pool(&storage_name(&member, pool), &cause);
                }
            }
        }
    }

    /// The lock, the admin socket and the databases of a state directory are opened only at the start.
    pub(crate) fn note_remount(&self, dir: &Path) {
        if dir == self.state.path() {
            exit_for_restart(&format!("{} has been mounted again", dir.display()));
        }
    }

    /// What the server remembers of `dir` is newer than what is there. Only a start sorts that out.
    pub(crate) fn note_replacement(&self, dir: &Path) {
        if dir == self.state.path() || self.state_disk_fault().is_none() {
            exit_for_restart(&format!("{} has lost what was written to it", dir.display()));
        }
    }

    /// Runs `work` on another thread. Gives `None` if it has not ended by the deadline, or by the time
    /// that the disk of `dir` is found to hang. It then goes on unobserved.
    pub(crate) fn unless_hung<T: Send + 'static>(
        &self,
        dir: &Path,
        deadline: Option<Instant>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        // While the server starts, nobody is waiting for it.
        let Some((node, _)) = self.running.get().cloned() else { return Some(work(self)) };
        let (done, outcome) = mpsc::channel();
        let worker = thread::Builder::new().name("disk-work".into());
        worker.spawn(move || drop(done.send(work(&node)))).ok()?;
        while !self.disks.is_hung(dir) && deadline.is_none_or(|deadline| Instant::now() < deadline)
        {
            match outcome.recv_timeout(RECHECK) {
                Err(RecvTimeoutError::Timeout) => {}
                outcome => return outcome.ok(),
            }
        }
        None
    }
}
