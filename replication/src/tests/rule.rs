//! The cell's rule for views.

use super::{A, B, C, servers};
use crate::{Consistency, Epoch, Proposal, Refusal, ServerId, Start, View};

fn start(view: View) -> View {
    view.decide(&Proposal::Start(Start { epoch: view.epoch, ..Start::default() })).unwrap()
}

fn started(count: u64, witness: Option<ServerId>) -> View {
    start(View::new(servers(count), witness, Consistency::Synchronized))
}

fn reform(view: &View, members: &[ServerId], witnessed: bool) -> Result<View, Refusal> {
    let members = members.iter().copied().collect();
    view.decide(&Proposal::Reform { epoch: view.epoch, members, witnessed })
}

#[test]
fn a_minority_cannot_form_a_view() {
    assert_eq!(reform(&started(3, None), &[A], true), Err(Refusal::NoMajority));
    assert_eq!(reform(&started(2, None), &[A], true), Err(Refusal::NoMajority));
    assert_eq!(reform(&started(2, Some(C)), &[A], false), Err(Refusal::NoMajority));
}

#[test]
fn the_witness_never_lets_a_stale_copy_take_over() {
    let alone = start(reform(&started(2, Some(C)), &[A], true).unwrap());
    assert_eq!(alone.quorum, 1);
    assert_eq!(reform(&alone, &[B], true), Err(Refusal::StaleCopies));
    assert_eq!(alone.decide(&Proposal::Unplace(A)), Err(Refusal::NoMajority));
    let rejoining = reform(&alone, &[A, B], true).unwrap();
    assert_eq!(reform(&rejoining, &[B], true), Err(Refusal::StaleCopies));
    assert!(rejoining.current().eq([A]));
    let rejoined = start(rejoining);
    assert!(rejoined.current().eq([A, B]) && reform(&rejoined, &[B], true).is_ok());
}

#[test]
fn a_proposal_about_another_epoch_is_refused() {
    let view = reform(&started(3, None), &[A, B], false).unwrap();
    let late = Proposal::Start(Start { epoch: Epoch(1), ..Start::default() });
    assert_eq!(view.decide(&late), Err(Refusal::Outdated));
    let late = Proposal::DropHolder { epoch: Epoch(1), server: A };
    assert_eq!(view.decide(&late), Err(Refusal::Outdated));
    let late = Proposal::Reform { epoch: Epoch(1), members: servers(3), witnessed: false };
    assert_eq!(view.decide(&late), Err(Refusal::Outdated));
}

#[test]
fn a_first_copy_in_progress_raises_no_majority() {
    let view = started(1, None).decide(&Proposal::Place(B)).unwrap();
    assert!(view.started && reform(&view, &[A], false).is_ok());
    assert_eq!(view.decide(&Proposal::Place(B)), Err(Refusal::AlreadyPlaced));
    assert_eq!(view.decide(&Proposal::SetWitness(Some(B))), Err(Refusal::AlreadyPlaced));
    assert_eq!(view.decide(&Proposal::Unplace(C)), Err(Refusal::NotPlaced));
    assert_eq!(view.decide(&Proposal::Unplace(A)), Err(Refusal::NoMajority));
}

#[test]
fn two_locations_survive_a_loss_only_with_a_witness() {
    assert!(!started(2, None).survives(&[A].into()));
    let witnessed = started(2, Some(C));
    assert!([A, B, C].into_iter().all(|lost| witnessed.survives(&[lost].into())));
    assert!(!witnessed.survives(&[A, C].into()));
    assert!(started(5, None).survives(&[A, B].into()));
    assert!(!started(5, None).survives(&[A, B, C].into()));
}

#[test]
fn a_server_that_is_abandoned_leaves_a_view_that_can_start() {
    let three = started(3, None);
    let alone = three.abandon(B).and_then(|two| two.abandon(C)).unwrap();
    assert_eq!((&alone.members, &alone.holders, alone.quorum), (&[A].into(), &[A].into(), 1));
    assert_eq!(alone.abandon(A), None);

    let pair = started(2, Some(C));
    let without_b = Proposal::Reform { epoch: pair.epoch, members: [A].into(), witnessed: true };
    let stale = start(pair.decide(&without_b).unwrap()).abandon(A).unwrap();
    assert!(stale.awaits_appointment());
    let appointed = appoint(&stale, B).unwrap();
    assert!(appointed.has_appointed(B) && appointed.members == [B].into());
    assert!(start(appointed).current().eq([B]));
}

fn drop_holder(view: &View, server: ServerId) -> View {
    view.decide(&Proposal::DropHolder { epoch: view.epoch, server }).unwrap()
}

fn appoint(view: &View, server: ServerId) -> Result<View, Refusal> {
    view.decide(&Proposal::Appoint { epoch: view.epoch, server, overruled: [].into() })
}

#[test]
fn a_view_that_has_dropped_a_holder_waits_for_those_that_may_have_its_updates() {
    let without_c = start(reform(&started(3, None), &[A, B], false).unwrap());
    let damaged = drop_holder(&reform(&without_c, &[B, C], false).unwrap(), B);
    assert!(damaged.members.contains(&A) && damaged.current().eq([A]));
    assert_eq!(reform(&damaged, &[B, C], false), Err(Refusal::StaleCopies));

    let wiped = drop_holder(&started(3, None), B);
    assert_eq!((&wiped.members, wiped.holders_needed), (&[A, C].into(), 2));
    assert_eq!(reform(&wiped, &[A, B], false), Err(Refusal::StaleCopies));
}

#[test]
fn only_the_operator_lets_a_fileset_go_on_when_every_holder_has_lost_its_copy() {
    let without_c = start(reform(&started(3, None), &[A, B], false).unwrap());
    let lost = drop_holder(&drop_holder(&without_c, A), B);
    let start = Proposal::Start(Start { epoch: lost.epoch, ..Start::default() });
    assert_eq!(lost.decide(&start), Err(Refusal::Outdated));
    assert_eq!(appoint(&lost, C), Err(Refusal::Outdated));
    let accepted = lost.decide(&Proposal::Unplace(A)).unwrap();
    assert!(appoint(&accepted, C).unwrap().has_appointed(C));
}
