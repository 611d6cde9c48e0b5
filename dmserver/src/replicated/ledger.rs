//! What an update is, and what every location remembers of updates beside the files themselves.
//!
//! These types are stored in the store's log, as `postcard` encodes them: add variants only at the end.

use std::collections::BTreeMap;

use bytes::Bytes;
use celldb::{JobId, ServerId};
use fileset::managed::{Moment, RedoRecord, Restructuring};
use fileset::{FilesetId, ObjectRef};
use hashlink::LinkedHashMap;
use nfs4d::{Party, ServiceId, Tenure};
use replication::{Epoch, Stamp};
use serde::{Deserialize, Serialize};

use super::restructure::Restructure;

/// Of each server. A request is repeated long before its server has made so many more.
const REQUESTS_KEPT: usize = 4096;

pub(super) type Entry = replication::Entry<Payload>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Payload {
    /// With the request, if this completes one of a client.
    Update {
        redo: RedoRecord,
        request: Option<RequestId>,
        born: Option<ObjectRef>,
    },
    Snapshot(FilesetId),
    ForgetSnapshot(FilesetId),
    /// All that are left on the file.
    Tenures(ObjectRef, Tenures),
    Restructure(Box<Restructure>, Moment),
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
    /// That of the newest update of the files.
    pub update_epoch: Epoch,
    pub done: BTreeMap<ServerId, RecentRequests>,
    /// The job of the last restore, promote or demote.
    pub restructured_by: Option<JobId>,
}

type Outcomes = Vec<(u64, Option<ObjectRef>)>;

/// One server's latest requests, with the objects that they made. They are stored newest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Outcomes", into = "Outcomes")]
pub(super) struct RecentRequests(LinkedHashMap<u64, Option<ObjectRef>>);

impl From<Outcomes> for RecentRequests {
    fn from(outcomes: Outcomes) -> Self {
        Self(outcomes.into_iter().rev().collect())
    }
}

impl From<RecentRequests> for Outcomes {
    fn from(requests: RecentRequests) -> Self {
        requests.0.into_iter().rev().collect()
    }
}

impl Payload {
    pub(super) fn changes_store(&self) -> bool {
        !matches!(self, Self::Tenures(..))
    }

    /// The file data of an update, which is stored and sent apart from the rest.
    pub(super) fn data_mut(&mut self) -> Option<&mut Vec<Bytes>> {
        if let Self::Update { redo, .. } = self { Some(&mut redo.data) } else { None }
    }
}

impl replication::Payload for Payload {
    fn size_bytes(&self) -> u64 {
        const LOCK_BYTES: usize = 24;
        let bytes = |title: &Title| {
            let locks = title.tenure.as_ref().map_or(0, |it| it.locks.len());
            (4 + locks) * LOCK_BYTES + title.party.as_ref().map_or(0, |it| it.name.len())
        };
        (match self {
            Self::Update { redo, .. } => {
                redo.data.iter().chain([&redo.edits]).map(Bytes::len).sum()
            }
            Self::Tenures(_, tenures) => tenures.iter().map(bytes).sum(),
            Self::Snapshot(_) | Self::ForgetSnapshot(_) | Self::Restructure(..) => 0,
        }) as u64
    }
}

impl Ledger {
    pub(super) fn enter(&mut self, entry: &Entry) {
        match entry.payload() {
            Some(Payload::Update { request, born, .. }) => {
                self.update_epoch = self.update_epoch.max(entry.stamp.epoch);
                if let Some(RequestId { origin, number, alias }) = *request {
                    let RecentRequests(done) = self.done.entry(origin).or_default();
                    for number in alias.into_iter().chain([number]) {
                        done.insert(number, *born);
                        if done.len() > REQUESTS_KEPT {
                            done.pop_front();
                        }
                    }
                }
            }
            Some(&Payload::Snapshot(id)) => self.snapshots.push((id, entry.origin, entry.stamp)),
            Some(Payload::ForgetSnapshot(id)) => self.snapshots.retain(|it| it.0 != *id),
            Some(Payload::Tenures(file, none)) if none.is_empty() => _ = self.tenures.remove(file),
            Some(Payload::Tenures(file, all)) => _ = self.tenures.insert(*file, all.clone()),
            Some(Payload::Restructure(request, _)) => {
                self.restructured_by = Some(request.job);
                request.moved_tenures.iter().for_each(|file| _ = self.tenures.remove(file));
                if let Restructuring::Restore { .. } = request.change {
                    self.tenures.clear();
                }
            }
            None => {}
        }
    }

    /// `None` unless the request has had its effect. Then gives the object that it made, if any.
    pub(super) fn outcome_of(&self, request: RequestId) -> Option<Option<ObjectRef>> {
        self.done.get(&request.origin)?.0.get(&request.number).copied()
    }
}
