//! Keeps the links from replicas and promoted directories to their sources right.

use celldb::{Backing, CellSettings, Database, Draft, Fileset, Record, Write};
use fileset::FilesetId;

use super::schedules::pass_schedules_on;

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
