//! Faults that destroy what one disk had synced.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Injector, Target};
use crate::admins::{items, retry};
use crate::clients::Client;
use crate::logs::{count, note};
use crate::model::{NameChange, Update};
use crate::rig::{POOL, REPLICATED, SERVERS};

/// A fileset with one copy that is made to be damaged, and destroyed afterwards.
const EXPOSED: &str = "exposed";

impl Injector<'_> {
    pub(super) fn roll_back(&mut self, target: Target) {
        note!("{target} is copied");
        let older = self.disk(target).save();
        self.let_it_last();
        note!("{target} comes back as that copy");
        self.kill(target.server);
        self.disk(target).restore(&older);
        self.start(target.server);
    }

    pub(super) fn empty(&mut self, target: Target) {
        note!("{target} comes back empty");
        self.kill(target.server);
        if target.is_state_disk {
            self.replace_server(target.server);
        } else {
            // A disk without even an empty pool on it cannot be told from a bare mount point.
            self.disk(target).restore(&self.rig.empty_pools[target.server]);
            self.start(target.server);
        }
    }

    pub(super) fn damage(&mut self, target: Target) {
        let exposed = self.expose_files(target);
        note!("bytes change on {target}");
        self.kill(target.server);
        let files = files_under(self.disk(target).path());
        for _ in 0..self.rng.u32(1..=4) {
            let file = self.rng.choice(&files).expect("the disk has no file");
            self.damage_file(file);
        }
        if !target.is_state_disk {
            self.start(target.server);
        } else if !self.rig.cell[target.server].daemon.try_start() {
            // No other server has a copy of its identity and keys.
            note!("  {} does not start: {}", target.server, self.last_words(target.server));
            self.replace_server(target.server);
            return self.destroy_exposed();
        }
        let mut client = self.admins.client(EXPOSED, target.server);
        for (path, write) in exposed {
            match client.try_read(&path) {
                Ok(seen) => {
                    assert!(seen == write.applied_to(&[]), "{EXPOSED}/{path} has wrong bytes")
                }
                Err(nfs4_proto::Status::Io) => count("damaged files of a single copy"),
                Err(status) => panic!("{EXPOSED}/{path} gives {status:?}"),
            }
        }
        self.destroy_exposed();
        self.wait_for_scrub(target.server);
    }

    /// The first pass that ends may have begun before the call, so it waits for two.
    fn wait_for_scrub(&self, server: &str) {
        let _paused = self.operator.pause();
        let mut ends = Vec::new();
        retry("the scrub has looked for the damage", || {
            let shown = self.admins.query("a", &format!("show {REPLICATED}"));
            let location = items(&shown["locations"]).find(|it| it["server"] == server);
            ends.extend(location.and_then(|it| it["scrub"]["finished"].as_u64()));
            ends.dedup();
            let has_left = location.is_none() && shown["locations"].is_array();
            (ends.len() > 2 || has_left).then_some(()).ok_or(format!("{server} has made no pass"))
        });
    }

    /// Makes [`EXPOSED`] on the disk, and returns its files with the write that made each.
    fn expose_files(&mut self, target: Target) -> Vec<(String, Update)> {
        let (server, pool) = (target.server, if target.is_state_disk { "default" } else { POOL });
        let create = format!("create {EXPOSED} --on {server} --pool {pool} --at /{EXPOSED}");
        self.admins.command(server, &create).expect("a healthy cell refuses a new fileset");
        let mut client = self.admins.client(EXPOSED, server);
        let mut files = Vec::from_iter([100, 5000, 200_000, 100, 1].into_iter().enumerate().map(
            |(n, size)| {
                let (path, write) = (format!("file{n}"), Update::write(0, size));
                client.change_name(&NameChange::Create(path.clone()));
                client.update(&path, &write);
                (path, write)
            },
        ));
        // Damage to the last record of a log cannot be told from a write that was cut short.
        files.pop();
        files
    }

    fn destroy_exposed(&self) {
        retry("the damaged fileset is destroyed", || {
            let outcome = self.admins.command("a", &format!("destroy {EXPOSED} --force"));
            let list = self.admins.query("a", "list");
            let is_gone =
                list.as_array().is_some_and(|all| all.iter().all(|it| it["name"] != EXPOSED));
            if is_gone { Ok(String::new()) } else { outcome }
        });
    }

    /// Changes one byte, or zeroes a sector, at a place that is not zero already.
    fn damage_file(&mut self, path: &Path) {
        let contents = fs::read(path).expect("cannot read a server's file");
        let mut places = (0..1000).map(|_| self.rng.usize(..contents.len()));
        let Some(offset) = places.find(|&offset| contents[offset] != 0) else { return };
        let (offset, bytes) = match self.rng.u32(..3) {
            0 => (offset / 512 * 512, vec![0; 512.min(contents.len() - offset / 512 * 512)]),
            _ => (offset, vec![contents[offset] ^ self.rng.u8(1..)]),
        };
        note!("  {} bytes at {offset} of {} in {}", bytes.len(), contents.len(), path.display());
        let file = fs::File::options().write(true).open(path).expect("cannot open a server's file");
        file.write_all_at(&bytes, offset as u64)
            .and_then(|()| file.sync_all())
            .expect("cannot write");
    }

    /// What the manual has an operator do about a stopped server whose state is lost.
    fn replace_server(&mut self, server: &'static str) {
        note!("  {server} is removed, and joins again with empty disks");
        let _paused = self.operator.pause();
        let via = SERVERS.into_iter().find(|other| *other != server).expect("no other server");
        let admins = self.rig.admins();
        retry("the server is removed", || {
            let outcome = admins.command(via, &format!("server remove {server} --force"));
            let list = admins.query(via, "server list");
            let is_gone =
                list.as_array().is_some_and(|all| all.iter().all(|it| it["name"] != server));
            if is_gone { Ok(String::new()) } else { outcome }
        });
        self.rig.cell[server].state_disk().wipe();
        self.rig.cell[server].pool_disk(POOL).wipe();
        let token = retry("there is an invitation", || admins.command(via, "server invite"));
        self.rig.set_token(server, &token);
        self.start(server);
        let dir = self.rig.cell[server].pool_disk(POOL).join("pool");
        let add = format!("pool add {POOL} {} --on {server}", dir.display());
        retry("the pool is added", || admins.command(via, &add));
        self.rig.empty_pools.insert(server.into(), self.rig.cell[server].pool_disk(POOL).save());
        retry("there are three locations", || match admins.holders(via, REPLICATED).len() {
            3.. => Ok(String::new()),
            _ => admins.command(via, &format!("place {REPLICATED} {server} --pool {POOL}")),
        });
    }
}

/// Every regular file that is not empty, in order.
fn files_under(dir: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).expect("cannot list a server's directory").flatten() {
        match entry.metadata().expect("cannot stat a server's file") {
            metadata if metadata.is_dir() => files.extend(files_under(&entry.path())),
            metadata if metadata.is_file() && metadata.len() > 0 => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort();
    files
}
