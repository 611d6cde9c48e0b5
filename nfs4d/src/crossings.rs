//! What each host was told at each junction: a handle, or a referral.
//!
//! Linux detaches whatever is mounted on a name whose answer changes from one to the other, and
//! processes inside then lose their paths. So a host gets the same answer however the fileset moves.

use std::collections::HashSet;
use std::net::IpAddr;

use fileset::{FilesetId, ObjectId};
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::limits;
use crate::wire::PackedCrossing;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Crossing {
    pub address: IpAddr,
    pub within: FilesetId,
    pub junction: ObjectId,
    pub target: FilesetId,
}

/// True for a referral.
pub(crate) struct Crossings(Mutex<LruCache<Crossing, bool>>);

impl Crossings {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(LruCache::new(limits::CROSSINGS)))
    }

    /// Whether to refer the host. `choose` is given the last answer, if there was one.
    pub(crate) fn answer(&self, at: Crossing, choose: impl FnOnce(Option<bool>) -> bool) -> bool {
        let mut told = self.0.lock();
        let last = told.get(&at).copied();
        let is_referral = choose(last);
        if last != Some(is_referral) {
            told.insert(at, is_referral);
        }
        is_referral
    }

    /// The hosts that may have the fileset mounted from this server.
    pub(crate) fn hosts_in(&self, target: FilesetId) -> HashSet<IpAddr> {
        let told = self.0.lock();
        let entered = told.iter().filter(|&(at, &is_referral)| at.target == target && !is_referral);
        entered.map(|(at, _)| at.address).collect()
    }

    pub(crate) fn pack(&self, within: FilesetId) -> Vec<PackedCrossing> {
        let pack = |(at, &is_referral): (&Crossing, &bool)| PackedCrossing {
            address: at.address.to_string(),
            junction: at.junction.0,
            target: at.target.0,
            is_referral,
        };
        self.0.lock().iter().filter(|(at, _)| at.within == within).map(pack).collect()
    }

    pub(crate) fn unpack(&self, within: FilesetId, packed: &[PackedCrossing]) {
        let mut told = self.0.lock();
        for crossing in packed {
            let Ok(address) = crossing.address.parse() else { continue };
            let (junction, target) = (ObjectId(crossing.junction), FilesetId(crossing.target));
            told.insert(Crossing { address, within, junction, target }, crossing.is_referral);
        }
    }
}
