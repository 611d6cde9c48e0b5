//! Faults of a whole server: its process, its network, its clock and its power.

use std::thread;

use integration::{Fault, Signal};

use super::Injector;
use crate::logs::note;
use crate::rig::POOL;

const DAY_SECONDS: i64 = 86_400;

impl Injector<'_> {
    pub(super) fn lose_server(&mut self, fault: Fault, server: &str) {
        note!("{fault:?} at {server}");
        self.rig.cell.inflict(fault, server);
        self.let_it_last();
        self.rig.cell.repair(fault, server);
    }

    pub(super) fn deafen(&mut self, server: &str) {
        note!("{server} does not hear its peers");
        self.rig.cell.deafen(server);
        self.let_it_last();
        self.rig.cell.network.heal();
    }

    pub(super) fn step_clock(&mut self, server: &str) {
        let size = [90, DAY_SECONDS, 40 * DAY_SECONDS, 800 * DAY_SECONDS][self.rng.usize(..4)];
        let seconds = if self.rng.bool() { size } else { -size };
        note!("{server}'s clock jumps by {seconds:+} s");
        self.rig.cell[server].daemon.set_clock_ahead(seconds);
        if self.rng.bool() {
            note!("  {server} restarts");
            self.kill(server);
            self.start(server);
        }
        self.let_it_last();
        self.rig.cell[server].daemon.set_clock_ahead(0);
    }

    pub(super) fn cut_power(&mut self, servers: &[&str]) {
        note!("power cut at {}", servers.join(", "));
        let cell = &mut self.rig.cell;
        // Stopped first, so that no daemon sees its disks fail or outlives another.
        servers.iter().for_each(|server| cell[server].daemon.signal(Signal::STOP));
        let disks = |server: &&str| [cell[server].state_disk(), cell[server].pool_disk(POOL)];
        thread::scope(|scope| {
            servers.iter().flat_map(disks).for_each(|disk| drop(scope.spawn(|| disk.shut_down())));
        });
        for server in servers {
            self.kill(server);
            self.rig.cell[server].state_disk().remount();
            self.rig.cell[server].pool_disk(POOL).remount();
        }
        if servers.len() == 1 {
            self.let_it_last();
        }
        let mut order = servers.to_vec();
        self.rng.shuffle(&mut order);
        order.into_iter().for_each(|server| self.start(server));
    }
}
