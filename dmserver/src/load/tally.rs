//! Counts requests as they are answered, until the accounts collect them.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

use fileset::{FilesetId, ObjectId};
use nfs4d::Served;
use parking_lot::Mutex;

const SHARDS: usize = 16;
/// Past this, a shard's new clients count as [`OTHERS`].
const PAIRS_PER_SHARD: usize = 4096;
pub(super) const OTHERS: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);
/// A prime, so that a client's round of requests does not always show the same one.
const SAMPLE_PERIOD: u64 = 13;
const SAMPLES: usize = 16;

pub(super) type Pair = (FilesetId, IpAddr);

#[derive(Default)]
pub(super) struct Count {
    pub requests: u64,
    pub bytes: u64,
    /// Some of the objects that the requests were for.
    pub samples: Vec<ObjectId>,
}

#[derive(Default)]
pub(super) struct Tally([Mutex<HashMap<Pair, Count>>; SHARDS]);

impl Tally {
    pub(super) fn count(&self, served: &Served) {
        let Some((fileset, object)) = served.object else { return };
        let low_bits = match served.client {
            IpAddr::V4(address) => address.to_bits() as usize,
            IpAddr::V6(address) => address.to_bits() as usize,
        };
        let mut shard = self.0[(low_bits ^ fileset.0 as usize) % SHARDS].lock();
        let has_room =
            shard.len() < PAIRS_PER_SHARD || shard.contains_key(&(fileset, served.client));
        let client = if has_room { served.client } else { OTHERS };
        let count = shard.entry((fileset, client)).or_default();
        if count.requests.is_multiple_of(SAMPLE_PERIOD) && count.samples.len() < SAMPLES {
            count.samples.push(object);
        }
        count.requests += 1;
        count.bytes += served.read_bytes + served.written_bytes;
    }

    pub(super) fn collect(&self) -> Vec<(Pair, Count)> {
        self.0.iter().flat_map(|shard| std::mem::take(&mut *shard.lock())).collect()
    }
}
