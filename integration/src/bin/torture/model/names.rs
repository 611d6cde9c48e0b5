//! A group of names that one client at a time changes. All groups share the same directories.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use crate::clients::Client;
use crate::logs;

pub(crate) const DIRECTORIES: [&str; 2] = ["left", "right"];
const NAMES_PER_DIRECTORY: u32 = 3;
const REMEMBERED_CHANGES: usize = 15;

/// Each has paths from the fileset's root, and is chosen so that it must succeed.
#[derive(Debug)]
pub(crate) enum NameChange {
    Create(String),
    Link { from: String, to: String },
    Rename { from: String, to: String },
    Remove(String),
}

pub(crate) struct Names {
    fileset: &'static str,
    prefix: String,
    /// The file id that each path leads to.
    files: BTreeMap<String, u64>,
    latest: VecDeque<String>,
}

impl Names {
    pub(super) fn new(fileset: &'static str, group: u32) -> Self {
        let prefix = format!("group{group}-");
        Self { fileset, prefix, files: BTreeMap::new(), latest: VecDeque::new() }
    }

    pub(crate) fn choose_change(&self, rng: &mut Rng) -> NameChange {
        let [from, to] = [(); 2].map(|()| {
            let directory = DIRECTORIES[rng.usize(..DIRECTORIES.len())];
            format!("{directory}/{}{}", self.prefix, rng.u32(..NAMES_PER_DIRECTORY))
        });
        match (self.files.get(&from), self.files.get(&to)) {
            (None, _) => NameChange::Create(from),
            (Some(_), None) if rng.bool() => NameChange::Link { from, to },
            (source, target) if source != target && rng.bool() => NameChange::Rename { from, to },
            _ => NameChange::Remove(from),
        }
    }

    /// Has `client` make the change.
    pub(crate) fn change(&mut self, client: &mut dyn Client, change: NameChange) {
        let began = logs::now();
        client.change_name(&change);
        if self.latest.len() == REMEMBERED_CHANGES {
            self.latest.pop_front();
        }
        self.latest.push_back(format!("{began} to {} {}: {change:?}", logs::now(), client.name()));
        match change {
            NameChange::Create(path) => {
                let (directory, _) = path.split_once('/').expect("no directory");
                // If the file is not there, the next check says so.
                let id = self.list(client, directory).get(&path).map_or(0, |&(id, _)| id);
                self.files.insert(path, id);
            }
            NameChange::Link { from, to } => drop(self.files.insert(to, self.files[&from])),
            NameChange::Rename { from, to } => {
                let id = self.files.remove(&from).expect("no such name");
                self.files.insert(to, id);
            }
            NameChange::Remove(path) => drop(self.files.remove(&path)),
        }
    }

    /// Checks that `client` sees exactly these names, with their file ids and numbers of links.
    pub(crate) fn check(&self, client: &mut dyn Client) {
        let seen = BTreeMap::from_iter(DIRECTORIES.iter().flat_map(|it| self.list(client, it)));
        let links = |id| self.files.values().filter(|&&other| other == id).count() as u32;
        let expected = self.files.iter().map(|(path, &id)| (path.clone(), (id, links(id))));
        let expected = BTreeMap::from_iter(expected);
        assert!(
            seen == expected,
            "{} sees the wrong names in {} after these changes:\n{}\nIt sees    {seen:?}\nand not    {expected:?}",
            client.name(),
            self.fileset,
            Vec::from(self.latest.clone()).join("\n"),
        );
    }

    fn list(&self, client: &mut dyn Client, directory: &str) -> BTreeMap<String, (u64, u32)> {
        let own = client.list(directory).into_iter().filter(|it| it.name.starts_with(&self.prefix));
        own.map(|it| (format!("{directory}/{}", it.name), (it.id, it.links))).collect()
    }
}
