//! What the database says of a managed fileset, beyond what it says of any.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use fileset::{FilesetId, Name};
use names::{CellPath, Label, Size, SnapshotName, TextError};
use serde::{Deserialize, Serialize};

use crate::{JobId, ServerId, UnixTime};

/// The unlisted directory in a managed fileset's root.
pub fn snapshots_dir() -> Name {
    Name::new(".snapshot").expect("a valid name")
}

/// The name of the snapshot in which a restore keeps what it replaces.
pub fn before_restore(job: JobId) -> Label {
    format!("before-restore-{job}").parse().expect("a valid name")
}

/// All empty for a fileset that is served in place.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Managed {
    pub quota_bytes: Option<u64>,
    pub placement: Vec<Placement>,
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
    /// Oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub kept: Vec<KeptSnapshot>,
    /// Grows whenever a snapshot comes or goes.
    pub snapshots_changed: UnixTime,
    /// Its own. [`Database::schedules_of`](crate::Database::schedules_of) gives those that apply.
    pub schedules: Vec<Schedule>,
    /// It inherits no schedules, even if it has none of its own.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub overrides_schedules: bool,
    /// For each inherited schedule, the start of the last period in which it took a snapshot here.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub inherited_runs: BTreeMap<Label, UnixTime>,
    /// What it was forked from, which may since have been destroyed.
    pub origin: Option<SnapshotName>,
    /// If it was promoted, the fileset at the top of its line of parents.
    pub lineage: Option<FilesetId>,
    /// When it was promoted, if that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub promoted: Option<UnixTime>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: FilesetId,
    pub name: Label,
    pub taken: UnixTime,
    /// The schedule that took it, and will expire it.
    pub schedule: Option<Label>,
    /// Directories that were filesets of their own at the time, and have been demoted since.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lacks: Vec<CellPath>,
}

impl Snapshot {
    pub fn new(id: FilesetId, name: Label, taken: UnixTime) -> Self {
        Self { id, name, taken, schedule: None, lacks: Vec::new() }
    }
}

/// What one location had when the others overruled it. Only that location has the snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptSnapshot {
    pub snapshot: Snapshot,
    pub server: ServerId,
}

impl Managed {
    /// Each snapshot, with the server of one that only a single location has.
    pub fn all_snapshots(&self) -> impl Iterator<Item = (&Snapshot, Option<ServerId>)> {
        let kept = self.kept.iter().map(|it| (&it.snapshot, Some(it.server)));
        self.snapshots.iter().map(|it| (it, None)).chain(kept)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    pub name: Label,
    pub every_seconds: u64,
    pub keep: u32,
    /// The start of the last period in which it took a snapshot.
    pub last: UnixTime,
}

impl Schedule {
    /// The start of the current period, unless the last snapshot was taken in it. Periods count from
    /// 1970. The last one may lie ahead, after a clock has been set back.
    pub fn due(&self, now: UnixTime) -> Option<UnixTime> {
        Some(UnixTime(now.0 - now.0 % self.every_seconds.max(1)))
            .filter(|&start| start != self.last)
    }
}

/// How a new fileset starts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Creation {
    pub pool: Label,
    pub quota_bytes: Option<u64>,
    /// Of its root directory.
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
}

/// Sends some files' data to a pool. Written `>SIZE:POOL` or `PATTERN:POOL`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    pub files: Files,
    pub pool: Label,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Files {
    LargerThan(Size),
    Named(String),
}

impl FromStr for Placement {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let parts = text
            .rsplit_once(':')
            .filter(|(files, _)| Name::new(files).is_ok() && !files.contains(char::is_control));
        let (files, pool) = parts.ok_or_else(|| {
            TextError::new(text, "a placement rule", "write '>SIZE:POOL' or 'PATTERN:POOL'")
        })?;
        let files = match files.strip_prefix('>') {
            Some(size) => Files::LargerThan(size.parse()?),
            None => Files::Named(files.into()),
        };
        Ok(Self { files, pool: pool.parse()? })
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.files {
            Files::Named(pattern) => write!(f, "{pattern}:{}", self.pool),
            Files::LargerThan(Size(bytes)) => {
                let power = (bytes.trailing_zeros() / 10).min(5);
                write!(
                    f,
                    ">{}{}:{}",
                    bytes >> (10 * power),
                    ["", "K", "M", "G", "T", "P"][power as usize],
                    self.pool
                )
            }
        }
    }
}

names::serde_as_text!(Placement);
