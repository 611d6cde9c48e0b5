//! Which fileset's rules and id maps apply to a replica or a promoted directory.

use std::collections::BTreeSet;

use fileset::FilesetId;

use crate::{Database, Fileset, IdMaps, Rule, ServerId, Target};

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
