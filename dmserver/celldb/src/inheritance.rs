//! Which fileset's rules, id maps and schedules apply to a replica or a promoted directory.

use fileset::FilesetId;

use crate::{Database, Fileset, IdMaps, Rule, Schedule};

impl Fileset {
    /// The fileset that it is a replica of, or was promoted out of.
    pub fn source(&self) -> Option<FilesetId> {
        self.replica.as_ref().map(|replica| replica.of).or(self.promoted_from)
    }
}

impl Database {
    /// The fileset, and then each one that `link` leads to from the one before.
    pub fn chain<'a>(
        &'a self,
        first: &'a Fileset,
        link: fn(&Fileset) -> Option<FilesetId>,
    ) -> impl Iterator<Item = &'a Fileset> {
        std::iter::successors(Some(first), move |fileset| self.filesets.get(&link(fileset)?))
            .take(self.filesets.size() + 1)
    }

    /// The rules that the fileset has or inherits. Empty if the cell's apply.
    pub fn allow_of<'a>(&'a self, fileset: &'a Fileset) -> &'a [Rule] {
        &self.chain(fileset, |it| it.allow_from).last().unwrap_or(fileset).allow
    }

    /// The fileset whose schedules apply to this one. A promoted directory follows the fileset
    /// that it came from, until it is given its own.
    pub fn schedule_source<'a>(&'a self, fileset: &'a Fileset) -> &'a Fileset {
        let link = |it: &Fileset| {
            let inherits = it.managed.schedules.is_empty() && !it.managed.overrides_schedules;
            it.promoted_from.filter(|_| inherits)
        };
        self.chain(fileset, link).last().unwrap_or(fileset)
    }

    /// The schedules that the fileset has or inherits, each with its last run on this fileset.
    pub fn schedules_of(&self, fileset: &Fileset) -> Vec<Schedule> {
        let source = self.schedule_source(fileset);
        if source.id == fileset.id {
            return fileset.managed.schedules.clone();
        }
        let inherit = |schedule: &Schedule| {
            let last = fileset.managed.inherited_runs.get(&schedule.name);
            Schedule { last: last.copied().unwrap_or_default(), ..schedule.clone() }
        };
        // A directory that is still served in place has no snapshots.
        source.managed.schedules.iter().filter(|_| fileset.pool().is_some()).map(inherit).collect()
    }

    /// The id maps that the fileset has or inherits.
    pub fn ids_of<'a>(&'a self, fileset: &'a Fileset) -> &'a IdMaps {
        &self.chain(fileset, |it| it.ids_from).last().unwrap_or(fileset).ids
    }

    pub fn admit_alike(&self, one: &Fileset, other: &Fileset) -> bool {
        self.allow_of(one) == self.allow_of(other) && self.ids_of(one) == self.ids_of(other)
    }

    /// The filesets that inherit rules or id maps from this one, directly or through others.
    pub fn inheritors_of(&self, id: FilesetId) -> impl Iterator<Item = &Fileset> {
        self.filesets.values().filter(move |fileset| {
            let rules = self.chain(fileset, |it| it.allow_from).skip(1);
            let ids = self.chain(fileset, |it| it.ids_from).skip(1);
            rules.chain(ids).any(|source| source.id == id)
        })
    }
}
