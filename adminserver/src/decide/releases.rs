//! The releases of read-only replicas.
//!
//! A release goes from the source to one location and from there to the others, so a source that
//! has no snapshots is read only once. The locations switch when it is written here.
//!
//! A directory that is promoted out of the source must not drop out of the replica. So the next
//! release gives it a nested replica, which is mounted in its place and released with the outer one.

use celldb::{
    Action, Backing, Capture, Destination, Draft, Fileset, Location, Place, Record, Release,
    Replica, ServerId, Spread, Step, Target,
};
use fileset::FilesetId;
use names::{CellPath, Label};

use super::boundaries::move_junctions;
use super::{Plan, Result, refuse};

/// Marks the new fileset for the next release of each replica that has had its files so far.
pub(super) fn tell_replicas_of_promote(db: &mut Draft, parent: FilesetId, child: FilesetId) {
    let has_files = |it: &Replica| it.of == parent || it.promoted.contains(&parent);
    let replicas = db.filesets.values().filter(|it| it.replica.as_ref().is_some_and(has_files));
    for mut fileset in Vec::from_iter(replicas.cloned()) {
        fileset.replica.iter_mut().for_each(|replica| replica.promoted.push(child));
        db.put(Record::Fileset(fileset));
    }
}

impl Plan<'_> {
    /// Copies the source to `first`, and returns the record of a new replica that is there.
    pub(super) fn first_release(
        &self,
        source: &Fileset,
        (id, name): (FilesetId, &Label),
        first: Destination,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<Fileset> {
        let release = self.new_release(id, 1);
        self.capture(source, (id, release.id), Some(first.clone()), limit_bytes_per_second)?;
        let location = Location {
            release: Some(release.id),
            ..Location::new(first.server, Backing::Managed { pool: first.pool })
        };
        let mut replica = Fileset::new(id, name.clone(), location, self.now);
        replica.replica = Some(Replica {
            of: source.id,
            release,
            previous: None,
            promoted: Vec::new(),
            is_nested: false,
        });
        (replica.allow_from, replica.ids_from) = (Some(source.id), Some(source.id));
        replica.redirect = source.redirect;
        Ok(replica)
    }

    fn new_release(&self, replica: FilesetId, number: u64) -> Release {
        let (job, replica) = (self.job.new_id().0.to_be_bytes(), replica.0.to_be_bytes());
        let id = FilesetId::derive(&[b"release", &job, &replica]);
        Release { id, number, taken: self.job.started }
    }

    /// Returns the location that has the release.
    fn capture(
        &self,
        source: &Fileset,
        (replica, release): (FilesetId, FilesetId),
        first: Option<Destination>,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<ServerId> {
        let Some(location) = self.workplace(source) else {
            refuse!("{} has no server", source.name)
        };
        if let Some(inner) = self.db.subtree_in(source.id) {
            refuse!(
                "{inner} is a directory of {}, whose replica would publish it under other rules; first migrate {inner}, or demote it",
                source.name,
                inner = inner.name
            );
        }
        let capture =
            Capture { source: source.id, replica, release, first, limit_bytes_per_second };
        match self.step(location.server, Action::Capture(capture))?.reached() {
            [server] => Ok(*server),
            _ => refuse!("no location took the release"),
        }
    }

    /// The replica and those nested in it change to their new releases together, or not at all.
    pub(super) fn release(
        &mut self,
        name: &Label,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<()> {
        self.release_with_nested(name, limit_bytes_per_second)?;
        // A directory may have been demoted again since an earlier step copied it.
        let is_unused = |step: &&Step| matches!(&step.action, Action::Capture(it) if !self.db.filesets.contains_key(&it.replica));
        let unused = self.job.done.iter().map(|(step, _)| step).filter(is_unused);
        self.afterwards.extend(Vec::from_iter(unused.flat_map(Step::undo)));
        Ok(())
    }

    fn release_with_nested(
        &mut self,
        name: &Label,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<()> {
        let (mut fileset, mut replica) = self.replica_named(name, "release")?;
        let Some(source) = self.db.filesets.get(&replica.of) else {
            refuse!("the source of {name} has been destroyed, so it can have no more releases")
        };
        let source = self.fileset(&source.name)?;
        self.check_no_release(&fileset)?;
        let promoted = replica.promoted.clone();
        replica.promoted = self.unmounted(&promoted);
        let release = self.new_release(fileset.id, replica.release.number + 1);
        let mut reached =
            vec![self.capture(&source, (fileset.id, release.id), None, limit_bytes_per_second)?];
        if fileset.locations.len() > 1 {
            let spread = Spread {
                replica: fileset.id,
                release: release.id,
                to: None,
                limit_bytes_per_second,
            };
            reached.extend(self.step(reached[0], Action::Spread(spread))?.reached());
        }
        let locations = fileset.locations.iter_mut().filter(|it| reached.contains(&it.server));
        if locations.map(|location| location.release = Some(release.id)).count() == 0 {
            refuse!("the locations that took the release have been removed since; release again");
        }
        fileset.replica = Some(Replica { release, previous: Some(replica.release.id), ..replica });
        self.db.put(Record::Fileset(fileset.clone()));
        for nested in self.nested_in(fileset.id) {
            self.release_with_nested(&nested, limit_bytes_per_second)?;
        }
        self.add_nested(&fileset, (source.id, &promoted), limit_bytes_per_second)
    }

    /// Such a fileset gets its nested replica at the first release that finds it mounted.
    fn unmounted(&self, promoted: &[FilesetId]) -> Vec<FilesetId> {
        let existing = promoted.iter().copied().filter(|id| self.db.filesets.contains_key(id));
        existing.filter(|&id| self.db.mounts_of(id).next().is_none()).collect()
    }

    /// The nested replicas that are mounted in `outer`, and still have a source.
    fn nested_in(&self, outer: FilesetId) -> Vec<Label> {
        let is_nested = |it: &Replica| it.is_nested && self.db.filesets.contains_key(&it.of);
        let mounted = self.mounted_in(outer).into_iter().map(|(_, id)| &self.db.filesets[&id]);
        let nested = mounted.filter(|it| it.replica.as_ref().is_some_and(is_nested));
        let mut names = Vec::from_iter(nested.map(|it| it.name.clone()));
        names.sort();
        names.dedup();
        names
    }

    fn mounted_in(&self, id: FilesetId) -> Vec<(CellPath, FilesetId)> {
        let mounted = self.db.junctions_in(Some(id)).filter_map(|junction| match junction.target {
            Target::Fileset(target) => Some((junction.place.path.clone(), target)),
            Target::External(_) => None,
        });
        mounted.collect()
    }

    /// Gives each of the `promoted` filesets in `source` a replica, at the same path in `outer`.
    fn add_nested(
        &mut self,
        outer: &Fileset,
        (source, promoted): (FilesetId, &[FilesetId]),
        limit_bytes_per_second: Option<u64>,
    ) -> Result<()> {
        for (path, child) in self.mounted_in(source) {
            let place = Place { within: Some(outer.id), path };
            if !promoted.contains(&child) || self.is_covered(&place) {
                continue;
            }
            let child = self.fileset(&self.db.filesets[&child].name)?;
            let mut nested = self.nested_replica(outer, &child, &place, limit_bytes_per_second)?;
            nested.replica.iter_mut().for_each(|it| it.promoted = self.unmounted(promoted));
            self.add_fileset(nested.clone());
            let inside = Place { within: Some(nested.id), path: CellPath::default() };
            move_junctions(&mut self.db, &place, &inside);
            self.add_junction(place, Target::Fileset(nested.id), None);
            self.add_nested(&nested, (child.id, promoted), limit_bytes_per_second)?;
        }
        Ok(())
    }

    /// Rules or id maps that a promoted directory is given go before those of an outer replica.
    pub(super) fn redirect_nested_replicas(&mut self, source: &Fileset) {
        let is_nested = |it: &Replica| it.is_nested && it.of == source.id;
        let nested =
            self.db.filesets.values().filter(|it| it.replica.as_ref().is_some_and(is_nested));
        for mut replica in Vec::from_iter(nested.cloned()) {
            if source.allow_from.is_none() {
                replica.allow_from = replica.allow_from.and(Some(source.id));
            }
            if source.ids_from.is_none() {
                replica.ids_from = replica.ids_from.and(Some(source.id));
            }
            self.db.put(Record::Fileset(replica));
        }
    }

    /// Whether something is mounted at the place, or above it in the same fileset.
    fn is_covered(&self, place: &Place) -> bool {
        self.db.junctions_in(place.within).any(|it| place.path.starts_with(&it.place.path))
    }

    /// It has the outer replica's locations. All but the first catch up by themselves.
    fn nested_replica(
        &self,
        outer: &Fileset,
        child: &Fileset,
        place: &Place,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<Fileset> {
        let Some((server, pool)) = outer.offered().find_map(|at| Some((at.server, at.pool()?)))
        else {
            refuse!("no location of {} is up to date", outer.name)
        };
        let (job, path) = (self.job.new_id().0.to_be_bytes(), place.path.to_string());
        let id = FilesetId::derive(&[&job, &outer.id.0.to_be_bytes(), path.as_bytes()]);
        let plain = format!("{}-{}", outer.name, child.name).parse().ok();
        let name = plain.filter(|name| self.db.fileset_named(name).is_none());
        let name = name.unwrap_or_else(|| format!("replica-{id}").parse().expect("a valid name"));
        let first = Destination { server, pool: pool.clone() };
        let mut nested = self.first_release(child, (id, &name), first, limit_bytes_per_second)?;
        nested.replica.iter_mut().for_each(|replica| replica.is_nested = true);
        let others = outer.locations.iter().filter(|at| at.server != server);
        nested.locations.extend(others.map(|at| Location::new(at.server, at.backing.clone())));
        // Rules that the outer replica was given go on applying, unless the directory has its own.
        if child.allow_from.is_some() && outer.allow_from != outer.source() {
            nested.allow_from = Some(outer.id);
        }
        if child.ids_from.is_some() && outer.ids_from != outer.source() {
            nested.ids_from = Some(outer.id);
        }
        nested.redirect = outer.redirect;
        Ok(nested)
    }
}
