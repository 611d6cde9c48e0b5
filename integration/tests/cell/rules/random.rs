//! Random trees, modes, rules and commands, against a model of who is shut out.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use fastrand::Rng;
use integration::wire::{Client, patiently};
use integration::{Cell, Host};
use nfs4_proto::{Filehandle, Status};

use super::{
    ANN, BOB, Kind, allowing, cell_with_x, chmod, chown, client_on, make_dir, on_every_kind,
    read_handle, read_path,
};
use crate::put;

const SEEDS: u64 = if cfg!(feature = "full") { 10 } else { 1 };
/// Each round has every kind of step, in a random order.
const STEPS_PER_ROUND: u8 = 20;
const ROUNDS: usize = 2;
/// A run goes on until every command has succeeded once.
const ROUNDS_MAX: usize = 8;
const DIRS_MAX: usize = 9;
const COPIES_MAX: usize = 4;
const SERVERS: [&str; 3] = ["a", "b", "c"];
/// The manual's bound on how long another server goes by a directory's old mode.
const MODE_DELAY: Duration = Duration::from_secs(1);

/// Whether each of the two hosts is admitted. `None` for no rules of its own.
type Rules = Option<[bool; 2]>;

/// Directory 0 is the root of `x`. Each is named `dN`, and has a file `f`.
struct Dir {
    parent: Option<usize>,
    owner: u32,
    is_private: bool,
    /// Set if it is the root of a fileset.
    rules: Option<Rules>,
}

/// A snapshot or a replica.
struct Copy {
    path: String,
    source: usize,
    replica: Option<(String, Rules)>,
    /// For each directory that it has, those from below its root down to that one.
    contents: Vec<Vec<usize>>,
}

#[derive(Clone, Copy, Debug)]
struct Caller {
    host: usize,
    user: u32,
}

struct Model {
    dirs: Vec<Dir>,
    copies: Vec<Copy>,
}

fn fileset_name(dir: usize) -> String {
    if dir == 0 { "x".into() } else { format!("fs{dir}") }
}

fn names(dirs: &[usize]) -> String {
    dirs.iter().map(|dir| format!("/d{dir}")).collect()
}

fn admits(rules: Rules, caller: Caller) -> bool {
    rules.is_none_or(|hosts| hosts[caller.host])
}

impl Model {
    /// From the root of `x` down to the directory.
    fn chain(&self, dir: usize) -> Vec<usize> {
        let mut chain =
            Vec::from_iter(std::iter::successors(Some(dir), |&it| self.dirs[it].parent));
        chain.reverse();
        chain
    }

    fn path(&self, dir: usize) -> String {
        format!("x{}", names(&self.chain(dir)[1..]))
    }

    fn filesets(&self) -> Vec<usize> {
        (0..self.dirs.len()).filter(|&dir| self.dirs[dir].rules.is_some()).collect()
    }

    fn fileset_of(&self, dir: usize) -> usize {
        self.chain(dir).into_iter().rfind(|&it| self.dirs[it].rules.is_some()).unwrap()
    }

    fn rules_of(&self, dir: usize) -> Rules {
        self.chain(dir).into_iter().rev().find_map(|it| self.dirs[it].rules.flatten())
    }

    fn may_search(&self, dir: usize, caller: Caller) -> bool {
        let Dir { is_private, owner, .. } = self.dirs[dir];
        admits(self.rules_of(dir), caller) && (!is_private || owner == caller.user)
    }

    fn may_walk_through(&self, dir: usize, caller: Caller) -> bool {
        self.chain(dir).into_iter().all(|it| self.may_search(it, caller))
    }

    /// A copy keeps the modes that it had, so the model knows only whom rules and the way to it shut out.
    fn is_shut_out_of(&self, copy: &Copy, dirs: &[usize], caller: Caller) -> bool {
        let of_source = self.rules_of(copy.source);
        let may_enter = match copy.replica {
            None => self.may_walk_through(copy.source, caller),
            Some((_, own @ Some(_))) => admits(own, caller),
            Some((_, None)) => {
                let above = self.dirs[copy.source].parent;
                admits(of_source, caller)
                    && above.is_none_or(|it| self.may_walk_through(it, caller))
            }
        };
        let promoted = dirs.iter().filter(|&&dir| self.dirs[dir].rules.is_some());
        let mut rules = promoted.map(|&dir| self.rules_of(dir)).filter(|it| *it != of_source);
        !may_enter || rules.any(|it| !admits(it, caller))
    }

    fn copy_of(&self, source: usize, path: String, replica: Option<(String, Rules)>) -> Copy {
        let inside = (0..self.dirs.len()).filter(|&dir| self.fileset_of(dir) == source);
        let contents = inside.map(|dir| self.chain(dir).split_off(self.chain(source).len()));
        Copy { path, source, replica, contents: contents.collect() }
    }
}

