//! What the threads that serve clients ask, and what they are told.

use serde::{Deserialize, Serialize};

use crate::{Epoch, Key, ServerId, Stamp};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Intent {
    Read(Vec<Key>),
    /// Must name every existing object that the update changes, or whose state decides it.
    Write(Vec<Key>),
    /// Is done when every acknowledged update of the key is agreed, unstable ones too.
    Commit(Key),
    /// A write that every location applies after the same updates: a snapshot.
    Barrier,
    /// Is done when this location has all that any member had, and each has all that this one had.
    Survey,
    /// Is done when this location has what a [`Receipt`] from another one names.
    Reach(Receipt),
}

/// Who sent a request here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    Client,
    /// Another location. The request is not sent on again.
    Peer,
}

/// An update that the local store has chosen and is about to show.
#[derive(Clone, Debug)]
pub struct Update<P> {
    pub payload: P,
    /// The objects that it creates. An update that creates any is stable.
    pub born: Vec<Key>,
    pub stable: bool,
}

/// All but `Execute` end the request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    /// Run it on the local store, `record` any update, and `finish`.
    Execute,
    Forward(ServerId),
    /// The client may have its reply.
    Done(Receipt),
    /// Nothing was changed, and what was read may be wrong. Ask again.
    Retry,
    /// This location left the view, and the update may or may not survive.
    Unknown,
    Surveyed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Receipt {
    /// The write verifier. An unstable update is lost only if this changes.
    pub epoch: Epoch,
    pub server: ServerId,
    /// The request's last update, or zero.
    pub stamp: Stamp,
}

impl Intent {
    pub(crate) fn keys(&self) -> &[Key] {
        match self {
            Self::Read(keys) | Self::Write(keys) => keys,
            Self::Commit(key) => std::slice::from_ref(key),
            Self::Barrier => &[Key::Barrier],
            Self::Survey | Self::Reach(_) => &[],
        }
    }

    pub(crate) fn writes(&self) -> bool {
        matches!(self, Self::Write(_) | Self::Barrier)
    }
}
