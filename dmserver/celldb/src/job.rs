//! Jobs: the record of a change while servers work on it, and for a while afterwards.
//!
//! A job alternates between the leader, which decides the next step, and one server, which carries
//! it out. Every step can be repeated, so a crash on either side only delays the job.

use std::fmt;
use std::path::PathBuf;

use fileset::{FilesetId, ObjectRef};
use names::{CellPath, Label};
use serde::{Deserialize, Serialize};

use crate::{Authority, Change, Creation, Directory, Place, ServerId, UnixTime};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct JobId(pub u64);

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Chosen at random by whoever asks, so that asking again after a lost reply finds the same job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId(#[serde(with = "hex")] pub [u8; 16]);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    pub id: JobId,
    pub request: RequestId,
    pub change: Change,
    /// An administrator's name, or a server's.
    pub by: String,
    pub authority: Authority,
    pub started: UnixTime,
    pub done: Vec<(Step, Outcome)>,
    /// The first is under way. After a verdict they tidy up, and cannot be cancelled.
    pub pending: Vec<Step>,
    pub verdict: Option<Verdict>,
}

impl Job {
    /// An id for what the job creates, the same each time that it is planned.
    pub fn new_id(&self) -> FilesetId {
        FilesetId::derive(&[b"job", &self.id.0.to_be_bytes(), &self.request.0])
    }

    pub fn is_finished(&self) -> bool {
        self.verdict.is_some() && self.pending.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Done,
    Failed(String),
    Cancelled,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub server: ServerId,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Finds out whether a directory can be served in place.
    InspectExport(PathBuf),
    /// Makes a directory if need be, and finds out whether it can be a pool.
    PreparePool(PathBuf),
    /// Makes the missing parents of a junction, and checks that it would hide nothing.
    MakeWay {
        fileset: FilesetId,
        path: CellPath,
    },
    /// As `MakeWay`, for a junction that is there already and may hide what it likes.
    MakeParents {
        fileset: FilesetId,
        path: CellPath,
    },
    /// Fails unless a managed fileset can be opened, so that a step which cannot be undone is not begun in vain.
    Probe(FilesetId),
    /// Refuses if the pool holds anything.
    ReleasePool(Label),
    Create {
        id: FilesetId,
        creation: Creation,
    },
    /// Gives a managed fileset the quota and placement rules that the database has for it.
    Configure(FilesetId),
    Destroy(FilesetId),
    Snapshot {
        fileset: FilesetId,
        id: FilesetId,
    },
    DestroySnapshot(FilesetId),
    Fork {
        snapshot: FilesetId,
        id: FilesetId,
    },
    Restore {
        fileset: FilesetId,
        snapshot: FilesetId,
    },
    /// Finds a directory, and checks that no hard link crosses its boundary.
    InspectSubtree {
        fileset: FilesetId,
        path: CellPath,
    },
    /// Moves a directory of a managed fileset into a fileset of its own.
    Split {
        parent: FilesetId,
        root: ObjectRef,
        child: FilesetId,
    },
    /// Makes a fileset a directory at its junction's place, unless files are open in it.
    Merge {
        child: FilesetId,
        place: Place,
        force: bool,
    },
    /// One managed fileset, or all on the server.
    Check(Option<FilesetId>),
    /// Takes the server out of Raft. The leader does this, since the server may be gone.
    Leave,
}

impl Action {
    /// What to do if the job comes to nothing. It is harmless if the action never happened.
    pub fn undo(&self) -> Option<Self> {
        match *self {
            Self::Create { id, .. } | Self::Fork { id, .. } => Some(Self::Destroy(id)),
            Self::Snapshot { id, .. } => Some(Self::DestroySnapshot(id)),
            _ => None,
        }
    }

    /// Whether other jobs must leave the fileset alone until this is done.
    pub fn excludes_others_from(&self, id: FilesetId) -> bool {
        match self {
            Self::Restore { fileset, .. } => *fileset == id,
            Self::Split { parent, child, .. } => [*parent, *child].contains(&id),
            Self::Merge { child, place, .. } => *child == id || place.within == Some(id),
            _ => false,
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InspectExport(path) => write!(f, "check {path:?}"),
            Self::PreparePool(path) => write!(f, "prepare {path:?}"),
            Self::Probe(_) => write!(f, "open the fileset"),
            Self::MakeWay { path, .. } | Self::MakeParents { path, .. } => {
                write!(f, "make way for a junction at {path}")
            }
            Self::ReleasePool(pool) => write!(f, "let go of the pool {pool}"),
            Self::Create { .. } => write!(f, "create the fileset"),
            Self::Configure(_) => write!(f, "apply the settings"),
            Self::Destroy(_) | Self::DestroySnapshot(_) => write!(f, "free the space"),
            Self::Snapshot { .. } => write!(f, "take the snapshot"),
            Self::Fork { .. } => write!(f, "make the fork"),
            Self::Restore { .. } => write!(f, "restore the snapshot"),
            Self::InspectSubtree { path, .. } => write!(f, "look for hard links out of {path}"),
            Self::Split { .. } => write!(f, "divide the fileset"),
            Self::Merge { .. } => write!(f, "merge the filesets"),
            Self::Check(_) => write!(f, "read and verify everything"),
            Self::Leave => write!(f, "stop voting"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done,
    Directory(Directory),
    Object(ObjectRef),
    Problems(Vec<Problem>),
    Failed(String),
}

/// Something that `check` found. It is also part of that command's JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// `NAME` or `NAME@SNAP`.
    pub fileset: String,
    /// Of the damaged file, from the fileset's root.
    pub paths: Vec<String>,
    pub message: String,
}
