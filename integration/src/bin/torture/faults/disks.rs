//! Faults of a disk that destroy nothing that was synced.

use std::fs;
use std::sync::atomic::Ordering;

use integration::Disk;

use super::{Injector, Target};
use crate::clients::IS_A_DISK_FULL;
use crate::logs::note;

impl Injector<'_> {
    /// For a fault that lasts until the server is rebooted.
    pub(super) fn break_disk(&mut self, target: Target, what: &str, fault: fn(&Disk)) {
        note!("{target} {what}");
        fault(self.disk(target));
        self.let_it_last();
        self.kill(target.server);
        self.disk(target).remount();
        self.start(target.server);
    }

    pub(super) fn hang(&mut self, target: Target) {
        note!("{target} hangs");
        let frozen = self.disk(target).freeze();
        self.let_it_last();
        self.let_it_last();
        drop(frozen);
        self.start_if_ended(target.server);
    }

    pub(super) fn fill(&mut self, target: Target) {
        IS_A_DISK_FULL.store(true, Ordering::SeqCst);
        if self.rng.u32(..3) == 0 {
            note!("{target} runs out of inodes");
            self.disk(target).fill_inodes();
        } else {
            note!("{target} fills up");
            self.disk(target).fill_bytes();
            self.let_it_last();
            // Whatever the server has freed meanwhile is taken too.
            self.disk(target).fill_bytes();
        }
        self.let_it_last();
        self.disk(target).free();
        self.start_if_ended(target.server);
        self.admins.wait_until_healthy();
        IS_A_DISK_FULL.store(false, Ordering::SeqCst);
    }

    pub(super) fn mount_late(&mut self, target: Target) {
        note!("{} restarts, and {target} is not mounted", target.server);
        self.kill(target.server);
        self.disk(target).unmount();
        if target.is_state_disk {
            // It takes itself for a new server, and the cell must not let it in under its old name.
            let has_started = self.rig.cell[target.server].daemon.try_start();
            assert!(!has_started, "{} has started without its state", target.server);
            self.let_it_last();
            // An error means that it has made nothing.
            let _ = fs::remove_dir_all(self.rig.cell[target.server].daemon.state_dir());
        } else {
            self.start(target.server);
            self.let_it_last();
            let hidden = fs::read_dir(self.disk(target)).expect("no mount point").next();
            assert!(
                hidden.is_none(),
                "{} wrote to the bare mount point: {hidden:?}",
                target.server
            );
        }
        self.disk(target).mount();
        if target.is_state_disk {
            self.start(target.server);
        }
    }
}
