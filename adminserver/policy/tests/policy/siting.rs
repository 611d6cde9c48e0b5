//! Where new filesets go.

use celldb::{Policy, Siting, Tier, default_pool};
use policy::{Newcomer, Observation, choose};

use crate::fixture::{GIB, add, cell};

fn chosen(cell: &Observation, how: Siting, previous: usize) -> Option<usize> {
    let new = Newcomer {
        pool: default_pool(),
        parents: vec![1],
        near: vec![2, 3],
        previous: Some(previous),
    };
    choose(cell, &Policy::default(), how, &new)
}

#[test]
fn spread_goes_by_space_then_load_then_count() {
    let mut cell = cell(4);
    add(&mut cell, &[0], 0.0, 300 * GIB);
    add(&mut cell, &[1], 500.0, GIB);
    [2, 2, 2, 3, 3].into_iter().for_each(|on| _ = add(&mut cell, &[on], 1.0, GIB));
    assert_eq!(chosen(&cell, Siting::Spread, 0), Some(3));
}

#[test]
fn round_robin_passes_over_what_is_closed_slow_or_full() {
    let mut cell = cell(5);
    (cell.servers[1].is_open, cell.servers[2].tier) = (false, Tier::Slow);
    cell.servers[3].pools[0].available_bytes = GIB;
    assert_eq!([0, 4].map(|last| chosen(&cell, Siting::RoundRobin, last)), [Some(4), Some(0)]);
}

#[test]
fn the_parent_and_the_creator_count_while_their_servers_are_open() {
    let mut cell = cell(4);
    add(&mut cell, &[1, 2], 500.0, GIB);
    let both = |cell: &_| [Siting::Parent, Siting::Creator].map(|how| chosen(cell, how, 0));
    assert_eq!(both(&cell), [Some(1), Some(3)]);
    cell.servers[1..].iter_mut().for_each(|it| it.is_open = false);
    assert_eq!(both(&cell), [Some(0); 2]);
    cell.servers[0].pools.clear();
    assert_eq!(both(&cell), [None; 2]);
}