struct Run {
    model: Model,
    rng: Rng,
    root: Client,
    /// For each host, one at each server.
    clients: [[Client; 3]; 2],
    /// Every handle that each directory's file has had.
    handles: HashSet<(usize, Filehandle)>,
    /// The first words of the commands that have succeeded.
    done: BTreeSet<String>,
    hosts: [Host; 2],
    cell: Cell,
}

impl Run {
    fn new(kind: Kind, seed: u64) -> Self {
        let cell = cell_with_x(kind);
        let hosts = ["one", "two"].map(|name| cell.network.host(name));
        let clients = hosts.each_ref().map(|host| SERVERS.map(|at| client_on(host, &cell, at)));
        let mut root = cell["a"].wire_client();
        let top = root.lookup_path("/example/x").unwrap();
        put(&mut root, &top, "f", "top");
        let dirs = vec![Dir { parent: None, owner: 0, is_private: false, rules: Some(None) }];
        let (model, (handles, done)) = (Model { dirs, copies: Vec::new() }, Default::default());
        Self { model, rng: Rng::with_seed(seed), root, clients, handles, done, hosts, cell }
    }

    /// The model does not know when a command is refused, as a demote is for a fileset with snapshots.
    fn command(&mut self, line: &str) -> bool {
        let output = self.cell["a"].admin().attempt(line);
        let refusal = String::from_utf8_lossy(&output.stderr);
        eprintln!("{line}: {} {refusal}", output.status);
        assert!(!refusal.contains("not in force"));
        self.done
            .extend(line.split(' ').next().filter(|_| output.status.success()).map(Into::into));
        output.status.success()
    }

    fn random_rules(&mut self) -> (Rules, String) {
        let rules = (self.rng.u8(..4) > 0).then(|| [self.rng.bool(), self.rng.bool()]);
        let setting = rules.map_or("allow=".into(), |admitted| {
            let hosts = self.hosts.iter().zip(admitted).filter(|it| it.1).map(|it| it.0);
            allowing(&self.cell, &Vec::from_iter(hosts))
        });
        (rules, setting)
    }

    fn add_dir(&mut self, parent: usize) {
        let (owner, name) = (if self.rng.bool() { ANN } else { BOB }, self.model.dirs.len());
        let (path, is_private) = (self.model.path(parent), self.rng.u8(..4) == 0);
        let mode = if is_private { 0o700 } else { 0o755 };
        let (dir, _) =
            make_dir(&mut self.root, &format!("/example/{path}"), &format!("d{name}"), mode);
        chown(&mut self.root, &dir, owner);
        self.model.dirs.push(Dir { parent: Some(parent), owner, is_private, rules: None });
    }

    fn toggle_mode(&mut self, dir: usize) {
        self.model.dirs[dir].is_private ^= true;
        let is_private = self.model.dirs[dir].is_private;
        let path = format!("/example/{}", self.model.path(dir));
        chmod(&mut self.root, &path, if is_private { 0o700 } else { 0o755 });
        if is_private && self.model.filesets().iter().any(|&it| self.model.chain(it).contains(&dir))
        {
            std::thread::sleep(MODE_DELAY);
        }
    }

    fn rename(&mut self, dir: usize, to: usize) {
        let Some(from) = self.model.dirs[dir].parent else { return };
        let [old, new] = [from, to].map(|it| {
            patiently(|| self.root.lookup_path(format!("/example/{}", self.model.path(it))))
                .unwrap()
        });
        let name = format!("d{dir}");
        if patiently(|| self.root.rename((&old, &name), (&new, &name))).is_ok() {
            eprintln!("d{dir} is moved into d{to}");
            self.model.dirs[dir].parent = Some(to);
            self.done.insert("rename".into());
        }
    }

    fn demote_one(&mut self) {
        let mut promoted = self.model.filesets().split_off(1);
        self.rng.shuffle(&mut promoted);
        for fileset in promoted {
            let name = fileset_name(fileset);
            if self.rng.bool() && self.command(&format!("set {name} allow=")) {
                self.model.dirs[fileset].rules = Some(None);
            }
            if self.command(&format!("demote {name}")) {
                self.model.dirs[fileset].rules = None;
                return;
            }
        }
    }

