//! What the locations of replicated filesets ask of each other.
//!
//! All of it travels in one peer procedure, as `postcard`: JSON would cost too much for each update.

use std::time::Duration;

use bytes::Bytes;
use celldb::{JobId, ServerId};
use fileset::{FilesetId, ObjectRef};
use peer::{CallError, Incoming, Refusal, Reply};
use replication::{Epoch, Message};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::appoint::LastState;
use super::call::{Call, Sender};
use super::compare::Fingerprints;
use super::donor::Delivery;
use super::ledger::{Payload, Snapshots};
use super::request::Attempt;
use super::{Group, Hub};

/// Of the payloads.
const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
struct Envelope {
    version: u32,
    from: ServerId,
    kind: u8,
}

impl peer::Message for Envelope {
    const PROCEDURE: u32 = 10;
    type Reply = ();
}

pub(super) trait Question: Serialize + DeserializeOwned {
    const KIND: u8;
    type Answer: Serialize + DeserializeOwned;
}

macro_rules! questions {
    ($($kind:literal: $question:ty => $answer:ty,)*) => {
        $(impl Question for $question {
            const KIND: u8 = $kind;
            type Answer = $answer;
        })*

        #[cfg(any(fuzzing, clippy))]
        pub(crate) fn list_messages(catalog: &mut impl crate::fuzzing::Catalog) {
            catalog.json::<Envelope>();
            $(catalog.postcard::<$question>();)*
            $(catalog.postcard::<$answer>();)*
        }
    };
}

questions! {
    1: Replicate => (),
    2: About<Forwarded> => Attempt,
    3: About<Fetch> => Delivery,
    4: About<Fill> => Bytes,
    5: About<SlowDown> => (),
    6: About<WhichAreOpen> => Vec<ObjectRef>,
    7: About<HowOpen> => Option<u32>,
    9: About<GetFingerprints> => Fingerprints,
    10: About<GetLastState> => Option<LastState>,
    11: About<GetSize> => Result<u64, String>,
    12: About<Reject> => Result<(), String>,
}

pub(super) type Bundle = Vec<(FilesetId, JobId, Message<Payload>)>;

#[derive(Serialize, Deserialize)]
pub(super) struct Replicate(pub Bundle);

/// A question for one fileset's group.
#[derive(Serialize, Deserialize)]
pub(super) struct About<Q>(FilesetId, JobId, Q);

#[derive(Serialize, Deserialize)]
pub(super) struct Forwarded(pub Call, pub Sender, pub Epoch);

/// Asks for a copy by delta, or how the one with that token is going.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Fetch {
    pub token: u64,
    pub snapshots: Snapshots,
    pub limit_bytes_per_second: Option<u64>,
}

/// A message of the transfer engine, for the copy with that token.
#[derive(Serialize, Deserialize)]
pub(super) struct Fill(pub u64, pub Bytes);

/// For a few seconds, writers are to keep to so many bytes a second.
#[derive(Serialize, Deserialize)]
pub(super) struct SlowDown(pub u64);

#[derive(Serialize, Deserialize)]
pub(super) struct WhichAreOpen(pub Vec<ObjectRef>);

#[derive(Serialize, Deserialize)]
pub(super) struct HowOpen(pub ObjectRef);

/// Of snapshots, oldest first.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct GetFingerprints {
    pub snapshots: Vec<FilesetId>,
    /// They are to be worked out at the pace of the scrub.
    pub is_background: bool,
}

/// Of the location's last consistent state, if it has one.
#[derive(Serialize, Deserialize)]
pub(super) struct GetLastState;

/// The room that a copy of the location needs.
#[derive(Serialize, Deserialize)]
pub(super) struct GetSize;

/// In that epoch, the location was found to differ from the majority.
#[derive(Serialize, Deserialize)]
pub(super) struct Reject(pub Epoch);

