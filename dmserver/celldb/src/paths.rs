//! Between the paths of a cell and the places in its filesets. Only junctions are consulted, never
//! a fileset's contents.

use std::collections::HashSet;

use fileset::{FilesetId, Name};
use names::CellPath;

use crate::{Database, Fileset, Junction, Place, Target};

/// A fileset that is mounted twice inside one that is mounted twice has four paths, and so on.
const PATHS_MAX: usize = 256;

/// The directory of the cell in which every fileset can be found by its name.
pub fn filesets_dir() -> Name {
    Name::new(".filesets").expect("a valid name")
}

/// Where a path leads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolved<'a> {
    /// Where its last name is, or the external junction that it passes through.
    pub place: Place,
    /// The junction at that place.
    pub junction: Option<&'a Junction>,
    /// What is left of the path beyond an external junction.
    pub beyond: CellPath,
}

impl Database {
    pub fn resolve(&self, path: &CellPath) -> Resolved<'_> {
        let (within, names) = self.starting_point(path.names());
        let mut place = Place { within, path: CellPath::default() };
        for (index, name) in names.iter().enumerate() {
            place.path = place.path.join(std::slice::from_ref(name));
            let (junction, rest) = (self.junctions.get(&place), &names[index + 1..]);
            match junction.map(|junction| &junction.target) {
                Some(&Target::Fileset(id)) if !rest.is_empty() => {
                    place = Place { within: Some(id), path: CellPath::default() };
                }
                Some(_) => {
                    return Resolved { place, junction, beyond: CellPath::default().join(rest) };
                }
                None => {}
            }
        }
        Resolved { place, junction: None, beyond: CellPath::default() }
    }

    fn starting_point<'a>(&self, names: &'a [Name]) -> (Option<FilesetId>, &'a [Name]) {
        let named =
            |name: &Name| self.fileset_named(&str::from_utf8(name.as_bytes()).ok()?.parse().ok()?);
        match names {
            [top, name, rest @ ..] if *top == filesets_dir() && named(name).is_some() => {
                (named(name).map(|fileset| fileset.id), rest)
            }
            _ => (None, names),
        }
    }

    /// The junctions at or below a place, in the same fileset.
    pub fn junctions_under<'a>(
        &'a self,
        place: &Place,
    ) -> impl Iterator<Item = &'a Junction> + use<'a> {
        let top = place.clone();
        let from_here = self.junctions.range(place.clone()..).map(|(_, junction)| junction);
        from_here.take_while(move |junction| {
            junction.place.within == top.within && junction.place.path.starts_with(&top.path)
        })
    }

    pub fn junctions_in(&self, within: Option<FilesetId>) -> impl Iterator<Item = &Junction> {
        self.junctions_under(&Place { within, path: CellPath::default() })
    }

    /// The paths that lead to a place, `.filesets` apart. `None` if there are too many to list.
    pub fn paths_to(&self, place: &Place) -> Option<Vec<CellPath>> {
        let (mut paths, mut climbing) = (Vec::new(), vec![place.clone()]);
        for _ in 0..PATHS_MAX * 16 {
            let Some(Place { within, path }) = climbing.pop() else {
                paths.sort();
                return Some(paths).filter(|paths| paths.len() <= PATHS_MAX);
            };
            let Some(id) = within else {
                paths.push(path);
                continue;
            };
            let above =
                |mount: &Place| Place { within: mount.within, path: mount.path.join(path.names()) };
            climbing.extend(self.mounts_of(id).map(above));
        }
        None
    }

    /// One path that leads to a place, through `.filesets` if no other does.
    pub fn path_to(&self, place: &Place) -> CellPath {
        let mounted = self.paths_to(place).and_then(|paths| paths.into_iter().next());
        mounted.unwrap_or_else(|| {
            let fileset = place.within.and_then(|id| self.filesets.get(&id));
            let top = Vec::from_iter(
                fileset.into_iter().flat_map(|fileset| [filesets_dir(), fileset.name.to_name()]),
            );
            CellPath::default().join(&top).join(place.path.names())
        })
    }

    /// A fileset's name, or a reference string.
    pub fn target_name(&self, target: &Target) -> String {
        match target {
            Target::Fileset(id) => self
                .filesets
                .get(id)
                .map_or_else(|| id.to_string(), |fileset| fileset.name.to_string()),
            Target::External(reference) => reference.to_string(),
        }
    }

    pub fn paths_of(&self, id: FilesetId) -> Option<Vec<CellPath>> {
        self.paths_to(&Place { within: Some(id), path: CellPath::default() })
    }

    /// The junctions of a fileset, if a caller may lack the right to search the way to each of
    /// them. Empty if it is mounted nowhere, or where everyone may search.
    pub fn restricted_mounts_of(&self, id: FilesetId) -> Vec<&Place> {
        let is_restricted = |place: &&Place| {
            let mut above =
                self.cell.nurseries.iter().filter(|it| place.path.starts_with(&it.path));
            place.within.is_some() || above.any(|it| it.creation.mode & 0o111 != 0o111)
        };
        let places = Vec::from_iter(self.mounts_of(id));
        if places.iter().all(is_restricted) { places } else { Vec::new() }
    }

    /// The source of a replica that admits only those who can walk to that source.
    pub fn restricting_source_of(&self, fileset: &Fileset) -> Option<FilesetId> {
        let source = fileset.replica.as_ref()?.of;
        let is_inherited = fileset.allow_from == Some(source);
        (is_inherited && !self.restricted_mounts_of(source).is_empty()).then_some(source)
    }

    /// Whether `inner` is `outer` or is mounted anywhere below it.
    pub fn encloses(&self, outer: FilesetId, inner: FilesetId) -> bool {
        let (mut seen, mut climbing) = (HashSet::from([inner]), vec![inner]);
        while let Some(id) = climbing.pop() {
            climbing.extend(
                self.mounts_of(id)
                    .filter_map(|place| place.within)
                    .filter(|&above| seen.insert(above)),
            );
        }
        seen.contains(&outer)
    }
}
