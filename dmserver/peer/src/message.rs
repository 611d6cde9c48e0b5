//! What travels in a call.
//!
//! The arguments are one XDR opaque that holds the message as JSON. The results are one that holds
//! `{"Ok": reply}` or `{"Err": refusal}`. The RPC version number is the version of all messages.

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
    type Reply: Serialize + DeserializeOwned;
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
    pub(crate) body: Bytes,
}

pub struct Reply(pub(crate) Vec<u8>);

impl Reply {
    pub(crate) fn new<T: Serialize>(result: &Result<T, Refusal>) -> Self {
        serde_json::to_vec(result)
            .map_or_else(|cause| Refusal::Refused(cause.to_string()).into(), Self)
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

    pub fn unknown(&self) -> Reply {
        Refusal::Refused(format!(
            "the server does not accept request {} from this sender",
            self.procedure
        ))
        .into()
    }
}
