//! What the policy is told of a cell. A server is known by its index in the list of servers.

use celldb::Tier;
use names::Label;

/// An index into the list of sites.
pub type Site = usize;

#[derive(Clone, Debug, Default)]
pub struct Observation {
    pub sites: Vec<Label>,
    /// In the order of their names.
    pub servers: Vec<Server>,
    pub filesets: Vec<Fileset>,
    pub addresses: Vec<Address>,
}

#[derive(Clone, Debug)]
pub struct Server {
    pub name: Label,
    pub site: Option<Site>,
    pub tier: Tier,
    /// It answers, and is neither being drained nor removed.
    pub is_open: bool,
    /// Less what is on its way to them. The first is `default`.
    pub pools: Vec<Pool>,
}

#[derive(Clone, Debug)]
pub struct Pool {
    pub name: Label,
    pub total_bytes: u64,
    pub available_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Fileset {
    pub name: Label,
    /// One that is on its way counts as having arrived.
    pub locations: Vec<Location>,
    pub witness: Option<usize>,
    /// Its placement rules name these, so each of its servers must have them.
    pub further_pools: Vec<Label>,
    /// `None` if it is served in place, or has not been measured yet.
    pub bytes: Option<u64>,
    /// The part of its load that comes from known sites.
    pub demand: Vec<(Site, f64)>,
    pub idle_seconds: u64,
    /// Since a move of it last ended, well or badly.
    pub moved_seconds: Option<u64>,
    /// A job has it in hand, or it can have no other job now.
    pub is_busy: bool,
    /// It may get more locations, but none may move.
    pub is_pinned: bool,
    pub wanted_locations: usize,
    pub lacks_witness: bool,
}

#[derive(Clone, Debug)]
pub struct Location {
    pub server: usize,
    /// An index into the server's pools.
    pub pool: usize,
    pub load: f64,
}

#[derive(Clone, Debug)]
pub struct Address {
    pub home: usize,
    /// It is at home, and has not been moved lately.
    pub is_settled: bool,
    /// The servers that could hold it, and have as much of its data as its home has.
    pub candidates: Vec<usize>,
}

impl Fileset {
    /// One of which nothing more is known.
    pub fn new(name: Label, locations: Vec<Location>) -> Self {
        Self {
            name,
            locations,
            witness: None,
            further_pools: Vec::new(),
            bytes: None,
            demand: Vec::new(),
            idle_seconds: 0,
            moved_seconds: None,
            is_busy: false,
            is_pinned: false,
            wanted_locations: 0,
            lacks_witness: false,
        }
    }

    pub fn load(&self) -> f64 {
        self.locations.iter().map(|it| it.load).sum()
    }

    /// Whether the server has a location or is the witness.
    pub fn involves(&self, server: usize) -> bool {
        self.witness == Some(server) || self.locations.iter().any(|it| it.server == server)
    }
}

impl Pool {
    /// From 0 to 1.
    pub(crate) fn fullness_with(&self, bytes: u64) -> f64 {
        1.0 - self.available_bytes.saturating_sub(bytes) as f64 / self.total_bytes.max(1) as f64
    }

    pub(crate) fn has_room_for(&self, bytes: u64) -> bool {
        self.available_bytes >= bytes.saturating_add(reserve_bytes(self.total_bytes))
    }
}

/// How much of a pool is left free: a tenth, or 10 GiB if that is less.
pub fn reserve_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 10).min(10 << 30)
}
