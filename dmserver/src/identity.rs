//! `identity.toml`: what must stay the same for clients' handles and locks to survive a restart.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use fileset::{FilesetId, HandleKey, Timestamp};
use nfs4d::Incarnation;
use serde::{Deserialize, Serialize};

use crate::{Label, StateDir};

const FILE: &str = "identity.toml";
const FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    #[error("cannot use {}: {cause}", .0.display(), cause = .1)]
    File(PathBuf, io::Error),
    #[error("{} is damaged ({cause}); restore it from a backup", .0.display(), cause = .1)]
    Damaged(PathBuf, String),
    #[error("{} has format {cause}, which a newer glamourd wrote; this one reads up to {FORMAT}", .0.display(), cause = .1)]
    Newer(PathBuf, u32),
    #[error(
        "{flag} {given} differs from {known}, which this state directory remembers; leave {flag} out, or give another --state"
    )]
    Renamed { flag: &'static str, given: Label, known: Label },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    pub cell: Label,
    pub name: Label,
    #[serde(with = "hex")]
    cell_id: [u8; 8],
    #[serde(with = "hex")]
    server_id: [u8; 8],
    #[serde(with = "hex")]
    handle_key: [u8; 32],
    /// Grows with each change to the junctions.
    layout_revision: u32,
    layout_changed_seconds: i64,
    #[serde(with = "hex")]
    layout_digest: [u8; 32],
    filesets: BTreeMap<Label, StoredId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct StoredId(#[serde(with = "hex")] [u8; 8]);

#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel supplies random bytes");
    bytes
}

impl Identity {
    /// Reads the identity, or makes one that is not yet saved. Names that are given must match.
    pub fn load(
        state: &StateDir,
        cell: Option<Label>,
        name: Option<Label>,
    ) -> Result<Self, IdentityError> {
        let Some(identity) = Self::read(state.path().join(FILE))? else {
            return Ok(Self::new(cell, name));
        };
        for (flag, given, known) in
            [("--cell", cell, &identity.cell), ("--name", name, &identity.name)]
        {
            if let Some(given) = given.filter(|given| given != known) {
                return Err(IdentityError::Renamed { flag, given, known: known.clone() });
            }
        }
        Ok(identity)
    }

    fn new(cell: Option<Label>, name: Option<Label>) -> Self {
        let fixed = |text: &str| text.parse().expect("a valid name");
        let host_name = rustix::system::uname().nodename().to_string_lossy().parse().ok();
        Self {
            format: FORMAT,
            cell: cell.unwrap_or_else(|| fixed("local")),
            name: name.or(host_name).unwrap_or_else(|| fixed("localhost")),
            cell_id: random(),
            server_id: random(),
            handle_key: random(),
            layout_revision: 0,
            layout_changed_seconds: 0,
            layout_digest: [0; 32],
            filesets: BTreeMap::new(),
        }
    }

    fn read(path: PathBuf) -> Result<Option<Self>, IdentityError> {
        let text = match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            result => result.map_err(|cause| IdentityError::File(path.clone(), cause))?,
        };
        let damaged =
            |error: toml::de::Error| IdentityError::Damaged(path.clone(), error.message().into());
        match toml::from_str::<Versioned>(&text).map_err(damaged)?.format {
            ..=FORMAT => toml::from_str(&text).map(Some).map_err(damaged),
            newer => Err(IdentityError::Newer(path, newer)),
        }
    }

    /// Writes only what has changed, so that a server can start on a full disk.
    pub fn save(&self, state: &StateDir) -> Result<(), IdentityError> {
        let path = state.path().join(FILE);
        if Self::read(path.clone())?.as_ref() == Some(self) {
            return Ok(());
        }
        let text = toml::to_string(self).expect("every field has a TOML form");
        state.replace(FILE, text.as_bytes()).map_err(|cause| IdentityError::File(path, cause))
    }

    /// Neither all zeros nor all ones, which begin the special stateids.
    pub fn new_incarnation() -> Incarnation {
        Incarnation(u32::from_be_bytes(random()).clamp(1, u32::MAX - 1))
    }

    /// The cell's namespace is a fileset, and the cell is known by its id.
    pub(crate) fn cell_id(&self) -> FilesetId {
        FilesetId(u64::from_be_bytes(self.cell_id))
    }

    pub(crate) fn server_id(&self) -> u64 {
        u64::from_be_bytes(self.server_id)
    }

    pub(crate) fn handle_key(&self) -> HandleKey {
        HandleKey(self.handle_key)
    }

    pub(crate) fn fileset_id(&mut self, name: &Label) -> FilesetId {
        FilesetId(u64::from_be_bytes(
            self.filesets.entry(name.clone()).or_insert_with(|| StoredId(random())).0,
        ))
    }

    /// The revision of the junctions that `description` stands for, and when it began.
    pub(crate) fn layout_revision(&mut self, description: &str) -> (u64, Timestamp) {
        let digest = *blake3::hash(description.as_bytes()).as_bytes();
        if digest != self.layout_digest {
            self.layout_digest = digest;
            self.layout_revision += 1;
            self.layout_changed_seconds = Timestamp::now().seconds.max(self.layout_changed_seconds);
        }
        (self.layout_revision.into(), Timestamp { seconds: self.layout_changed_seconds, nanos: 0 })
    }
}
