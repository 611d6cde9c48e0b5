//! `given/ID.toml`: this server's own record that it has given a fileset away.
//!
//! It is written before the cell hears of the hand-over, and outranks every copy of the database
//! that does not show how that job ended. So no restart brings the old copy back to life.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use celldb::{Database, Fileset, JobId};
use fileset::FilesetId;
use fileset::managed::Offer;
use names::Label;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::state_dir::{self, Stored};
use crate::{StateDir, StateError};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fence {
    pub job: JobId,
    pub to: Label,
    /// What to claim back from a shared pool, if the job comes to nothing.
    #[serde(default, with = "as_json")]
    pub offer: Option<Offer>,
}

impl Stored for Fence {
    const FORMAT: u32 = 1;
}

/// TOML has no room for all 64-bit numbers.
mod as_json {
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Offer;

    pub(super) fn serialize<S: Serializer>(
        offer: &Option<Offer>,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        out.serialize_str(&serde_json::to_string(offer).map_err(serde::ser::Error::custom)?)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        input: D,
    ) -> Result<Option<Offer>, D::Error> {
        serde_json::from_str(&String::deserialize(input)?).map_err(serde::de::Error::custom)
    }
}

/// What a copy of the database says of a fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The fileset may be another server's by now.
    Undecided,
    /// The database knows of the move, and says where the fileset is.
    Passed,
    /// The job ended without the fileset moving.
    Void,
}

impl Fence {
    pub(crate) fn standing(&self, database: &Database, fileset: &Fileset) -> Standing {
        if fileset.moved_by >= Some(self.job) {
            Standing::Passed
        } else if database.may_yet_move(self.job) {
            Standing::Undecided
        } else {
            Standing::Void
        }
    }
}

pub(crate) struct Fences {
    dir: PathBuf,
    all: RwLock<HashMap<FilesetId, Fence>>,
}

impl Fences {
    pub(crate) fn load(state: &StateDir) -> Result<Self, StateError> {
        let (dir, mut all) = (state.fences(), HashMap::new());
        let failed = |cause| StateError::File { path: dir.clone(), cause };
        let entries = match fs::read_dir(&dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            entries => entries.and_then(Iterator::collect).map_err(failed)?,
        };
        for entry in entries {
            let name = entry.file_name();
            let stem = name.to_str().and_then(|name| name.strip_suffix(".toml"));
            if let Some(id) = stem.and_then(|id| u64::from_str_radix(id, 16).ok()) {
                all.extend(state_dir::read(&entry.path())?.map(|fence| (FilesetId(id), fence)));
            }
        }
        Ok(Self { dir, all: RwLock::new(all) })
    }

    fn path(&self, id: FilesetId) -> PathBuf {
        self.dir.join(format!("{id}.toml"))
    }

    pub(crate) fn get(&self, id: FilesetId) -> Option<Fence> {
        self.all.read().get(&id).cloned()
    }

    pub(crate) fn ids(&self) -> Vec<FilesetId> {
        self.all.read().keys().copied().collect()
    }

    /// It holds in memory even after a failure, since it may have reached the disk.
    pub(crate) fn put(&self, id: FilesetId, fence: &Fence) -> Result<(), StateError> {
        self.all.write().insert(id, fence.clone());
        state_dir::write(&self.path(id), fence)
    }

    /// For a fence that is void. One that stays on disk is found to be void again.
    pub(crate) fn remove(&self, id: FilesetId, fence: &Fence) {
        let mut all = self.all.write();
        if all.get(&id) == Some(fence) {
            all.remove(&id);
            let _ = fs::remove_file(self.path(id)).and_then(|()| File::open(&self.dir)?.sync_all());
        }
    }
}
