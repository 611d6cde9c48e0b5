//! The identifiers that the state machine gives out.

use std::hash::{BuildHasher, RandomState};

use fileset::{ObjectRef, ObjectSpace};
use hashlink::LruCache;

use crate::wire::Enrolment;
use crate::{Term, limits};

/// Tells one run of one server from all others in the cell. Every client id and stateid begins with
/// it, which keeps them unique in the cell and shows which are left from before a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Incarnation(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClientId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct OwnerId(u64);

/// A stateid without its sequence number: the id of the client that it was issued to, and a count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StateKey(pub [u8; 12]);

/// What opens and locks belong to: the object, whichever handle reached it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileKey {
    pub space: ObjectSpace,
    pub object: ObjectRef,
}

impl Incarnation {
    pub(super) fn of(client: ClientId) -> Self {
        Self((client.0 >> 32) as u32)
    }

    pub(crate) fn is_in(self, client: ClientId) -> bool {
        Self::of(client) == self
    }
}

impl StateKey {
    pub(super) fn new(client: ClientId, count: u32) -> Self {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&client.0.to_be_bytes());
        bytes[8..].copy_from_slice(&count.to_be_bytes());
        Self(bytes)
    }

    pub(super) fn issued_to(self) -> ClientId {
        let [client @ .., _, _, _, _] = self.0;
        ClientId(u64::from_be_bytes(client))
    }
}

pub(super) struct IdSource {
    incarnation: Incarnation,
    /// Keeps client ids and sessions from being guessed.
    secret: RandomState,
    serials: u64,
    /// Ids to be taken for those of an earlier run. One that is crowded out counts as expired.
    pub disowned: LruCache<ClientId, ()>,
}

impl IdSource {
    pub(super) fn new(incarnation: Incarnation) -> Self {
        let disowned = LruCache::new(limits::DISOWNED_CLIENTS);
        Self { incarnation, secret: RandomState::new(), serials: 0, disowned }
    }

    /// At random, so the caller must pass over those in use.
    pub(super) fn client(&mut self) -> ClientId {
        ClientId(u64::from(self.incarnation.0) << 32 | u64::from_be_bytes(self.token()) >> 32)
    }

    pub(super) fn issued(&self, client: ClientId) -> bool {
        self.incarnation.is_in(client) && !self.disowned.contains_key(&client)
    }

    pub(super) fn enrolment(&mut self, term: Term) -> Enrolment {
        Enrolment { term: term.into(), incarnation: self.incarnation.0, serial: self.serial() }
    }

    pub(super) fn owner(&mut self) -> OwnerId {
        OwnerId(self.serial())
    }

    /// Eight bytes that cannot be guessed, and so are as good as never given out twice.
    pub(super) fn token(&mut self) -> [u8; 8] {
        let serial = self.serial();
        self.secret.hash_one(serial).to_be_bytes()
    }

    fn serial(&mut self) -> u64 {
        self.serials += 1;
        self.serials
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_disowned_ids_are_kept() {
        let mut ids = IdSource::new(Incarnation(0));
        let all = Vec::from_iter((0..=limits::DISOWNED_CLIENTS as u64).map(ClientId));
        all.iter().for_each(|&id| _ = ids.disowned.insert(id, ()));
        assert_eq!(Vec::from_iter(all.into_iter().filter(|&id| ids.issued(id))), [ClientId(0)]);
    }
}
