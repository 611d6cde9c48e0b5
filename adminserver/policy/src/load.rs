//! Evens out load among the servers of a tier and site.

use celldb::Goal;

use crate::board::{Board, Piece};

/// Where the emptier pools will not do, load may go to one that is up to so full.
const FULLNESS_MAX: f64 = 0.8;

pub(crate) fn even_out(board: &mut Board) {
    for servers in board.groups.clone().into_values().filter(|it| it.len() > 1) {
        let mean = board.mean_load(&servers);
        let mark = mean + (mean * board.tolerance()).max(board.policy.min_load as f64);
        let mut busy = Vec::from_iter(servers.iter().copied().filter(|&it| board.loads[it] > mark));
        busy.sort_by(|&a, &b| board.loads[b].total_cmp(&board.loads[a]));
        let filesets = board.cell.filesets.iter().enumerate().filter(|_| !busy.is_empty());
        let hot = filesets.filter(|(_, it)| {
            it.locations.iter().any(|at| at.load > mark && servers.contains(&at.server))
        });
        board.plan.hot.extend(hot.map(|it| it.0));
        for server in busy {
            if !board.is_full() {
                relieve(board, server, &servers, (mean, mark));
            }
            if !board.is_full() && board.loads[server] > mark {
                board.complain(format!(
                    "{} is left with a load of {:.0} where the mean is {mean:.0}: nothing more of it may move, is worth its copy, and fits elsewhere",
                    board.name(server),
                    board.loads[server]
                ));
            }
        }
    }
}

/// Those go first that give the most relief for their cost.
fn relieve(board: &mut Board, server: usize, servers: &[usize], (mean, mark): (f64, f64)) {
    let is_there = |it: &Piece| it.at.server == server && board.pays(*it, it.at.load);
    let mut pieces = Vec::from_iter(board.pieces().filter(is_there));
    pieces.sort_by(|a, b| {
        let has_moved = |it: &Piece| it.fileset.moved_seconds.is_some();
        let worth = |it: &Piece| it.at.load / it.cost();
        has_moved(a).cmp(&has_moved(b)).then(worth(b).total_cmp(&worth(a)))
    });
    let (ceiling, roomy) = (board.load_ceiling(servers), board.fullness_mark(servers, 0.5));
    let fullest = roomy.max(FULLNESS_MAX);
    // A few large filesets may fit nowhere, and yet be better apart.
    for (must_fit, fullness_ceiling) in [(true, roomy), (true, fullest), (false, fullest)] {
        for &piece in &pieces {
            let load = board.loads[server];
            if load <= mark || board.is_full() {
                return;
            }
            let has_room = |&to: &usize| {
                board.fullness_with(piece, to).is_some_and(|it| it <= fullness_ceiling)
            };
            let Some(to) = board.idlest(piece, servers.iter().copied().filter(has_room)) else {
                continue;
            };
            let (before, relief) = (board.loads[to], load - board.loads[to] - piece.at.load);
            let is_better = match must_fit {
                true => before + piece.at.load <= ceiling,
                false => {
                    piece.fileset.moved_seconds.is_none() && relief.min(piece.at.load) > mark - mean
                }
            };
            if is_better && !board.is_planned(piece.index) {
                let reason = format!(
                    "{} has a load of {load:.0}, of which this is {:.0}; {} has {before:.0}, and the mean is {mean:.0}",
                    board.name(server),
                    piece.at.load,
                    board.name(to),
                );
                board.migrate(piece, to, Goal::Load, reason);
            }
        }
    }
}
