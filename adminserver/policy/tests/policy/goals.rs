//! Each goal by itself.

use celldb::{Goal, Policy, Tier, UnixTime};
use policy::{Action, Address, Observation, may_begin, plan};

use crate::fixture::{EAST, GIB, WEST, actions, add, cell, migration};

fn lopsided() -> Observation {
    let mut cell = cell(2);
    for bytes in [50 * GIB, GIB, 2 * GIB, 60 * GIB] {
        add(&mut cell, &[0], 100.0, bytes);
    }
    cell
}

fn two_sites() -> Observation {
    let mut cell = cell(4);
    for (server, site) in cell.servers.iter_mut().zip([EAST, EAST, WEST, WEST]) {
        server.site = Some(site);
    }
    cell
}

#[test]
fn load_is_evened_out_by_the_cheapest_copies_and_each_move_has_its_reason() {
    assert_eq!(actions(&lopsided()), [migration(1, 0, 1), migration(2, 0, 1)]);
    let only = plan(&lopsided(), &Policy::default(), 1).moves;
    let reason = "s0 has a load of 400, of which this is 100; s1 has 0, and the mean is 200";
    assert_eq!((only.len(), only[0].goal, only[0].reason.as_str()), (1, Goal::Load, reason));
}

#[test]
fn nothing_moves_under_even_or_slight_load() {
    for loads in [[100.0, 100.0, 95.0, 85.0], [8.0, 8.0, 0.0, 0.0]] {
        let mut cell = cell(2);
        loads.iter().zip([0, 0, 1, 1]).for_each(|(&load, on)| _ = add(&mut cell, &[on], load, GIB));
        assert_eq!(actions(&cell), []);
    }
}

#[test]
fn what_is_pinned_busy_resting_or_in_place_stays() {
    let mut cell = lopsided();
    let [a, b, c, d] = &mut cell.filesets[..] else { unreachable!() };
    (a.is_pinned, b.is_busy, c.moved_seconds, d.bytes) = (true, true, Some(60), None);
    assert_eq!(actions(&cell), []);
}

#[test]
fn a_copy_must_pay_and_needs_an_open_server_with_room() {
    let impatient = Policy { payback_seconds: 200, ..Policy::default() };
    assert_eq!(plan(&lopsided(), &impatient, 9).moves.len(), 1);
    let (mut closed, mut full) = (lopsided(), lopsided());
    closed.servers[1].is_open = false;
    full.servers[1].pools[0].available_bytes = 10 * GIB;
    assert_eq!((actions(&closed), actions(&full)), (vec![], vec![]));
}

#[test]
fn hot_filesets_are_parted_and_named_but_not_passed_around() {
    let mut cell = cell(4);
    add(&mut cell, &[0], 1000.0, GIB);
    let alone = plan(&cell, &Policy::default(), 9);
    assert_eq!((alone.moves, alone.hot), (vec![], vec![0]));
    add(&mut cell, &[0], 900.0, GIB);
    assert_eq!(actions(&cell), [migration(0, 0, 1)]);
}

#[test]
fn a_full_pool_is_relieved_without_filling_another() {
    let mut cell = cell(3);
    for gib in [600, 200, 100, 20] {
        add(&mut cell, &[0], 0.0, gib * GIB);
    }
    add(&mut cell, &[1], 0.0, 300 * GIB);
    assert_eq!(actions(&cell), [migration(1, 0, 2), migration(2, 0, 2), migration(3, 0, 1)]);
}

#[test]
fn pools_that_are_under_half_full_are_left_alone() {
    let mut cell = cell(2);
    (0..4).for_each(|_| _ = add(&mut cell, &[0], 0.0, 120 * GIB));
    assert_eq!(actions(&cell), []);
}

#[test]
fn cold_goes_to_the_slow_tier_and_busy_comes_back_and_lukewarm_stays() {
    let mut cell = cell(2);
    cell.servers[1].tier = Tier::Slow;
    add(&mut cell, &[0], 0.0, GIB).idle_seconds = 31 * 86_400;
    add(&mut cell, &[1], 50.0, GIB);
    add(&mut cell, &[0], 1.0, GIB);
    add(&mut cell, &[1], 1.0, GIB);
    assert_eq!(actions(&cell), [migration(1, 1, 0), migration(0, 0, 1)]);
}

