//! Jobs: the record of a change while servers work on it, and for a while afterwards.
//!
//! A job alternates between the leader, which decides the next step, and one server, which carries
//! it out. Every step can be repeated, so a crash on either side only delays the job.

use std::fmt;
use std::path::PathBuf;

use fileset::FilesetId;
use names::CellPath;
use serde::{Deserialize, Serialize};

use crate::{Authority, Change, Directory, ServerId, UnixTime};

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

impl RequestId {
    /// An id for what the request creates, the same each time that the job is planned.
    pub fn fileset_id(self) -> FilesetId {
        FilesetId::derive(&[b"request", &self.0])
    }
}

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
    MakeWay { fileset: FilesetId, path: CellPath },
    /// Takes the server out of Raft. The leader does this, since the server may be gone.
    Leave,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InspectExport(path) => write!(f, "check {path:?}"),
            Self::PreparePool(path) => write!(f, "prepare {path:?}"),
            Self::MakeWay { path, .. } => write!(f, "make way for a junction at {path}"),
            Self::Leave => write!(f, "stop voting"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done,
    Directory(Directory),
    Failed(String),
}
