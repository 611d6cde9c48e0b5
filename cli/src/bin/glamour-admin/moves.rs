//! The commands that move filesets, and what they tell the operator beforehand and afterwards.

use adminserver::Failure;
use adminserver::api::{FilesetKind, FilesetView, List, Show};
use celldb::{Change, Migration};
use names::Label;

use crate::filesets::prospects;
use crate::jobs::copied;
use crate::session::Session;
use crate::shared::printable;

impl Session {
    pub(crate) fn copy(&self, change: Change) -> Result<(), Failure> {
        self.run_job_shown_as(change, copied).map(drop)
    }

    /// Also says what a read/write fileset survives afterwards.
    pub(crate) fn relocate(&self, name: &Label, change: Change) -> Result<(), Failure> {
        self.copy(change).and_then(|()| self.show_prospects(name))
    }

    fn show_prospects(&self, name: &Label) -> Result<(), Failure> {
        if self.options.no_wait || self.options.json {
            return Ok(());
        }
        self.show(&self.ask(Show { name: name.clone() })?, prospects)
    }

    pub(crate) fn migrate(&self, migration: Migration) -> Result<(), Failure> {
        warn_if_in_place(&self.ask(Show { name: migration.name.clone() })?);
        self.copy(Change::Migrate(migration))
    }

    pub(crate) fn drain(
        &self,
        name: Label,
        to: Option<Label>,
        limit: Option<u64>,
    ) -> Result<(), Failure> {
        let is_there = |it: &&FilesetView| it.locations.iter().any(|at| at.server == name.as_str());
        let before = self.ask(List {})?;
        let held = Vec::from_iter(before.iter().filter(is_there));
        held.iter().copied().for_each(warn_if_in_place);
        let change = Change::Drain { name, to, limit_bytes_per_second: limit };
        self.run_job_shown_as(change, |_| {
            "it holds nothing, and no client depends on it\n".into()
        })?;
        // There may have been no server left to take a location.
        let mut replicated = held.iter().filter(|it| it.view.is_some());
        replicated.try_for_each(|it| self.show_prospects(&it.name.parse()?))
    }
}

fn warn_if_in_place(fileset: &FilesetView) {
    for location in fileset.locations.iter().filter(|_| fileset.kind == FilesetKind::InPlace) {
        let directory = location.directory.as_ref().map(|path| path.display().to_string());
        eprintln!(
            "warning: {} is served in place. Once it has moved, direct writes to {} on {} will no longer be served; the directory is not deleted",
            fileset.name,
            printable(&directory.unwrap_or_else(|| "its old directory".into())),
            location.server,
        );
    }
}
