//! All that this server knows of one service address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use celldb::{ServerId, ServiceAddress};
use peer::Blob;
use replication::Time;
use serde::{Deserialize, Serialize};

use super::door::Door;
use super::lease::{Claim, Lease};

/// What a holder leaves with the guardians for the next.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Estate {
    /// The term, and the time on the holder's clock.
    pub edition: (u64, u64),
    /// The far ends of its clients' connections.
    pub peers: BTreeSet<SocketAddr>,
    /// The NFS server's.
    pub legacy: Blob,
    /// Likewise, once the holder has let go.
    pub will: Option<Blob>,
}

pub(super) struct Post {
    me: ServerId,
    pub lease: Lease,
    pub door: Arc<Door>,
    pub estate: Option<Estate>,
    /// The edition that each guardian has.
    pub lodged: BTreeMap<ServerId, (u64, u64)>,
    /// Why this server cannot hold it, and when that was last looked into.
    pub obstacle: Option<String>,
    pub next_check: Instant,
    /// Why this server can neither serve nor forward, whatever the address.
    pub unfitness: Option<String>,
    pub unfit_since: Option<Instant>,
    /// It is unfit, and leaves the address to servers that are not.
    pub is_yielding: bool,
    /// The others that can: since when, and when they last said so.
    pub able: BTreeMap<ServerId, (Instant, Instant)>,
    /// The term for which a keeper is at work.
    pub kept_for: Option<u64>,
    /// The keeper has put the address up.
    pub is_up: bool,
    /// The cell no longer has it.
    pub is_removed: bool,
    /// A term in which the NFS server cannot go on.
    pub spent: Option<u64>,
    pub is_proposing: bool,
    pub next_proposal: Instant,
}

impl Post {
    pub(super) fn new(me: ServerId, record: ServiceAddress, door: Arc<Door>, now: Time) -> Self {
        Self {
            me,
            lease: Lease::new(me, record, now),
            door,
            estate: None,
            lodged: BTreeMap::new(),
            obstacle: None,
            next_check: Instant::now(),
            unfitness: None,
            unfit_since: None,
            is_yielding: false,
            able: BTreeMap::new(),
            kept_for: None,
            is_up: false,
            is_removed: false,
            spent: None,
            is_proposing: false,
            next_proposal: Instant::now(),
        }
    }

    pub(super) fn record(&self) -> &ServiceAddress {
        self.lease.record()
    }

    /// A holder that cannot put the address up asks for no lease, and so is missed.
    pub(super) fn claim(&self, now: Time) -> Option<Claim> {
        self.lease.claim(now).filter(|_| self.may_hold())
    }

    fn may_hold(&self) -> bool {
        self.obstacle.is_none() && !self.is_removed && !self.is_yielding
    }

    /// Why this server should not be given the address.
    pub(super) fn why_unable(&self) -> Option<&String> {
        self.obstacle.as_ref().or(self.unfitness.as_ref())
    }

    /// Whether this server has let go of the address for all terms before the one that it knows.
    pub(super) fn has_let_go(&self) -> bool {
        self.kept_for.is_none_or(|term| term == self.record().term)
    }

    /// Does for this server what a pulse does between two.
    pub(super) fn guard_itself(&mut self, now: Time) {
        let own = (self.me, self.record().term);
        if self.has_let_go() {
            self.lease.hear_release(own.0, own.1);
        }
        if self.claim(now).is_some_and(|claim| self.lease.hear_claim(own, claim, now)) {
            self.lease.hear_grant(own, now);
        }
        self.follow_lease();
    }

    pub(super) fn follow_lease(&self) {
        let is_ours = self.has_let_go() && self.may_hold();
        self.door.extend(if is_ours { self.lease.held_until() } else { Time(0) });
    }

    /// Keeps the newer legacy, and with `merge` the peers of both.
    pub(super) fn take_estate(&mut self, mut new: Estate, merge: bool) {
        if let Some(mut old) = self.estate.take() {
            if old.edition > new.edition {
                std::mem::swap(&mut old, &mut new);
            }
            new.peers.extend(old.peers.into_iter().filter(|_| merge));
        }
        self.estate = Some(new);
    }
}
