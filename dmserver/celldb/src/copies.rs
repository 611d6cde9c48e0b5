//! What the database says of a read/write fileset that is on several servers.

use fileset::FilesetId;
use replication::View;
use serde::{Deserialize, Serialize};

use crate::{Fileset, JobId, Location, ServerId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Copies {
    pub view: View,
    /// The job that made the first view. A fileset that is replicated anew starts from epoch 1 again.
    pub founded: JobId,
}

/// Waits for a new location to be copied, and to come into the view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Join {
    pub fileset: FilesetId,
    pub limit_bytes_per_second: Option<u64>,
    /// The location that goes once this one has come.
    pub replaces: Option<ServerId>,
}

impl Fileset {
    pub fn witness(&self) -> Option<ServerId> {
        self.copies.as_ref()?.view.witness
    }

    /// As [`Fileset::copy_on`], but `None` while a location's first copy is still being made.
    pub fn served_copy_on(&self, server: ServerId) -> Option<&Location> {
        let is_new =
            |view: &View| view.locations.contains(&server) && !view.voters.contains(&server);
        self.copy_on(server).filter(|_| !self.copies.as_ref().is_some_and(|it| is_new(&it.view)))
    }
}
