//! Which fileset's rules, id maps and schedules apply to a replica or a promoted directory.

use std::collections::BTreeSet;

use fileset::FilesetId;

use crate::{Database, Fileset, IdMaps, Rule, Schedule, ServerId, Target};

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

    /// The servers that apply a fileset's rules: those that hold it, a fileset that inherits from
    /// it, one whose snapshots may have its files, one that is mounted below any of these, or a
    /// replica of any of them.
    pub fn servers_that_enforce(&self, fileset: &Fileset) -> BTreeSet<ServerId> {
        let mut affected = BTreeSet::from_iter(self.inheritors_of(fileset.id).map(|it| it.id));
        affected.insert(fileset.id);
        let mut waiting = Vec::from_iter(affected.iter().copied());
        while let Some(id) = waiting.pop() {
            for junction in self.junctions_in(Some(id)) {
                if let Target::Fileset(inner) = junction.target
                    && affected.insert(inner)
                {
                    waiting.push(inner);
                }
            }
        }
        affected.extend(self.chain(fileset, |it| it.promoted_from).map(|it| it.id));
        let is_affected = |it: &&Fileset| {
            affected.contains(&it.id)
                || it.replica.as_ref().is_some_and(|replica| affected.contains(&replica.of))
        };
        let filesets = self.filesets.values().filter(is_affected);
        filesets.flat_map(|it| it.locations.iter().chain(&it.leaving)).map(|at| at.server).collect()
    }
}
