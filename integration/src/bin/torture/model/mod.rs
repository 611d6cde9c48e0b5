//! What the filesets must hold, given what the clients were told.

mod contents;
mod file;
mod lock;
mod names;
mod update;

use parking_lot::Mutex;

pub(crate) use contents::Outcome;
pub(crate) use file::{Access, File};
pub(crate) use lock::Lock;
pub(crate) use names::{DIRECTORIES, NameChange, Names};
pub(crate) use update::Update;

use crate::rig::SERVERS;

pub(crate) struct Fileset {
    pub(crate) name: &'static str,
    /// Few, so that clients meet in them.
    pub(crate) busy_files: Vec<File>,
    /// Seldom changed, so that they keep the layout that a transfer gave them, and any damage.
    pub(crate) quiet_files: Vec<File>,
    /// One for each server, which only one client updates as long as it gets its answers.
    pub(crate) own_files: Vec<File>,
    pub(crate) names: Vec<Mutex<Names>>,
    pub(crate) locks: Vec<Lock>,
}

impl Fileset {
    /// Requests for one file overlap only if `is_linearizable`.
    pub(crate) fn new(name: &'static str, is_linearizable: bool) -> Self {
        let files = |kind: &str, count| {
            Vec::from_iter(
                (0..count).map(|n| File::new(name, format!("{kind}{n}"), is_linearizable)),
            )
        };
        Self {
            name,
            busy_files: files("busy", 6),
            quiet_files: files("quiet", 6),
            own_files: files("own", SERVERS.len()),
            names: Vec::from_iter((0..4).map(|group| Names::new(name, group).into())),
            locks: Vec::from_iter((0..2).map(|n| Lock::new(name, format!("lock{n}")))),
        }
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &File> {
        self.busy_files.iter().chain(&self.quiet_files).chain(&self.own_files)
    }
}
