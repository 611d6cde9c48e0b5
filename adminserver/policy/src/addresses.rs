//! Evens out the number of service addresses that each server is home to.

use celldb::Goal;

use crate::Action;
use crate::board::Board;

/// With a difference of one, a move would only swap the two servers' parts.
pub(crate) fn even_out(board: &mut Board) {
    let (cell, mut homes) = (board.cell, vec![0_usize; board.cell.servers.len()]);
    cell.addresses.iter().for_each(|it| homes[it.home] += 1);
    for (index, address) in cell.addresses.iter().enumerate().filter(|(_, it)| it.is_settled) {
        let from = address.home;
        let is_alike =
            |&to: &usize| cell.servers[to].is_open && board.group_of(to) == board.group_of(from);
        let able = address.candidates.iter().copied().filter(is_alike);
        let best = able.min_by(|&a, &b| {
            homes[a].cmp(&homes[b]).then(board.loads[a].total_cmp(&board.loads[b]))
        });
        let Some(to) = best.filter(|&to| homes[to] + 1 < homes[from] && !board.is_full()) else {
            continue;
        };
        let reason = format!(
            "{} is home to {} addresses, and {} to {}",
            board.name(from),
            homes[from],
            board.name(to),
            homes[to]
        );
        (homes[from], homes[to]) = (homes[from] - 1, homes[to] + 1);
        board.propose(Action::MoveAddress { address: index, to }, Goal::Addresses, reason);
    }
}
