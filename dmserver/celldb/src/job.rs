//! Jobs: the record of a change while servers work on it, and for a while afterwards.
//!
//! A job alternates between the leader, which decides the next step, and one server, which carries
//! it out. Every step can be repeated, so a crash on either side only delays the job.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use fileset::{FilesetId, ObjectRef};
use names::{CellPath, Label};
use serde::{Deserialize, Serialize};

use crate::{
    Authority, Capture, Change, Creation, Directory, Join, Move, Place, Route, ServerId, Snapshot,
    Spread, Traffic, UnixTime,
};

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
    /// When a step last reported, or it was cancelled.
    #[serde(default)]
    pub advanced: UnixTime,
    pub done: Vec<(Step, Outcome)>,
    /// The first is under way. After a verdict they tidy up, and cannot be cancelled.
    pub pending: Vec<Step>,
    pub verdict: Option<Verdict>,
    /// `job cutover` has been given.
    #[serde(default)]
    pub is_cut_over: bool,
    /// Why the policy has started it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Job {
    /// An id for what the job creates, the same each time that it is planned.
    pub fn new_id(&self) -> FilesetId {
        FilesetId::derive(&[b"job", &self.id.0.to_be_bytes(), &self.request.0])
    }

    /// Its writes are made, and it waits for a new location. It can still be cancelled.
    pub fn is_joining(&self) -> bool {
        matches!(self.pending.first(), Some(Step { action: Action::Join(_), .. }))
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

impl Step {
    /// What to do if the job comes to nothing. It is harmless if the step never happened.
    pub fn undo(&self) -> Vec<Self> {
        let own = |action| Self { server: self.server, action };
        let discard = |id, server| Self { server, action: Action::Discard(id) };
        match &self.action {
            Action::Create { id, .. } | Action::Fork { id, .. } => vec![own(Action::Destroy(*id))],
            Action::Snapshot { id, .. } | Action::Compare { snapshot: id, .. } => {
                vec![own(Action::DestroySnapshot(*id))]
            }
            Action::Move(it) => {
                vec![own(Action::Settle(it.fileset)), discard(it.fileset, it.route.to.server)]
            }
            Action::Capture(it) => {
                let first = it.first.iter().map(|first| discard(it.replica, first.server));
                std::iter::once(own(Action::DestroySnapshot(it.release))).chain(first).collect()
            }
            Action::Spread(it) => {
                Vec::from_iter(it.to.iter().map(|to| discard(it.replica, to.server)))
            }
            _ => Vec::new(),
        }
    }

    /// Whether the server has a part in it.
    pub fn involves(&self, server: ServerId) -> bool {
        let to = match &self.action {
            Action::Move(it) => Some(&it.route.to),
            Action::Capture(Capture { first: to, .. }) | Action::Spread(Spread { to, .. }) => {
                to.as_ref()
            }
            _ => None,
        };
        self.server == server || to.is_some_and(|to| to.server == server)
    }

    /// Whether it makes or removes that server's copy of the fileset.
    pub fn touches_copy(&self, id: FilesetId, server: ServerId) -> bool {
        match &self.action {
            Action::Discard(own)
            | Action::Withdraw(own)
            | Action::Join(Join { fileset: own, .. }) => (*own, self.server) == (id, server),
            Action::Spread(Spread { replica, to: Some(to), .. }) => {
                (*replica, to.server) == (id, server)
            }
            _ => false,
        }
    }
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
        /// The snapshot whose directories the new ones are to be protected like.
        #[serde(default)]
        like: Option<FilesetId>,
    },
    /// Fails unless a managed fileset can be opened, so that a step which cannot be undone is not begun in vain.
    Probe(FilesetId),
    /// Has clients return their delegations, before their handles go stale.
    Recall(FilesetId),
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
    /// Keeps what a restore is about to replace. If this fails, the restore is not made.
    SnapshotBeforeRestore {
        fileset: FilesetId,
        snapshot: Snapshot,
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
    /// Finds out whether a fileset fits on another server, or is in a pool that the two share.
    Assess {
        fileset: FilesetId,
        to: ServerId,
        pool: Option<Label>,
    },
    Move(Move),
    /// Clears up after a move at the server that has the fileset, whether it came or stayed.
    Settle(FilesetId),
    /// Frees a copy of a fileset, unless it is a location.
    Discard(FilesetId),
    Capture(Capture),
    /// Finds a location of a replica to copy from, and checks that the pool has room.
    Seek {
        replica: FilesetId,
        pool: Label,
    },
    Spread(Spread),
    Join(Join),
    /// Takes a snapshot of a replicated fileset for a moment, and sees that all locations have the same.
    Compare {
        fileset: FilesetId,
        snapshot: FilesetId,
    },
    /// Passes the clients of a former location on to another.
    Withdraw(FilesetId),
    /// Has everything moved off the server, and waits for its clients to leave.
    Drain {
        to: Option<ServerId>,
        limit_bytes_per_second: Option<u64>,
    },
    /// Fails unless the server could hold a service address, and if it is new, no machine has it.
    CheckAddress {
        address: IpAddr,
        is_new: bool,
    },
    /// Waits until the server answers at a service address that has been given to it.
    AwaitAddress(IpAddr),
    /// Waits until the server admits only those whom the job's writes allow.
    Enforce,
    /// Takes the server out of Raft. The leader does this, since the server may be gone.
    Leave,
}

impl Action {
    /// Whether other jobs must leave the fileset alone until this is done.
    pub fn excludes_others_from(&self, id: FilesetId) -> bool {
        match self {
            Self::Restore { fileset, .. } => *fileset == id,
            Self::Split { parent, child, .. } => [*parent, *child].contains(&id),
            Self::Merge { child, place, .. } => *child == id || place.within == Some(id),
            Self::Assess { fileset, .. }
            | Self::Move(Move { fileset, .. })
            | Self::Settle(fileset) => *fileset == id,
            _ => false,
        }
    }

    /// Whether it is part of a new release of the replica.
    pub fn releases(&self, id: FilesetId) -> bool {
        matches!(self, Self::Capture(Capture { replica, .. }) | Self::Spread(Spread { replica, to: None, .. }) if *replica == id)
    }

    /// Whether it may take hours.
    pub fn is_long(&self) -> bool {
        matches!(
            self,
            Self::Move(_)
                | Self::Capture(_)
                | Self::Spread(_)
                | Self::Join(_)
                | Self::Withdraw(_)
                | Self::Drain { .. }
        )
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InspectExport(path) => write!(f, "check {path:?}"),
            Self::PreparePool(path) => write!(f, "prepare {path:?}"),
            Self::Probe(_) => write!(f, "open the fileset"),
            Self::Recall(_) => write!(f, "recall delegations"),
            Self::MakeWay { path, .. } | Self::MakeParents { path, .. } => {
                write!(f, "make way for a junction at {path}")
            }
            Self::ReleasePool(pool) => write!(f, "let go of the pool {pool}"),
            Self::Create { .. } => write!(f, "create the fileset"),
            Self::Configure(_) => write!(f, "apply the settings"),
            Self::Destroy(_) | Self::DestroySnapshot(_) | Self::Discard(_) => {
                write!(f, "free the space")
            }
            Self::Snapshot { .. } => write!(f, "take the snapshot"),
            Self::Fork { .. } => write!(f, "make the fork"),
            Self::SnapshotBeforeRestore { .. } => write!(f, "keep the present state"),
            Self::Restore { .. } => write!(f, "restore the snapshot"),
            Self::InspectSubtree { path, .. } => write!(f, "look for hard links out of {path}"),
            Self::Split { .. } => write!(f, "divide the fileset"),
            Self::Merge { .. } => write!(f, "merge the filesets"),
            Self::Check(_) => write!(f, "read and verify everything"),
            Self::Assess { .. } => write!(f, "see whether the destination has room"),
            Self::Move(_) => write!(f, "copy the fileset and hand it over"),
            Self::Settle(_) => write!(f, "clear up after the move"),
            Self::Capture(_) | Self::Spread(_) => write!(f, "copy the release"),
            Self::Seek { .. } => write!(f, "find a location to copy"),
            Self::Join(_) => write!(f, "copy the fileset and come into its view"),
            Self::Compare { .. } => write!(f, "compare the locations"),
            Self::Withdraw(_) => write!(f, "pass its clients on"),
            Self::Drain { .. } => write!(f, "move everything off"),
            Self::CheckAddress { address, .. } => write!(f, "see whether it can hold {address}"),
            Self::AwaitAddress(address) => write!(f, "take up {address}"),
            Self::Enforce => write!(f, "put the change into force"),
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
    Route(Route),
    Origin { server: ServerId, release: FilesetId },
    Copied { reached: Vec<ServerId>, traffic: Traffic },
    Failed(String),
}

impl Outcome {
    /// The servers that have been given a copy.
    pub fn reached(&self) -> &[ServerId] {
        match self {
            Self::Copied { reached, .. } => reached,
            _ => &[],
        }
    }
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
