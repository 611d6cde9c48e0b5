//! Which fileset's rules and id maps apply to a replica or a promoted directory.

use fileset::FilesetId;

use crate::{Database, Fileset, IdMaps, Rule};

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
}
