//! The cell as it will be after the moves that have been planned so far.

use std::collections::BTreeMap;

use celldb::{BYTES_PER_REQUEST, Goal, Policy, Tier};
use names::Size;

use crate::{Action, Fileset, Location, Move, Observation, Plan, Pool, Site};

/// What any move costs beside its copy, in requests: jobs, and its clients' change of server.
const MOVE_COST: f64 = 1000.0;
/// A pool that is less full than this is never relieved.
const FULLNESS_MIN: f64 = 0.5;
const OBSTACLES_MAX: usize = 20;

pub(crate) struct Board<'a> {
    pub cell: &'a Observation,
    pub policy: &'a Policy,
    pub plan: Plan,
    pub loads: Vec<f64>,
    pub pools: Vec<Vec<Pool>>,
    pub counts: Vec<usize>,
    /// The open servers of each tier and site, among which load and space are evened out.
    pub groups: BTreeMap<Group, Vec<usize>>,
    is_planned: Vec<bool>,
    most: usize,
}

pub(crate) type Group = (Tier, Option<Site>);

/// One location of a fileset.
#[derive(Clone, Copy)]
pub(crate) struct Piece<'a> {
    pub index: usize,
    pub fileset: &'a Fileset,
    pub at: &'a Location,
    pub bytes: u64,
}

impl Piece<'_> {
    /// In requests.
    pub(crate) fn cost(self) -> f64 {
        MOVE_COST + self.bytes as f64 / BYTES_PER_REQUEST
    }
}

impl<'a> Board<'a> {
    pub(crate) fn new(cell: &'a Observation, policy: &'a Policy, most: usize) -> Self {
        let count = cell.servers.len();
        let (mut loads, mut counts) = (vec![0.0; count], vec![0; count]);
        for at in cell.filesets.iter().flat_map(|it| &it.locations) {
            loads[at.server] += at.load;
            counts[at.server] += 1;
        }
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (index, server) in cell.servers.iter().enumerate().filter(|(_, it)| it.is_open) {
            groups.entry((server.tier, server.site)).or_default().push(index);
        }
        let pools = cell.servers.iter().map(|it| it.pools.clone()).collect();
        let (plan, is_planned) = (Plan::default(), vec![false; cell.filesets.len()]);
        Self { cell, policy, plan, loads, pools, counts, groups, is_planned, most }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.plan.moves.len() >= self.most
    }

    pub(crate) fn is_planned(&self, fileset: usize) -> bool {
        self.is_planned[fileset]
    }

    pub(crate) fn tolerance(&self) -> f64 {
        f64::from(self.policy.tolerance_percent) / 100.0
    }

    pub(crate) fn group_of(&self, server: usize) -> Group {
        (self.cell.servers[server].tier, self.cell.servers[server].site)
    }

    pub(crate) fn open_servers(&self) -> impl Iterator<Item = usize> {
        self.groups.values().flatten().copied()
    }

    pub(crate) fn mean_load(&self, servers: &[usize]) -> f64 {
        servers.iter().map(|&it| self.loads[it]).sum::<f64>() / servers.len() as f64
    }

    /// The load that a server may be given. It is half way to that at which it would shed some.
    pub(crate) fn load_ceiling(&self, servers: &[usize]) -> f64 {
        let mean = self.mean_load(servers);
        mean + (mean * self.tolerance()).max(self.policy.min_load as f64) / 2.0
    }

    /// How full a pool may be, with so much of the tolerance used up.
    pub(crate) fn fullness_mark(&self, servers: &[usize], share: f64) -> f64 {
        let pools = servers.iter().flat_map(|&it| &self.pools[it]);
        let (total, free) = pools.fold((0.0, 0.0), |(total, free), pool| {
            (total + pool.total_bytes as f64, free + pool.available_bytes as f64)
        });
        let mean = 1.0 - free / f64::max(total, 1.0);
        mean.max(FULLNESS_MIN - self.tolerance()) + self.tolerance() * share
    }

