//! What each host was told at each junction: a handle, or a referral.
//!
//! Linux detaches whatever is mounted on a name whose answer changes from one to the other, and
//! processes inside then lose their paths. So a host gets the same answer however the fileset moves.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fileset::{FilesetId, ObjectId};
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::wire::{PackedCrossing, PlacedCrossing};
use crate::{ServiceId, limits};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Crossing {
    pub address: IpAddr,
    pub within: FilesetId,
    pub junction: ObjectId,
    pub target: FilesetId,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Told {
    is_referral: bool,
    through: Option<ServiceId>,
}

pub(crate) struct Crossings {
    told: Mutex<LruCache<Crossing, Told>>,
    /// Counts the changes to what was told through service addresses.
    version: AtomicU64,
}

impl Crossings {
    pub(crate) fn new() -> Self {
        Self { told: Mutex::new(LruCache::new(limits::CROSSINGS)), version: AtomicU64::new(0) }
    }

    /// Whether to refer the host. `choose` is given the last answer, if there was one.
    pub(crate) fn answer(
        &self,
        at: Crossing,
        through: Option<ServiceId>,
        choose: impl FnOnce(Option<bool>) -> bool,
    ) -> bool {
        let mut told = self.told.lock();
        let last = told.get(&at).copied();
        let is_referral = choose(last.map(|it| it.is_referral));
        let new = Told { is_referral, through: through.or(last.and_then(|it| it.through)) };
        if last != Some(new) {
            told.insert(at, new);
            self.version.fetch_add(new.through.is_some().into(), SeqCst);
        }
        is_referral
    }

    pub(crate) fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// The hosts that may have the fileset mounted from this server.
    pub(crate) fn hosts_in(&self, target: FilesetId) -> HashSet<IpAddr> {
        let told = self.told.lock();
        let entered = told.iter().filter(|(at, told)| at.target == target && !told.is_referral);
        entered.map(|(at, _)| at.address).collect()
    }

    pub(crate) fn pack(&self, within: FilesetId) -> Vec<PackedCrossing> {
        self.told.lock().iter().filter(|(at, _)| at.within == within).map(pack).collect()
    }

    /// The most recent of those that were told through the address.
    pub(crate) fn pack_of(&self, service: ServiceId) -> Vec<PlacedCrossing> {
        let told = self.told.lock();
        let own = told.iter().rev().filter(|(_, told)| told.through == Some(service));
        let place =
            |it: (&Crossing, &Told)| PlacedCrossing { within: it.0.within.0, crossing: pack(it) };
        own.take(limits::INHERITED_CROSSINGS).map(place).collect()
    }

    pub(crate) fn unpack(
        &self,
        within: FilesetId,
        packed: &[PackedCrossing],
        through: Option<ServiceId>,
    ) {
        for crossing in packed {
            let Ok(address) = crossing.address.parse() else { continue };
            let (junction, target) = (ObjectId(crossing.junction), FilesetId(crossing.target));
            self.answer(Crossing { address, within, junction, target }, through, |_| {
                crossing.is_referral
            });
        }
    }
}

fn pack((at, told): (&Crossing, &Told)) -> PackedCrossing {
    PackedCrossing {
        address: at.address.to_string(),
        junction: at.junction.0,
        target: at.target.0,
        is_referral: told.is_referral,
    }
}
