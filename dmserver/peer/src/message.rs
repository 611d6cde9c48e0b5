//! What travels in a call.
//!
//! The arguments are one XDR opaque that holds the message as JSON. The results are one that holds
//! `{"Ok": reply}` or `{"Err": refusal}`. Either may be followed by a second opaque, the payload.
//! The RPC version number is the version of all messages.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// From the range that RFC 5531 leaves to local use.
pub(crate) const PROGRAM: u32 = 0x2067_6c6d;
pub(crate) const VERSION: u32 = 1;
/// A whole database travels in one message, as a Raft snapshot.
pub(crate) const MESSAGE_BYTES: usize = 64 << 20;

pub trait Message: Serialize + DeserializeOwned {
    /// Unique among all messages, and never used again for another.
    const PROCEDURE: u32;
    /// Clients wait for it, so [`Link::give_up`](crate::Link::give_up) ends it.
    const IS_URGENT: bool = false;
    type Reply: Serialize + DeserializeOwned;
}

pub(crate) fn pack(body: Vec<u8>, payload: &Bytes) -> xdr_codec::Encoder {
    let mut out = xdr_codec::Encoder::new();
    out.put(&Bytes::from(body));
    if !payload.is_empty() {
        out.put(payload);
    }
    out
}

/// The JSON and the payload.
pub(crate) fn unpack(packed: Bytes) -> Result<(Bytes, Bytes), xdr_codec::Error> {
    let mut input = xdr_codec::Decoder::new(packed);
    Ok((input.get()?, if input.is_empty() { Bytes::new() } else { input.get()? }))
}

/// Bytes in a message, as base64.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blob(pub Vec<u8>);

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        STANDARD
            .decode(String::deserialize(deserializer)?)
            .map(Self)
            .map_err(serde::de::Error::custom)
    }
}

/// Why a call was not carried out. The texts are for an operator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    /// Asking again would not help.
    #[error("{0}")]
    Refused(String),
    /// It may work later, or at another server.
    #[error("{0}")]
    Unavailable(String),
    /// The caller is a server that the cell has removed.
    #[error("this server has been removed from the cell")]
    Removed,
}

/// A call that has arrived.
pub struct Incoming {
    pub procedure: u32,
    pub payload: Bytes,
    pub(crate) body: Bytes,
}

pub struct Reply {
    pub(crate) body: Vec<u8>,
    pub(crate) payload: Bytes,
}

impl Reply {
    pub(crate) fn new<T: Serialize>(result: &Result<T, Refusal>) -> Self {
        match serde_json::to_vec(result) {
            Ok(body) => Self { body, payload: Bytes::new() },
            Err(cause) => Refusal::Refused(cause.to_string()).into(),
        }
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::new::<()>(&Err(refusal))
    }
}

impl Incoming {
    pub fn answer<M: Message>(&self, handle: impl FnOnce(M) -> Result<M::Reply, Refusal>) -> Reply {
        debug_assert_eq!(self.procedure, M::PROCEDURE);
        let unreadable = |cause| {
            Refusal::Refused(format!(
                "the server cannot read the request, and may be older than the sender: {cause}"
            ))
        };
        Reply::new(&serde_json::from_slice(&self.body).map_err(unreadable).and_then(handle))
    }

    /// For a message whose substance is in its payload, and whose answer is too.
    pub fn answer_payload<M: Message<Reply = ()>>(
        &self,
        handle: impl FnOnce(M, Bytes) -> Result<Bytes, Refusal>,
    ) -> Reply {
        let mut payload = Bytes::new();
        let reply =
            self.answer(|message| handle(message, self.payload.clone()).map(|it| payload = it));
        Reply { payload, ..reply }
    }

    pub fn unknown(&self) -> Reply {
        Refusal::Refused(format!(
            "the server does not accept request {} from this sender",
            self.procedure
        ))
        .into()
    }
}
