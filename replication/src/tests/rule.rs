//! The cell's rule for views.

use super::{A, B, C, servers};
use crate::{Consistency, Epoch, Proposal, Refusal, ServerId, View};

fn start(view: View) -> View {
    view.decide(&Proposal::Start { epoch: view.epoch }).unwrap()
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
    assert_eq!(view.decide(&Proposal::Start { epoch: Epoch(1) }), Err(Refusal::Outdated));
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
    assert_eq!((stale.members, stale.holders), ([B].into(), [B].into()));
}
