//! Keeps the links from replicas and promoted directories to their sources right.

use celldb::{Backing, CellSettings, Database, Draft, Fileset, Place, Record, Target, Write};
use fileset::FilesetId;

use super::schedules::pass_schedules_on;
use super::{Result, refuse};

/// The directory at `place` becomes the fileset `id`. Those that were promoted earlier from below it
/// count from now on as promoted out of that fileset.
pub(super) fn interpose(db: &mut Draft, place: &Place, id: FilesetId) {
    let below = db.junctions_under(place).filter_map(|junction| match junction.target {
        Target::Fileset(inner) => db.filesets.get(&inner),
        Target::External(_) => None,
    });
    for mut inner in Vec::from_iter(below.filter(|it| it.promoted_from == place.within).cloned()) {
        for link in [&mut inner.promoted_from, &mut inner.allow_from, &mut inner.ids_from] {
            if *link == place.within {
                *link = Some(id);
            }
        }
        db.put(Record::Fileset(inner));
    }
}

/// Redirects what refers to a fileset that is about to be removed, so that every other fileset
/// goes on admitting the same clients. `merged_into` has taken its files, if any has.
pub(super) fn bypass(db: &mut Draft, id: FilesetId, merged_into: Option<FilesetId>) {
    let Some(gone) = db.filesets.get(&id).cloned() else { return };
    pass_schedules_on(db, id);
    // A fileset can be demoted into one that was promoted out of it, which must not make a cycle.
    let successor = |link: fn(&Fileset) -> Option<FilesetId>| {
        let parent = db.filesets.get(&merged_into?)?;
        db.chain(parent, link).all(|it| it.id != id).then_some(parent)
    };
    let promoted_from = successor(|it| it.promoted_from).map(|it| it.id).or(gone.promoted_from);
    let allow = successor(|it| it.allow_from)
        .filter(|parent| db.allow_of(parent) == db.allow_of(&gone))
        .map_or((gone.allow.clone(), gone.allow_from), |parent| (Vec::new(), Some(parent.id)));
    let ids = successor(|it| it.ids_from)
        .filter(|parent| db.ids_of(parent) == db.ids_of(&gone))
        .map_or((gone.ids.clone(), gone.ids_from), |parent| (Default::default(), Some(parent.id)));
    let refers = |it: &&Fileset| [it.promoted_from, it.allow_from, it.ids_from].contains(&Some(id));
    for mut fileset in Vec::from_iter(db.filesets.values().filter(refers).cloned()) {
        if fileset.promoted_from == Some(id) {
            fileset.promoted_from = promoted_from;
        }
        if fileset.allow_from == Some(id) {
            (fileset.allow, fileset.allow_from) = allow.clone();
        }
        if fileset.ids_from == Some(id) {
            (fileset.ids, fileset.ids_from) = ids.clone();
        }
        db.put(Record::Fileset(fileset));
    }
}

/// Without a promoted fileset, its files in the older copies of its sources would follow their rules.
pub(super) fn check_older_copies(db: &Database, promoted: &Fileset) -> Result<()> {
    let Some(when) = promoted.managed.promoted else { return Ok(()) };
    let sources = db.chain(promoted, |it| it.promoted_from).skip(1);
    for source in sources.filter(|it| !db.admit_alike(it, promoted)) {
        let snapshots = source.managed.snapshots.iter().filter(|it| it.taken <= when);
        let snapshots = snapshots.map(|it| format!("the snapshot {}@{}", source.name, it.name));
        let replicas = db.replicas_of(source.id).filter(|(_, it)| it.release.taken <= when);
        let replicas = replicas.map(|(it, _)| format!("the replica {}", it.name));
        let restored = (source.generation != Default::default())
            .then(|| format!("{}, which has been restored,", source.name));
        if let Some(copy) = snapshots.chain(replicas).chain(restored).next() {
            refuse!(
                "{copy} may have files of {0} from before it was promoted, and without {0} they would be open to the clients of {1}; \
                 first destroy the older snapshots of {1} and release its replicas again, or accept that with --force",
                promoted.name,
                source.name
            );
        }
    }
    Ok(())
}

/// Whether the cell's records are from a release in which filesets copied their sources' rules.
pub(crate) fn needs_upgrade(database: &Database) -> bool {
    !database.servers.is_empty() && !database.cell.records_sources
}

