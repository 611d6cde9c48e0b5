//! What an update is, and what every location remembers of updates beside the files themselves.
//!
//! These types are stored in journals, as `postcard` encodes them: add variants only at the end.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use celldb::ServerId;
use fileset::{FilesetId, ObjectRef};
use nfs4d::Tenure;
use replication::{Body, Epoch, Stamp};
use serde::{Deserialize, Serialize};

/// Of each server. A request is repeated long before its server has made so many more.
const REQUESTS_KEPT: usize = 4096;

pub(super) type Entry = replication::Entry<Payload>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Payload {
    /// With the request, if making it twice would give another answer.
    Deed {
        bytes: Bytes,
        request: Option<RequestId>,
        born: Option<ObjectRef>,
    },
    Snapshot(FilesetId),
    ForgetSnapshot(FilesetId),
    /// All that are left on the file.
    Tenures(ObjectRef, Tenures),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RequestId {
    pub origin: ServerId,
    pub number: u64,
}

pub(super) type Tenures = BTreeMap<ServerId, Title>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Title {
    /// Grows with each of its server's requests, so that one which comes late changes nothing.
    pub version: u64,
    /// `None` if it has been lost, and its server has yet to act on that.
    pub tenure: Option<Tenure>,
}

/// The entry that took each snapshot. One that was never agreed may have taken it too.
pub(super) type Snapshots = Vec<(FilesetId, ServerId, Stamp)>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ledger {
    pub tenures: BTreeMap<ObjectRef, Tenures>,
    pub snapshots: Snapshots,
    /// That of the newest deed.
    pub deed_epoch: Epoch,
    /// Each server's latest requests, with the objects that they made.
    done: BTreeMap<ServerId, VecDeque<(u64, Option<ObjectRef>)>>,
}

impl replication::Payload for Payload {
    fn size_bytes(&self) -> u64 {
        const LOCK_BYTES: usize = 24;
        let locks = |title: &Title| 4 + title.tenure.as_ref().map_or(0, |it| it.locks.len());
        (match self {
            Self::Deed { bytes, .. } => bytes.len(),
            Self::Tenures(_, tenures) => tenures.values().map(locks).sum::<usize>() * LOCK_BYTES,
            Self::Snapshot(_) | Self::ForgetSnapshot(_) => 0,
        }) as u64
    }
}

pub(super) fn payload_of(entry: &Entry) -> Option<&Payload> {
    match &entry.body {
        Body::Update { payload, .. } => Some(payload),
        _ => None,
    }
}

impl Ledger {
    pub(super) fn enter(&mut self, entry: &Entry) {
        match payload_of(entry) {
            Some(Payload::Deed { request, born, .. }) => {
                self.deed_epoch = self.deed_epoch.max(entry.stamp.epoch);
                if let Some(RequestId { origin, number }) = *request {
                    let done = self.done.entry(origin).or_default();
                    done.truncate(REQUESTS_KEPT - 1);
                    done.push_front((number, *born));
                }
            }
            Some(&Payload::Snapshot(id)) => self.snapshots.push((id, entry.origin, entry.stamp)),
            Some(Payload::ForgetSnapshot(id)) => self.snapshots.retain(|it| it.0 != *id),
            Some(Payload::Tenures(file, none)) if none.is_empty() => _ = self.tenures.remove(file),
            Some(Payload::Tenures(file, all)) => _ = self.tenures.insert(*file, all.clone()),
            None => {}
        }
    }

    /// `None` unless the request has had its effect. Then gives the object that it made, if any.
    pub(super) fn outcome_of(&self, request: RequestId) -> Option<Option<ObjectRef>> {
        let mut done = self.done.get(&request.origin)?.iter();
        done.find(|(number, _)| *number == request.number).map(|(_, born)| *born)
    }

    pub(super) fn title(&self, file: ObjectRef, server: ServerId) -> Option<&Title> {
        self.tenures.get(&file)?.get(&server)
    }
}