    /// The locations that may move.
    pub(crate) fn pieces(&self) -> impl Iterator<Item = Piece<'a>> {
        let (cell, rest_seconds) = (self.cell, self.policy.rest_seconds);
        let free = cell.filesets.iter().enumerate().filter(move |&(index, it)| {
            !(self.is_planned[index] || it.is_busy || it.is_pinned)
                && it.moved_seconds.is_none_or(|ago| ago >= rest_seconds)
                && it.locations.iter().all(|at| cell.servers[at.server].is_open)
        });
        free.flat_map(|(index, fileset)| {
            let piece = move |at| Some(Piece { index, fileset, at, bytes: fileset.bytes? });
            fileset.locations.iter().filter_map(piece)
        })
    }

    /// Whether so much load is worth the piece's copy.
    pub(crate) fn pays(&self, piece: Piece, load: f64) -> bool {
        load * self.policy.payback_seconds as f64 >= piece.cost()
    }

    /// The pool that a copy would go to: the one of the same name, or else `default`.
    fn pool_for(&self, at: &Location, to: usize) -> usize {
        let name = self.pools[at.server].get(at.pool).map(|it| &it.name);
        self.pools[to].iter().position(|it| Some(&it.name) == name).unwrap_or(0)
    }

    /// How full the server's pool would be with the piece. `None` if it cannot take it.
    pub(crate) fn fullness_with(&self, piece: Piece, to: usize) -> Option<f64> {
        let pool = self.pools[to].get(self.pool_for(piece.at, to))?;
        let has = |name: &names::Label| self.pools[to].iter().any(|it| it.name == *name);
        let is_fit = !piece.fileset.involves(to) && piece.fileset.further_pools.iter().all(has);
        (is_fit && pool.has_room_for(piece.bytes)).then(|| pool.fullness_with(piece.bytes))
    }

    /// The least busy that can take the piece, and of equals the one with the fewest filesets.
    pub(crate) fn idlest(&self, piece: Piece, among: impl Iterator<Item = usize>) -> Option<usize> {
        let able = among.filter(|&to| self.fullness_with(piece, to).is_some());
        able.min_by(|&a, &b| {
            self.loads[a].total_cmp(&self.loads[b]).then(self.counts[a].cmp(&self.counts[b]))
        })
    }

    /// Of the servers that stay clear of the mark for space, the least busy. Failing those, any.
    pub(crate) fn best_in(&self, piece: Piece, servers: &[usize]) -> Option<usize> {
        let mark = self.fullness_mark(servers, 0.5);
        let is_roomy = |&to: &usize| self.fullness_with(piece, to).is_some_and(|it| it <= mark);
        self.idlest(piece, servers.iter().copied().filter(is_roomy))
            .or_else(|| self.idlest(piece, servers.iter().copied()))
    }

    pub(crate) fn migrate(&mut self, piece: Piece, to: usize, goal: Goal, reason: String) {
        let (from, pool) = (piece.at.server, piece.at.pool);
        self.add_copy(piece, to);
        self.loads[to] += piece.at.load;
        self.loads[from] -= piece.at.load;
        self.counts[from] -= 1;
        if let Some(pool) = self.pools[from].get_mut(pool) {
            pool.available_bytes = (pool.available_bytes + piece.bytes).min(pool.total_bytes);
        }
        self.propose(Action::Migrate { fileset: piece.index, from, to }, goal, reason);
    }

    pub(crate) fn add_copy(&mut self, piece: Piece, to: usize) {
        let pool = self.pool_for(piece.at, to);
        self.pools[to][pool].available_bytes -= piece.bytes;
        self.counts[to] += 1;
    }

    pub(crate) fn propose(&mut self, action: Action, goal: Goal, reason: String) {
        if let Some(fileset) = action.fileset() {
            self.is_planned[fileset] = true;
        }
        self.plan.moves.push(Move { action, goal, reason });
    }

    pub(crate) fn complain(&mut self, obstacle: String) {
        if self.plan.obstacles.len() < OBSTACLES_MAX {
            self.plan.obstacles.push(obstacle);
        }
    }

    pub(crate) fn name(&self, server: usize) -> &'a str {
        self.cell.servers[server].name.as_str()
    }
}

pub(crate) fn size(bytes: u64) -> String {
    Size(bytes).rounded()
}
