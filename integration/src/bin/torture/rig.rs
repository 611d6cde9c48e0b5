//! The cell under test.

use std::collections::BTreeMap;

use integration::{Cell, Disk, DiskImage, Host, Network};

use crate::admins::Admins;
use crate::logs;

/// One more than [`REPLICATED`] needs, so that its locations can move.
pub(crate) const SERVERS: [&str; 4] = ["a", "b", "c", "d"];
/// Stands for the service address where a server is named.
pub(crate) const SERVICE: &str = "service";
/// The fileset with three locations, and with four while one moves.
pub(crate) const REPLICATED: &str = "three";
pub(crate) const SINGLE: &str = "one";
/// The pool that each server has on a second disk. Its default pool is on its state disk.
pub(crate) const POOL: &str = "data";
/// Some faults last longer than this.
pub(crate) const LEASE_SECONDS: u32 = 5;

const DISK_MIB: u64 = 256;

pub(crate) struct Rig {
    pub(crate) cell: Cell,
    /// Each server's pool disk as it was just after `pool add`.
    pub(crate) empty_pools: BTreeMap<String, DiskImage>,
    operator_host: Host,
}

impl Rig {
    /// Both filesets are empty, and only on `a`.
    pub(crate) fn new() -> Self {
        let mut cell = Cell::new(0);
        for name in SERVERS {
            let log = logs::directory().join(format!("{name}.log"));
            cell.grow_on(Disk::ext4(DISK_MIB), |daemon| {
                daemon.lease(LEASE_SECONDS).with_own_clock().log_to(log)
            });
            cell[name].add_pool(POOL, Disk::ext4(DISK_MIB));
        }
        let empty_pools = SERVERS.map(|name| (name.into(), cell[name].pool_disk(POOL).save()));
        let operator_host = cell.network.host("operator");
        let mut rig = Self { cell, empty_pools: empty_pools.into(), operator_host };
        let admin = rig.cell["a"].admin();
        // With its first flags, a founder that has lost its state would found another cell.
        rig.set_token("a", &admin.run("server invite"));
        rig.cell["a"].daemon.restart();
        rig.admins().wait_until_healthy();
        admin.run(&format!("cell set allow={}(no_root_squash,insecure)", Network::IPV4_SUBNET));
        for name in [REPLICATED, SINGLE] {
            admin.run(&format!("create {name} --on a --pool {POOL} --at /{name}"));
            admin.run(&format!("set {name} redirect=forward"));
        }
        rig
    }

    /// Gives [`REPLICATED`] its other locations and a schedule, and the cell its service address.
    pub(crate) fn replicate(&self) {
        let admin = self.cell["a"].admin();
        admin.run(&format!("place {REPLICATED} b --pool {POOL}"));
        admin.run(&format!("place {REPLICATED} c --pool default"));
        admin.run(&format!("schedule add {REPLICATED} --every 1m --keep 2 --name minutely"));
        admin.run("cell set scrub_every=3s");
        admin.run(&format!("address add {}/24 --on a", Network::SPARE_IPV4));
        self.admins().wait_until_healthy();
    }

    /// Has a server start with this invitation from now on.
    pub(crate) fn set_token(&mut self, name: &str, token: &str) {
        let lease = LEASE_SECONDS.to_string();
        self.cell[name].daemon.set_args(["--name", name, "--lease", &lease, "--join", token]);
    }

    pub(crate) fn admins(&self) -> Admins {
        Admins::new(&self.cell, self.operator_host.clone())
    }
}
