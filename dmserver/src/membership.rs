//! `cells/ID/member.toml`: what a server needs of a cell before it has the cell's database.

use celldb::{Server, ServerId};
use fileset::FilesetId;
use names::Label;
use parking_lot::Mutex;
use peer::{Authority, Fingerprint, KeyError, PrivateKey, random};
use serde::{Deserialize, Serialize};

use crate::state_dir::{self, Stored};
use crate::{StateDir, StateError};

/// What all of a cell's servers share, and what never changes.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CellKeys {
    /// The cell's own directories are a fileset, and the cell is known by its id.
    pub id: FilesetId,
    pub name: Label,
    #[serde(with = "hex")]
    pub(crate) handle_key: [u8; 32],
    pub authority: Authority,
}

/// A cell's servers, removed ones too, as of a revision of its database.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub revision: u64,
    pub servers: Vec<Server>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub server: ServerId,
    pub key: PrivateKey,
    /// The invitation with which it joined; `None` if it founded the cell.
    pub invitation: Option<Fingerprint>,
    pub removed: bool,
    /// `None` until the cell has accepted it.
    pub cell: Option<CellKeys>,
    /// Whom to trust and to ask while the server has no database.
    pub roster: Roster,
}

/// Held while a file is written, so that saving a roster cannot undo another change.
static SAVING: Mutex<()> = Mutex::new(());

/// The file. A changed digit in a key would leave it readable, so the keys have a checksum.
#[derive(PartialEq, Serialize, Deserialize)]
struct MemberFile {
    /// `None` in a file that an earlier version wrote.
    checksum: Option<Fingerprint>,
    #[serde(flatten)]
    membership: Membership,
}

impl Stored for MemberFile {
    const FORMAT: u32 = 1;
}

impl CellKeys {
    pub fn generate(name: Label) -> Result<Self, KeyError> {
        Self::with(name, FilesetId(u64::from_be_bytes(random())), random())
    }

    pub(crate) fn with(name: Label, id: FilesetId, handle_key: [u8; 32]) -> Result<Self, KeyError> {
        Ok(Self { id, name, handle_key, authority: Authority::generate(id.0)? })
    }
}

impl Membership {
    /// A new server id and key, in no cell yet.
    pub fn generate() -> Result<Self, KeyError> {
        let (server, key) = (ServerId(u64::from_be_bytes(random()) >> 1), PrivateKey::generate()?);
        Ok(Self {
            server,
            key,
            invitation: None,
            removed: false,
            cell: None,
            roster: Roster::default(),
        })
    }

    pub fn load(state: &StateDir, cell: FilesetId) -> Result<Option<Self>, StateError> {
        let path = state.membership(cell);
        let Some(MemberFile { checksum, membership }) = state_dir::read(&path)? else {
            return Ok(None);
        };
        if checksum.is_some_and(|checksum| checksum != membership.checksum()) {
            return Err(StateError::Damaged {
                path,
                cause: "its keys do not match their checksum".into(),
            });
        }
        Ok(Some(membership))
    }

    fn checksum(&self) -> Fingerprint {
        let keys = serde_json::to_vec(&(self.server, &self.key, &self.cell));
        Fingerprint::of(&keys.expect("keys can be written as JSON"))
    }

    fn write(self, state: &StateDir, cell: FilesetId) -> Result<(), StateError> {
        let file = MemberFile { checksum: Some(self.checksum()), membership: self };
        state_dir::write(&state.membership(cell), &file)
    }

    pub fn save(&self, state: &StateDir, cell: FilesetId) -> Result<(), StateError> {
        let _alone = SAVING.lock();
        self.clone().write(state, cell)
    }

    pub fn save_roster(
        state: &StateDir,
        cell: FilesetId,
        roster: &Roster,
    ) -> Result<(), StateError> {
        let _alone = SAVING.lock();
        let Some(saved) = Self::load(state, cell)? else { return Ok(()) };
        Self { roster: roster.clone(), ..saved }.write(state, cell)
    }

    /// Deletes the cell's database too: a new membership starts with an empty Raft log.
    pub fn discard(state: &StateDir, cell: FilesetId) -> Result<(), StateError> {
        let path = state.cell_dir(cell);
        match std::fs::remove_dir_all(&path) {
            Err(cause) if cause.kind() != std::io::ErrorKind::NotFound => {
                Err(StateError::File { path, cause })
            }
            _ => Ok(()),
        }
    }
}
