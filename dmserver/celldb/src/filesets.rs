//! What the database says of any fileset: where it is, and the junctions that lead to it.

use fileset::managed::Offer;
use fileset::{FilesetGeneration, FilesetId, ObjectRef};
use locate::Reference;
use names::{CellPath, Label};
use serde::{Deserialize, Serialize};

use crate::{
    Carving, Consistency, Copies, Directory, IdMaps, JobId, Managed, Redirect, Replica, Rule,
    ServerId, UnixTime, Wishes,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Backing {
    /// A directory that `promote` named.
    InPlace(Directory),
    /// A directory that `--export` names. It is served only while the flag is given.
    Exported(Directory),
    /// A directory of another fileset on the same server.
    Subtree {
        of: FilesetId,
        root: ObjectRef,
    },
    Managed {
        pool: Label,
    },
}

impl Backing {
    pub fn directory(&self) -> Option<&Directory> {
        match self {
            Self::InPlace(directory) | Self::Exported(directory) => Some(directory),
            Self::Subtree { .. } | Self::Managed { .. } => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub server: ServerId,
    pub backing: Backing,
    /// Of a replica, the release that it serves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release: Option<FilesetId>,
    /// Its files are in a pool that it shares with its last server, and may not have been claimed yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offer: Option<Offer>,
}

impl Location {
    pub fn new(server: ServerId, backing: Backing) -> Self {
        Self { server, backing, release: None, offer: None }
    }

    /// `None` unless it is managed.
    pub fn pool(&self) -> Option<&Label> {
        match &self.backing {
            Backing::Managed { pool } => Some(pool),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fileset {
    pub id: FilesetId,
    pub generation: FilesetGeneration,
    pub name: Label,
    /// Empty if its server was removed, or no longer exports it.
    pub locations: Vec<Location>,
    /// Those on servers that have been removed, and may join again.
    #[serde(default)]
    pub stranded: Vec<Location>,
    /// Its own rules. [`Database::allow_of`](crate::Database::allow_of) gives those that apply.
    pub allow: Vec<Rule>,
    /// The fileset whose rules it inherits, while it has none of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allow_from: Option<FilesetId>,
    /// The fileset that it was promoted out of, or that has taken that one's place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub promoted_from: Option<FilesetId>,
    /// The directory that was promoted. Older snapshots and releases of its source still have it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub promoted_root: Option<ObjectRef>,
    /// Grows whenever a junction inside it comes or goes.
    pub layout_changed: UnixTime,
    /// While it is mounted nowhere, administrators confined to this subtree may still use it.
    pub keeper: Option<CellPath>,
    /// Clients wait, while a job does what they must not see half of.
    #[serde(default)]
    pub paused: bool,
    #[serde(default)]
    pub managed: Managed,
    /// In place of the cell's.
    #[serde(default)]
    pub redirect: Option<Redirect>,
    /// The last job that migrated it or began to replicate it, or did so to the fileset that it was
    /// later promoted out of.
    #[serde(default)]
    pub moved_by: Option<JobId>,
    #[serde(default)]
    pub carving: Option<Carving>,
    #[serde(default)]
    pub replica: Option<Replica>,
    /// Former locations, which serve their clients until they have passed them on.
    #[serde(default)]
    pub leaving: Vec<Location>,
    /// Set while a read/write fileset is on several servers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copies: Option<Copies>,
    #[serde(default)]
    pub consistency: Consistency,
    #[serde(default, skip_serializing_if = "IdMaps::is_empty")]
    pub ids: IdMaps,
    /// The fileset whose id maps it inherits, until it is given its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ids_from: Option<FilesetId>,
    #[serde(default, skip_serializing_if = "Wishes::is_empty")]
    pub wishes: Wishes,
}

impl Fileset {
    pub fn new(id: FilesetId, name: Label, location: Location, now: UnixTime) -> Self {
        let (generation, allow, keeper, paused, managed) = Default::default();
        Self {
            id,
            generation,
            name,
            locations: vec![location],
            stranded: Vec::new(),
            allow,
            allow_from: None,
            promoted_from: None,
            promoted_root: None,
            layout_changed: now,
            keeper,
            paused,
            managed,
            redirect: None,
            moved_by: None,
            carving: None,
            replica: None,
            leaving: Vec::new(),
            copies: None,
            consistency: Consistency::default(),
            ids: IdMaps::default(),
            ids_from: None,
            wishes: Wishes::default(),
        }
    }

    /// `None` unless it is managed.
    pub fn pool(&self) -> Option<&Label> {
        self.locations.iter().find_map(Location::pool)
    }

    /// Equal for filesets that promotes have cut from one.
    pub fn lineage(&self) -> FilesetId {
        let whole = self.locations.iter().find_map(|location| match location.backing {
            Backing::Subtree { of, .. } => Some(of),
            _ => None,
        });
        self.managed.lineage.or(whole).unwrap_or(self.id)
    }

    pub fn is_up_to_date(&self, location: &Location) -> bool {
        match &self.copies {
            Some(Copies { view, .. }) => view.current().any(|it| it == location.server),
            None => location.release == self.replica.as_ref().map(|replica| replica.release.id),
        }
    }

    /// The locations that clients are sent to.
    pub fn offered(&self) -> impl Iterator<Item = &Location> {
        self.locations.iter().filter(|location| self.is_up_to_date(location))
    }

    /// What a server has of it, a location that is leaving included.
    pub fn copy_on(&self, server: ServerId) -> Option<&Location> {
        self.locations.iter().chain(&self.leaving).find(|location| location.server == server)
    }

    pub fn location_on(&self, server: ServerId) -> Option<&Location> {
        self.locations.iter().find(|location| location.server == server)
    }
}

/// A path inside a fileset, or inside the cell's own directories if `within` is `None`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub within: Option<FilesetId>,
    pub path: CellPath,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Fileset(FilesetId),
    External(Reference),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Junction {
    pub place: Place,
    pub target: Target,
    /// The server whose `--export` or `--refer` flag made it.
    pub declared_by: Option<ServerId>,
    /// It leads to the very directory that it covers, which would show again without it.
    #[serde(default)]
    pub covers_subtree: bool,
}