#[test]
fn a_fileset_follows_a_clear_majority_of_its_users() {
    let decide = |demand: &[(usize, f64)], load| {
        let mut cell = two_sites();
        add(&mut cell, &[0], load, GIB).demand = demand.into();
        actions(&cell)
    };
    assert_eq!(decide(&[(EAST, 20.0), (WEST, 80.0)], 100.0), [migration(0, 0, 2)]);
    assert_eq!(decide(&[(EAST, 40.0), (WEST, 60.0)], 100.0), []);
    assert_eq!(decide(&[(WEST, 50.0)], 100.0), []);
}

#[test]
fn it_follows_sooner_the_larger_the_imbalance() {
    let half_lives_until_it_moves = |rate: f64| {
        (1..).map(|tenths| f64::from(tenths) / 10.0).find(|&elapsed| {
            let (mut cell, seen) = (two_sites(), rate * (1.0 - 0.5_f64.powf(elapsed)));
            add(&mut cell, &[0], seen, GIB).demand = vec![(WEST, seen)];
            !actions(&cell).is_empty()
        })
    };
    assert_eq!([1000.0, 100.0, 25.0].map(half_lives_until_it_moves), [0.1, 0.4, 2.4].map(Some));
}

#[test]
fn copies_spread_to_their_users_and_never_gather() {
    let mut cell = two_sites();
    add(&mut cell, &[0, 1], 50.0, GIB).demand = vec![(EAST, 70.0), (WEST, 30.0)];
    add(&mut cell, &[0, 3], 0.0, GIB).demand = vec![(WEST, 500.0)];
    assert_eq!(actions(&cell), [migration(0, 0, 2)]);
}

#[test]
fn lost_locations_and_witnesses_are_made_again_even_if_pinned() {
    let mut cell = cell(3);
    add(&mut cell, &[0, 1], 0.0, GIB).lacks_witness = true;
    let lone = add(&mut cell, &[1], 0.0, GIB);
    (lone.wanted_locations, lone.is_pinned) = (3, true);
    add(&mut cell, &[0, 1, 2], 0.0, GIB).wanted_locations = 4;
    let found = plan(&cell, &Policy::default(), 9);
    assert_eq!(
        Vec::from_iter(found.moves.iter().map(|it| it.action)),
        [Action::Place { fileset: 1, to: 2 }, Action::PlaceWitness { fileset: 0, to: 2 }]
    );
    assert!(found.obstacles[0].starts_with("f2: it has 3 of the 4 locations"));
}

#[test]
fn addresses_are_evened_out_among_the_servers_that_can_hold_them() {
    let mut cell = cell(3);
    let address = Address { home: 0, is_settled: true, candidates: vec![1] };
    cell.addresses = vec![address; 3];
    assert_eq!(actions(&cell), [Action::MoveAddress { address: 0, to: 1 }]);
}

#[test]
fn only_chosen_goals_count_and_only_repairs_begin_outside_the_window() {
    let window = "01:00-02:00".parse().ok();
    let policy = Policy { goals: [Goal::Space].into(), window, ..Policy::default() };
    assert_eq!(plan(&lopsided(), &policy, 9).moves, []);
    let may = |goal, seconds| may_begin(goal, &policy, UnixTime(seconds));
    assert!(may(Goal::Load, 3600) && !may(Goal::Load, 0) && may(Goal::Locations, 0));
}

#[test]
fn load_goes_to_a_fuller_server_if_there_is_no_other() {
    let mut cell = lopsided();
    cell.servers[1].pools[0].available_bytes = 400 * GIB;
    assert_eq!(actions(&cell), [migration(1, 0, 1), migration(2, 0, 1)]);
    cell.servers[1].pools[0].available_bytes = 100 * GIB;
    let stuck = plan(&cell, &Policy::default(), 9);
    assert!(
        stuck.moves.is_empty() && stuck.obstacles[0].starts_with("s0 is left with a load of 400")
    );
}

#[test]
fn a_fileset_goes_only_where_the_pools_of_its_placement_rules_are() {
    let (mut cell, name) = (cell(3), "ssd".parse::<names::Label>().unwrap());
    let fileset = add(&mut cell, &[0], 0.0, GIB);
    (fileset.wanted_locations, fileset.further_pools) = (2, vec![name.clone()]);
    cell.servers[2].pools.push(policy::Pool { name, total_bytes: GIB, available_bytes: GIB });
    assert_eq!(actions(&cell), [Action::Place { fileset: 0, to: 2 }]);
}