fn encode(value: &impl Serialize) -> Result<Bytes, Refusal> {
    let mut bytes = Vec::new();
    postcard::to_io(value, &mut bytes).map_err(|cause| Refusal::Refused(cause.to_string()))?;
    Ok(bytes.into())
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Refusal> {
    postcard::from_bytes(bytes).map_err(|_| unreadable())
}

fn unreadable() -> Refusal {
    Refusal::Refused("the message cannot be read; run the same version on all servers".into())
}

impl Group {
    pub(super) fn ask<Q>(
        &self,
        to: ServerId,
        question: Q,
        timeout: Duration,
    ) -> Result<<About<Q> as Question>::Answer, CallError>
    where
        About<Q>: Question,
    {
        self.hub.ask(to, &About(self.id, self.founded, question), timeout)
    }
}

impl Hub {
    pub(super) fn ask<Q: Question>(
        &self,
        to: ServerId,
        question: &Q,
        timeout: Duration,
    ) -> Result<Q::Answer, CallError> {
        let envelope = Envelope { version: VERSION, from: self.member.id, kind: Q::KIND };
        let ((), answer) = self.member.call_with(to, &envelope, &encode(question)?, timeout)?;
        decode(&answer).map_err(|cause| {
            CallError::Lost(self.member.database().server_name(to), cause.to_string())
        })
    }

    /// `None` if the call is of another kind.
    pub(crate) fn answer(&self, call: &Incoming) -> Option<Reply> {
        let answer = |envelope: Envelope, bytes: Bytes| match envelope.version {
            VERSION => self.dispatch(envelope.from, envelope.kind, &bytes),
            _ => Err(unreadable()),
        };
        (call.procedure == <Envelope as peer::Message>::PROCEDURE)
            .then(|| call.answer_payload(answer))
    }

    fn dispatch(&self, from: ServerId, kind: u8, bytes: &[u8]) -> Result<Bytes, Refusal> {
        match kind {
            Replicate::KIND => {
                self.deliver(from, decode::<Replicate>(bytes)?.0);
                encode(&())
            }
            About::<Forwarded>::KIND => self.put(bytes, |it, Forwarded(call, sender, epoch)| {
                Ok(it.serve_peer(&call, sender, epoch))
            }),
            About::<Fetch>::KIND => self.put(bytes, |it, fetch: Fetch| Ok(it.donate(from, fetch))),
            About::<Fill>::KIND => {
                self.put(bytes, |it, Fill(token, message)| it.fill(token, message))
            }
            About::<SlowDown>::KIND => self.put(bytes, |it, SlowDown(rate)| {
                it.donating.slow_down(rate);
                Ok(())
            }),
            About::<WhichAreOpen>::KIND => {
                self.put(bytes, |it, WhichAreOpen(files)| Ok(it.open_among(files)))
            }
            About::<HowOpen>::KIND => self.put(bytes, |it, HowOpen(file)| Ok(it.access_to(file))),
            About::<GetFingerprints>::KIND => {
                self.put(bytes, |it, wanted: GetFingerprints| Ok(it.fingerprints(&wanted)))
            }
            About::<GetLastState>::KIND => self.put(bytes, |it, GetLastState| it.last_state()),
            About::<GetSize>::KIND => self.put(bytes, |it, GetSize| Ok(it.size_bytes())),
            About::<Reject>::KIND => self.put(bytes, |it, Reject(epoch)| Ok(it.reject_in(epoch))),
            _ => Err(unreadable()),
        }
    }

    fn founded(&self, id: FilesetId, founded: JobId) -> Option<std::sync::Arc<Group>> {
        self.group(id).filter(|group| group.founded == founded)
    }

    /// Those without entries go first, since they wait for no disk.
    fn deliver(&self, from: ServerId, mut bundle: Bundle) {
        bundle.sort_by_key(|(.., message)| !message.entries.is_empty());
        for (id, founded, message) in bundle {
            if let Some(group) = self.founded(id, founded) {
                group.receive(from, message);
            }
        }
    }

    fn put<Q>(
        &self,
        bytes: &[u8],
        answer: impl FnOnce(&Group, Q) -> Result<<About<Q> as Question>::Answer, Refusal>,
    ) -> Result<Bytes, Refusal>
    where
        About<Q>: Question,
    {
        let About(id, founded, question) = decode::<About<Q>>(bytes)?;
        let absent = || Refusal::Unavailable("it is not a location of the fileset".into());
        encode(&answer(&*self.founded(id, founded).ok_or_else(absent)?, question)?)
    }
}
