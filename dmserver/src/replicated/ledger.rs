//! What an update is, and what every location remembers of updates beside the files themselves.
//!
//! These types are stored in journals, as `postcard` encodes them: add variants only at the end.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use celldb::ServerId;
use fileset::{FilesetId, ObjectRef};
use nfs4d::{Party, ServiceId, Tenure};
use replication::{Body, Epoch, Stamp};
use serde::{Deserialize, Serialize};

/// Of each server. A request is repeated long before its server has made so many more.
const REQUESTS_KEPT: usize = 4096;

pub(super) type Entry = replication::Entry<Payload>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Payload {
    /// With the request, if this completes one of a client.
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
    /// Another by which it may be asked about.
    pub alias: Option<u64>,
}

impl RequestId {
    /// The id of one store call that overwrites, among those that this request makes. These count as
    /// requests of another server, so that a flood of them does not push the rest out of the ledger.
    pub(super) fn of_overwrite(self, call_digest: u64) -> Self {
        Self {
            origin: ServerId(self.origin.0 ^ 1),
            number: self.number ^ call_digest,
            alias: self.alias.map(|alias| alias ^ call_digest),
        }
    }

    /// A service address counts as a server of its own. No real one's id has the top bit.
    pub(super) fn of_tickets(service: ServiceId, [number, other]: [u64; 2]) -> Self {
        Self {
            origin: ServerId(service.0 | 1 << 63),
            number,
            alias: (other != number).then_some(other),
        }
    }
}

pub(super) type Tenures = Vec<Title>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Title {
    /// The one that has the opens.
    pub server: ServerId,
    /// `None` for all the clients of that server's own addresses.
    pub party: Option<Party>,
    /// Grows with each of its server's requests, so that one which comes late changes nothing.
    pub version: u64,
    /// `None` if it has been lost, and its server has yet to act on that.
    pub tenure: Option<Tenure>,
}

impl Title {
    /// A party has one title, in whichever server's charge.
    pub(super) fn is_of(&self, server: ServerId, party: Option<&Party>) -> bool {
        match (&self.party, party) {
            (Some(own), Some(other)) => own.is_namesake_of(other),
            (None, None) => self.server == server,
            _ => false,
        }
    }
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
        let bytes = |title: &Title| {
            let locks = title.tenure.as_ref().map_or(0, |it| it.locks.len());
            (4 + locks) * LOCK_BYTES + title.party.as_ref().map_or(0, |it| it.name.len())
        };
        (match self {
            Self::Deed { bytes, .. } => bytes.len(),
            Self::Tenures(_, tenures) => tenures.iter().map(bytes).sum(),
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
                if let Some(RequestId { origin, number, alias }) = *request {
                    let done = self.done.entry(origin).or_default();
                    for number in alias.into_iter().chain([number]) {
                        done.truncate(REQUESTS_KEPT - 1);
                        done.push_front((number, *born));
                    }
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
}
