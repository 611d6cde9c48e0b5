//! Chooses the server of a new fileset.

use celldb::{Policy, Siting, Tier};
use names::Label;

use crate::board::Board;
use crate::{Observation, Pool};

/// What is known of a new fileset. The numbers are servers.
#[derive(Clone, Debug)]
pub struct Newcomer {
    pub pool: Label,
    /// Those of the fileset that it will be mounted in.
    pub parents: Vec<usize>,
    /// Those nearest to whoever makes it.
    pub near: Vec<usize>,
    /// That of the last new fileset.
    pub previous: Option<usize>,
}

/// `None` if no open server has the pool. What a way of siting leaves open, [`Siting::Spread`] decides.
pub fn choose(cell: &Observation, policy: &Policy, how: Siting, new: &Newcomer) -> Option<usize> {
    let board = Board::new(cell, policy, 0);
    let pool = |server: usize| cell.servers[server].pools.iter().find(|it| it.name == new.pool);
    let mut able = Vec::from_iter(board.open_servers().filter(|&it| pool(it).is_some()));
    able.sort();
    prefer(&mut able, |it| pool(it).is_some_and(|it| it.has_room_for(0)));
    match how {
        Siting::Parent => prefer(&mut able, |it| new.parents.contains(&it)),
        Siting::Creator => prefer(&mut able, |it| new.near.contains(&it)),
        Siting::Spread | Siting::RoundRobin => {}
    }
    prefer(&mut able, |it| cell.servers[it].tier == Tier::Fast);
    if how == Siting::RoundRobin {
        return able.iter().find(|&&it| Some(it) > new.previous).or(able.first()).copied();
    }
    let fullness = |it| pool(it).map_or(1.0, |pool: &Pool| pool.fullness_with(0));
    let emptiest = able.iter().map(|&it| fullness(it)).fold(1.0, f64::min);
    prefer(&mut able, |it| fullness(it) <= emptiest + board.tolerance());
    let idlest = able.iter().map(|&it| board.loads[it]).fold(f64::INFINITY, f64::min);
    let margin = (idlest * board.tolerance()).max(policy.min_load as f64);
    prefer(&mut able, |it| board.loads[it] <= idlest + margin);
    able.into_iter().min_by_key(|&it| board.counts[it])
}

/// Keeps those that qualify, unless none does.
fn prefer(servers: &mut Vec<usize>, qualifies: impl Fn(usize) -> bool) {
    if servers.iter().any(|&it| qualifies(it)) {
        servers.retain(|&it| qualifies(it));
    }
}