    fn step(&mut self, choice: u8, may_replicate: bool) {
        let dir = self.rng.usize(1..self.model.dirs.len());
        let fileset = self.rng.choice(self.model.filesets()).unwrap();
        let (name, server) = (fileset_name(fileset), self.rng.choice(SERVERS).unwrap());
        let copy = self.model.copies.len();
        match choice {
            0 if self.model.dirs.len() < DIRS_MAX => self.add_dir(dir),
            1 | 2 => self.toggle_mode(dir),
            3..=5 => {
                let to = self.rng.usize(..self.model.dirs.len());
                self.rename(dir, to);
            }
            6..=8 => {
                let path = self.model.path(dir);
                if self.command(&format!("promote {} --path /{path}", fileset_name(dir))) {
                    self.model.dirs[dir].rules = Some(None);
                }
            }
            9 | 10 => self.demote_one(),
            11 if copy < COPIES_MAX || !self.done.contains("replica") => {
                if self.command(&format!("replica {name} r{copy} --on {server} --at /r{copy}")) {
                    let replica = Some((format!("r{copy}"), None));
                    self.model.copies.push(self.model.copy_of(
                        fileset,
                        format!("r{copy}"),
                        replica,
                    ));
                }
            }
            12 if copy < COPIES_MAX => {
                if self.command(&format!("snapshot {name}@s{copy}")) {
                    let path = format!(".filesets/{name}/.snapshot/s{copy}");
                    self.model.copies.push(self.model.copy_of(fileset, path, None));
                }
            }
            13 if copy > 0 => {
                let (index, (rules, setting)) = (self.rng.usize(..copy), self.random_rules());
                if let Some((name, _)) = self.model.copies[index].replica.clone() {
                    assert!(self.command(&format!("set {name} {setting}")));
                    self.model.copies[index].replica = Some((name, rules));
                }
            }
            14 => _ = self.command(&format!("migrate {name} {server}")),
            15 if may_replicate => {
                SERVERS.iter().for_each(|on| _ = self.command(&format!("place {name} {on}")))
            }
            _ => {
                let (rules, setting) = self.random_rules();
                assert!(self.command(&format!("set {name} {setting}")));
                self.model.dirs[fileset].rules = Some(rules);
            }
        }
    }

    fn check(&mut self) {
        let model = &self.model;
        for dir in 0..model.dirs.len() {
            let path = format!("/example/{}/f", model.path(dir));
            self.handles.insert((dir, patiently(|| self.root.lookup_path(&path)).unwrap()));
        }
        for (host, user) in [(0, ANN), (0, BOB), (1, ANN), (1, BOB)] {
            let (caller, server) = (Caller { host, user }, self.rng.usize(..SERVERS.len()));
            let client = &mut self.clients[host][server];
            let who = format!("{caller:?} at {}", SERVERS[server]);
            client.set_user(user, user, &[]);
            for dir in 0..model.dirs.len() {
                let (chain, fileset) = (model.chain(dir), model.fileset_of(dir));
                let inside = names(&chain[model.chain(fileset).len()..]);
                let by_name = format!(".filesets/{}{inside}", fileset_name(fileset));
                let expected =
                    model.may_walk_through(dir, caller).then_some(()).ok_or(Status::Access);
                for path in [model.path(dir), by_name] {
                    assert_eq!(read_path(client, &format!("{path}/f")), expected, "{path}, {who}");
                }
            }
            for (dir, handle) in &self.handles {
                let is_admitted = admits(model.rules_of(*dir), caller);
                match read_handle(client, handle) {
                    Ok(()) => assert!(is_admitted, "a handle of d{dir}/f admits {who}"),
                    Err(Status::Access) => assert!(!is_admitted, "d{dir}/f refuses {who}"),
                    // A demote makes handles stale.
                    Err(status) => assert_eq!(status, Status::Stale, "d{dir}/f, {who}"),
                }
            }
            for copy in &model.copies {
                for dirs in copy.contents.iter().filter(|it| model.is_shut_out_of(copy, it, caller))
                {
                    let path = format!("{}{}/f", copy.path, names(dirs));
                    assert_eq!(read_path(client, &path), Err(Status::Access), "{path}, {who}");
                }
            }
        }
    }
}

on_every_kind!(whoever_the_model_shuts_out_is_refused_by_every_path_and_handle);

fn whoever_the_model_shuts_out_is_refused_by_every_path_and_handle(kind: Kind) {
    let wanted = ["promote", "demote", "set", "rename", "replica", "migrate"];
    let wanted = wanted.into_iter().chain((kind == Kind::ThreeCopies).then_some("place"));
    let mut missing = Vec::from_iter(wanted);
    for seed in (0..SEEDS).map(|count| 3 * count + kind as u64) {
        eprintln!("seed {seed}");
        let mut run = Run::new(kind, seed);
        for count in 1..DIRS_MAX - 2 {
            let parent = run.rng.usize(count.saturating_sub(3)..count);
            run.add_dir(parent);
        }
        for round in 0..ROUNDS_MAX {
            let mut choices = Vec::from_iter(0..STEPS_PER_ROUND);
            run.rng.shuffle(&mut choices);
            for choice in choices {
                run.check();
                // A fileset with several locations cannot be divided, so the boundaries come first.
                run.step(choice, kind == Kind::ThreeCopies && round > 0);
            }
            missing.retain(|&command| !run.done.contains(command));
            if round + 1 >= ROUNDS && missing.is_empty() {
                break;
            }
        }
        run.check();
    }
    assert!(missing.is_empty(), "these never succeeded: {missing:?}");
}
