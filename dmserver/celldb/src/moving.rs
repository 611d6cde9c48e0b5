//! What the database says of copies and moves.

use std::str::FromStr;

use fileset::managed::Offer;
use fileset::{FilesetId, ObjectRef};
use names::{Label, TextError};
use serde::{Deserialize, Serialize};

use crate::{JobId, ServerId, UnixTime};

/// What a server does for a client that comes to a fileset which it does not hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Redirect {
    #[default]
    Refer,
    Forward,
}

impl FromStr for Redirect {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        match text {
            "refer" => Ok(Self::Refer),
            "forward" => Ok(Self::Forward),
            _ => Err(TextError::new(text, "a way to redirect", "write refer or forward")),
        }
    }
}

/// What makes a fileset a read-only copy of another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    /// It may since have been destroyed.
    pub of: FilesetId,
    pub release: Release,
    /// The release before, whose snapshot the source may still have.
    pub previous: Option<FilesetId>,
    /// Filesets that have been promoted out of the source since the last release. The next one
    /// gives each a replica, which is mounted in this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub promoted: Vec<FilesetId>,
    /// It is also released whenever the replica that it is mounted in is.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_nested: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    /// Also the id of its snapshot in a managed source.
    pub id: FilesetId,
    /// Counts from 1.
    pub number: u64,
    pub taken: UnixTime,
}

/// The directory of an in-place fileset that another was, before that one was migrated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Carving {
    pub from: FilesetId,
    pub root: ObjectRef,
}

/// What an administrator may say of a copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyOptions {
    /// At the destination. By default the one with the name of the source's, or else `default`.
    pub pool: Option<Label>,
    pub limit_bytes_per_second: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Migration {
    pub name: Label,
    pub to: Label,
    /// Needed only where there are several locations.
    pub from: Option<Label>,
    pub options: CopyOptions,
    /// Do not hand over before `job cutover`.
    pub hold: bool,
}

/// A pool of a server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Destination {
    pub server: ServerId,
    pub pool: Label,
}

/// How a fileset will get to where it is going.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub to: Destination,
    /// Set if the two servers share the pool.
    pub offer: Option<Offer>,
    /// About how much there is to copy.
    pub bytes: u64,
}

/// Copies a fileset while it is in use, and gives it away.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub fileset: FilesetId,
    pub route: Route,
    pub limit_bytes_per_second: Option<u64>,
    pub hold: bool,
}

/// Copies one point in time of a replica's source to one of its locations.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capture {
    pub source: FilesetId,
    pub replica: FilesetId,
    pub release: FilesetId,
    /// For a replica that has no location yet.
    pub first: Option<Destination>,
    pub limit_bytes_per_second: Option<u64>,
}

/// Copies a release from one of a replica's locations.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spread {
    pub replica: FilesetId,
    pub release: FilesetId,
    /// `None` for a new release, which goes to all the other locations that answer.
    pub to: Option<Destination>,
    pub limit_bytes_per_second: Option<u64>,
}

/// How much a step has copied. It is also part of a job's JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    /// Of files' contents.
    pub data_bytes: u64,
    /// Between the servers, in both directions, after deltas and compression.
    pub wire_bytes: u64,
}

impl std::iter::Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, one| Self {
            data_bytes: sum.data_bytes + one.data_bytes,
            wire_bytes: sum.wire_bytes + one.wire_bytes,
        })
    }
}

impl crate::Database {
    /// The jobs that still have something to do, with each thing.
    pub fn pending_steps(&self) -> impl Iterator<Item = (&crate::Job, &crate::Step)> {
        self.jobs.values().flat_map(|job| job.pending.iter().map(move |step| (job, step)))
    }

    /// The jobs that are copying a new release of the replica, or have yet to record one.
    pub fn jobs_releasing(&self, replica: FilesetId) -> impl Iterator<Item = &crate::Job> {
        self.jobs.values().filter(move |job| {
            let done = job.done.iter().map(|(step, _)| step);
            job.verdict.is_none() && done.chain(&job.pending).any(|it| it.action.releases(replica))
        })
    }

    /// Whether the server is being emptied.
    pub fn is_draining(&self, server: ServerId) -> bool {
        let drains = |step: &crate::Step| matches!(step.action, crate::Action::Drain { .. });
        self.pending_steps().any(|(_, step)| step.server == server && drains(step))
    }

    pub fn replicas_of(
        &self,
        source: FilesetId,
    ) -> impl Iterator<Item = (&crate::Fileset, &Replica)> {
        let all = self.filesets.values().filter_map(|it| Some((it, it.replica.as_ref()?)));
        all.filter(move |(_, replica)| replica.of == source)
    }

    /// Whether a job may still end by giving a fileset to another server. A copy of the database that
    /// is older than the job cannot rule that out.
    pub fn may_yet_move(&self, id: JobId) -> bool {
        let is_unheard_of = self.jobs.last().is_none_or(|(last, _)| *last < id);
        is_unheard_of || self.jobs.get(&id).is_some_and(|job| job.verdict.is_none())
    }
}
