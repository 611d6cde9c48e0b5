//! The bounded configurations that are checked.

use stateright::{Checker, HasDiscoveries, Model};

use super::world::Event::{self, Crash, Hold, Isolate, Lapse, Operate, Oust, Read, Write};
use super::world::{X, Y};
use super::{FRESH_READS, NOTHING_LOST, ONE_PRIMARY, Scenario};
use crate::Consistency::{self, Ordered, Synchronized};
use crate::tests::{A, B, C, Flaw, servers};
use crate::{Proposal, View};

fn three(mode: Consistency, departures: u8, script: Vec<Vec<Event>>) -> Scenario {
    let view = View::new(servers(3), None, mode);
    Scenario { view, prelude: Vec::new(), script, departures: Some(departures), flaw: None }
}

fn explore(scenario: Scenario) -> impl Checker<Scenario> {
    scenario.checker().finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join()
}

fn verify(scenario: Scenario) {
    let checker = explore(scenario);
    println!("{} states", checker.unique_state_count());
    // A failure ends the search early, so it is reported before what was not reached.
    for property in checker.model().properties() {
        if property.expectation == stateright::Expectation::Always {
            checker.assert_no_discovery(property.name);
        }
    }
    checker.assert_properties();
}

fn contention(mode: Consistency) -> Scenario {
    let script = vec![
        vec![Write(A, &[X, Y])],
        vec![Hold(A, B), Hold(A, C)],
        vec![Write(B, &[Y, X])],
        vec![Write(C, &[X]), Read(C, Y)],
    ];
    three(mode, 2, script)
}

fn crashes() -> Scenario {
    let script = vec![
        vec![Write(A, &[X])],
        vec![Write(B, &[Y])],
        vec![Crash(&[A]), Crash(&[C]), Crash(&[A, B]), Crash(&[A, B, C])],
    ];
    three(Ordered, 1, script)
}

fn partition() -> Scenario {
    let script = vec![
        vec![Write(A, &[X])],
        vec![Isolate(A)],
        vec![Oust(A)],
        vec![Lapse],
        vec![Write(B, &[X, Y])],
        vec![Read(A, X), Read(C, X)],
    ];
    three(Synchronized, 1, script)
}

/// `A` is out of the view, but does not know, and its lease has not ended.
fn stale_reader() -> Scenario {
    let script = vec![vec![Write(B, &[Y])], vec![Read(A, Y)], vec![Lapse], vec![Read(A, Y)]];
    Scenario { prelude: vec![Isolate(A), Oust(A)], ..three(Synchronized, 1, script) }
}

#[test]
fn two_crossing_claims_in_any_order() {
    let script = vec![
        vec![Write(A, &[X, Y])],
        vec![Hold(A, B)],
        vec![Write(B, &[Y, X])],
        vec![Read(A, X), Read(B, X), Crash(&[A, B])],
    ];
    let view = View::new(servers(2), Some(C), Synchronized);
    verify(Scenario { view, departures: None, ..three(Synchronized, 0, script) });
}

#[test]
fn three_contend_in_synchronized() {
    verify(contention(Synchronized));
}

#[test]
fn three_contend_in_ordered() {
    verify(contention(Ordered));
}

#[test]
fn some_or_all_lose_power() {
    verify(crashes());
}

#[test]
fn a_primary_is_cut_off() {
    verify(partition());
}

#[test]
fn an_ousted_member_reads() {
    verify(stale_reader());
}

#[test]
fn recovery_is_interrupted() {
    let script = vec![
        vec![Write(A, &[X])],
        vec![Oust(A), Oust(B)],
        vec![Lapse],
        vec![Crash(&[B]), Crash(&[C]), Isolate(C)],
    ];
    verify(three(Ordered, 0, script));
}

#[test]
fn one_location_is_placed_and_another_unplaced() {
    let script = vec![
        vec![Lapse],
        vec![Write(A, &[X, Y])],
        vec![Operate(Proposal::Unplace(A)), Operate(Proposal::Unplace(B))],
        vec![Write(C, &[X]), Crash(&[C])],
    ];
    verify(Scenario {
        view: View::new(servers(2), None, Synchronized),
        prelude: vec![Write(A, &[X]), Operate(Proposal::Place(C)), Lapse],
        ..three(Synchronized, 1, script)
    });
}

#[test]
fn two_copies_and_a_witness() {
    let script = vec![
        vec![Write(B, &[Y])],
        vec![Isolate(B)],
        vec![Oust(B)],
        vec![Lapse],
        vec![Write(A, &[X, Y])],
        vec![Isolate(A), Crash(&[A]), Read(B, X)],
        vec![Operate(Proposal::Unplace(A)), Lapse],
    ];
    let view = View::new(servers(2), Some(C), Synchronized);
    verify(Scenario { view, ..three(Synchronized, 1, script) });
}

#[test]
fn the_model_finds_planted_bugs() {
    for (scenario, flaw, property) in [
        (contention(Ordered), Flaw::GrantsItself, ONE_PRIMARY),
        (crashes(), Flaw::AgreesAlone, NOTHING_LOST),
        (stale_reader(), Flaw::IgnoresLeases, FRESH_READS),
    ] {
        let checker = Scenario { flaw: Some(flaw), ..scenario }.checker();
        let broken = HasDiscoveries::AnyOf([property].into());
        checker.finish_when(broken).spawn_bfs().join().assert_any_discovery(property);
    }
}
