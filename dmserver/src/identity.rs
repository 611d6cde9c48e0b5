//! `identity.toml`: what belongs to the server itself, whichever cells it is in.

use std::collections::BTreeMap;

use celldb::UnixTime;
use fileset::FilesetId;
use names::Label;
use nfs4d::{Incarnation, ServiceIdentity};
use peer::{Fingerprint, random};
use serde::{Deserialize, Serialize};

use crate::state_dir::{self, Stored};
use crate::{StateDir, StateError};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub name: Label,
    #[serde(with = "hex")]
    server_id: [u8; 8],
    /// The cells that it belongs to, in the order of joining.
    #[serde(default)]
    pub(crate) cells: Vec<FilesetId>,
    /// When that list last changed.
    #[serde(default)]
    pub(crate) cells_changed: UnixTime,
    /// The port on which its peers expect it.
    pub peer_port: Option<u16>,
    /// The cell that its flags were last for.
    pub flags_cell: Option<FilesetId>,
    /// Only in format 1, where a server was its cell and had no database.
    #[serde(flatten)]
    pub(crate) sole_cell: Option<SoleCell>,
    /// The ids that format 1 gave to exports. Later ones are derived from their names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    filesets: BTreeMap<Label, FilesetId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SoleCell {
    pub cell: Label,
    pub cell_id: FilesetId,
    #[serde(with = "hex")]
    pub handle_key: [u8; 32],
}

impl Stored for Identity {
    const FORMAT: u32 = 2;
}

impl Identity {
    /// Reads the identity, or makes one that is not yet saved. A name that is given must match.
    pub fn load(state: &StateDir, name: Option<Label>) -> Result<Self, StateError> {
        match (state_dir::read::<Self>(&state.identity())?, name) {
            (None, name) => Ok(Self::new(name)),
            (Some(known), Some(given)) if given != known.name => {
                let (known, path) = (known.name.to_string(), state.path().into());
                Err(StateError::Renamed { flag: "--name", given, known, path })
            }
            (Some(known), _) => Ok(known),
        }
    }

    fn new(name: Option<Label>) -> Self {
        let host_name = rustix::system::uname().nodename().to_string_lossy().parse().ok();
        let name = name.or(host_name).unwrap_or_else(|| "localhost".parse().expect("a valid name"));
        let (cells, cells_changed, peer_port, flags_cell, sole_cell, filesets) = Default::default();
        Self {
            name,
            server_id: random(),
            cells,
            cells_changed,
            peer_port,
            flags_cell,
            sole_cell,
            filesets,
        }
    }

    pub(crate) fn save(&self, state: &StateDir) -> Result<(), StateError> {
        state_dir::write(&state.identity(), self)
    }

    /// Neither all zeros nor all ones, which begin the special stateids.
    pub fn new_incarnation() -> Incarnation {
        Incarnation(u32::from_be_bytes(random()).clamp(1, u32::MAX - 1))
    }

    /// Stays the same when the server is removed from a cell and joins again.
    pub fn machine(&self) -> Fingerprint {
        Fingerprint::of(&self.server_id)
    }

    /// Tells its files from other servers' in a pool that they share.
    pub(crate) fn pool_owner(&self) -> u64 {
        u64::from_be_bytes(self.server_id)
    }

    pub(crate) fn service(&self) -> ServiceIdentity {
        let owner: std::sync::Arc<[u8]> =
            format!("glamour {}", hex::encode(self.server_id)).into_bytes().into();
        ServiceIdentity { scope: owner.clone(), owner }
    }

    pub(crate) fn export_id(&self, cell: FilesetId, name: &Label) -> FilesetId {
        let stored = self.filesets.get(name).filter(|_| self.cells.first() == Some(&cell));
        let derive = || {
            FilesetId::derive(&[
                b"export",
                &self.server_id,
                &cell.0.to_be_bytes(),
                name.as_str().as_bytes(),
            ])
        };
        stored.copied().unwrap_or_else(derive)
    }
}