/// Records the source of each promoted directory, and turns each copy of rules or id maps that
/// still equals its source's into a link. No fileset admits other clients as a result.
pub(crate) fn upgrade(database: &Database) -> Vec<Write> {
    let mut db = Draft::new(database.clone());
    for old in database.filesets.values() {
        let mut fileset = Fileset { promoted_from: former_parent(&db, old), ..old.clone() };
        let Some(source) = fileset.source().and_then(|id| database.filesets.get(&id)) else {
            continue;
        };
        if fileset.allow == source.allow {
            (fileset.allow, fileset.allow_from) = (Vec::new(), Some(source.id));
        }
        if fileset.ids == source.ids {
            (fileset.ids, fileset.ids_from) = (Default::default(), Some(source.id));
        }
        db.put(Record::Fileset(fileset));
    }
    db.put(Record::Cell(CellSettings { records_sources: true, ..db.cell.clone() }));
    db.into_writes()
}

/// The member of its lineage that a promoted directory is mounted in, or else the lineage's first.
fn former_parent(db: &Database, fileset: &Fileset) -> Option<FilesetId> {
    let lineage = Some(fileset.lineage()).filter(|&lineage| lineage != fileset.id)?;
    let mut mounts = Vec::from_iter(db.mounts_of(fileset.id));
    mounts.sort_by_key(|&place| !db.junctions[place].covers_subtree);
    let whole = fileset.locations.iter().find_map(|location| match location.backing {
        Backing::Subtree { of, .. } => Some(of),
        _ => None,
    });
    let candidates = mounts.iter().filter_map(|place| place.within).chain(whole).chain([lineage]);
    let mut candidates = candidates.filter_map(|id| db.filesets.get(&id));
    let is_possible = |parent: &&Fileset| {
        parent.lineage() == lineage
            && db.chain(parent, |it| it.promoted_from).all(|it| it.id != fileset.id)
    };
    candidates.find(is_possible).map(|parent| parent.id)
}

#[cfg(test)]
mod tests {
    use celldb::{Junction, Location, ServerId, UnixTime, default_pool};

    use super::*;

    /// As the last release stored a managed directory that was promoted out of lineage 1.
    fn add(database: &mut Database, id: u64, within: Option<u64>, allow: &str) {
        let location = Location::new(ServerId(1), Backing::Managed { pool: default_pool() });
        let name = format!("f{id}").parse().unwrap();
        let mut fileset = Fileset::new(FilesetId(id), name, location, UnixTime(0));
        fileset.allow = allow.split_whitespace().map(|rule| rule.parse().unwrap()).collect();
        fileset.managed.lineage = (id != 1).then_some(FilesetId(1));
        let place = Place { within: within.map(FilesetId), path: (&fileset.name).into() };
        let target = Target::Fileset(fileset.id);
        let junction = Junction { place, target, declared_by: None, covers_subtree: false };
        database.apply(Write::Put(Record::Fileset(fileset)));
        database.apply(Write::Put(Record::Junction(junction)));
    }

    #[test]
    fn the_upgrade_links_only_equal_copies_and_changes_nobodys_rules() {
        let mut old = Database::default();
        add(&mut old, 1, None, "::1");
        add(&mut old, 2, Some(1), "::1");
        add(&mut old, 3, Some(2), "::1");
        add(&mut old, 4, Some(2), "::2");
        add(&mut old, 5, Some(1), "");
        add(&mut old, 6, None, "::1");
        let mut new = old.clone();
        upgrade(&old).into_iter().for_each(|write| new.apply(write));
        let links = new.filesets.values().map(|it| {
            assert_eq!(new.allow_of(it), old.filesets[&it.id].allow);
            [it.promoted_from, it.allow_from].map(|link| link.map_or(0, |id| id.0))
        });
        assert_eq!(Vec::from_iter(links), [[0, 0], [1, 1], [2, 2], [2, 0], [1, 0], [1, 1]]);
    }

    #[test]
    fn a_demote_into_a_fileset_that_inherits_from_the_demoted_one_makes_no_cycle() {
        let mut database = Database::default();
        add(&mut database, 1, None, "::1");
        add(&mut database, 2, Some(1), "::1");
        add(&mut database, 3, Some(2), "::1");
        upgrade(&database).into_iter().for_each(|write| database.apply(write));
        let mut db = Draft::new(database);
        bypass(&mut db, FilesetId(1), Some(FilesetId(3)));
        let second = &db.filesets[&FilesetId(2)];
        assert_eq!((second.promoted_from, second.allow_from), (None, None));
        assert_eq!(db.allow_of(&db.filesets[&FilesetId(3)]), ["::1".parse().unwrap()]);
    }
}
