//! Keeps the wanted number of locations, and a witness where there was one.

use celldb::Goal;

use crate::board::{Board, Piece};
use crate::{Action, Fileset};

pub(crate) fn rebuild(board: &mut Board) {
    let lacks = |it: &Fileset| it.locations.len() < it.wanted_locations || it.lacks_witness;
    let all = board.cell.filesets.iter().enumerate();
    let mut needy = Vec::from_iter(all.filter(|(_, it)| lacks(it) && !it.is_busy));
    needy.sort_by_key(|(_, it)| it.locations.len());
    for (index, fileset) in needy {
        let source = fileset.locations.iter().find(|at| board.cell.servers[at.server].is_open);
        let Some((at, bytes)) = source.zip(fileset.bytes).filter(|_| !board.is_full()) else {
            continue;
        };
        let piece = Piece { index, fileset, at, bytes };
        if fileset.locations.len() < fileset.wanted_locations {
            add_location(board, piece);
        } else if fileset.locations.len() % 2 == 0 {
            add_witness(board, piece);
        }
    }
}

/// In the same tier if it can be, and at a site that has users and no copy if there is one.
fn add_location(board: &mut Board, piece: Piece) {
    let Piece { index, fileset, at, .. } = piece;
    let (has, wants, tier) =
        (fileset.locations.len(), fileset.wanted_locations, board.group_of(at.server).0);
    let is_unserved = |site| {
        fileset.demand.iter().any(|it| Some(it.0) == site)
            && fileset.locations.iter().all(|at| board.group_of(at.server).1 != site)
    };
    let best = |is_wanted: &dyn Fn(usize) -> bool| {
        board.idlest(piece, board.open_servers().filter(|&it| is_wanted(it)))
    };
    let is_alike = |server| board.group_of(server).0 == tier;
    let to = best(&|it| is_alike(it) && is_unserved(board.group_of(it).1))
        .or_else(|| best(&is_alike))
        .or_else(|| best(&|_| true));
    let reason = format!("it has {has} of the {wants} locations that it should have");
    let Some(to) = to else {
        return board.complain(format!(
            "{}: {reason}, and no other server has its pools, with room",
            fileset.name
        ));
    };
    board.add_copy(piece, to);
    board.propose(Action::Place { fileset: index, to }, Goal::Locations, reason);
}

fn add_witness(board: &mut Board, Piece { index, fileset, .. }: Piece) {
    let others = board.open_servers().filter(|&it| !fileset.involves(it));
    let reason = "the server that was its witness has been removed";
    match others.min_by_key(|&it| board.counts[it]) {
        Some(to) => board.propose(
            Action::PlaceWitness { fileset: index, to },
            Goal::Locations,
            reason.into(),
        ),
        None => board.complain(format!("{}: {reason}, and there is no other", fileset.name)),
    }
}
