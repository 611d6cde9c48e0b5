//! Evens out free space among the servers of a tier and site.

use std::cmp::Reverse;

use celldb::Goal;

use crate::board::{Board, Piece, size};

/// A smaller part of the pool is not worth a move.
const SHARE_MIN: u64 = 10_000;

pub(crate) fn even_out(board: &mut Board) {
    for servers in board.groups.clone().into_values() {
        let mark = board.fullness_mark(&servers, 1.0);
        let mut too_full = Vec::new();
        for &server in &servers {
            let pools = board.pools[server].iter().map(|it| it.fullness_with(0)).enumerate();
            too_full.extend(pools.filter(|it| it.1 > mark).map(|(pool, it)| (it, server, pool)));
        }
        too_full.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (_, server, pool) in too_full {
            if !board.is_full() {
                relieve(board, (server, pool), &servers);
            }
        }
    }
}

/// Any byte costs the same to copy, so the largest go first: that takes the fewest moves.
fn relieve(board: &mut Board, (server, pool): (usize, usize), servers: &[usize]) {
    let least_bytes = board.pools[server][pool].total_bytes / SHARE_MIN;
    let is_there =
        |it: &Piece| (it.at.server, it.at.pool) == (server, pool) && it.bytes > least_bytes;
    let mut pieces = Vec::from_iter(board.pieces().filter(is_there));
    pieces.sort_by_key(|it| (it.fileset.moved_seconds.is_some(), Reverse(it.bytes)));
    let (mark, ceiling) = (board.fullness_mark(servers, 1.0), board.fullness_mark(servers, 0.5));
    let load_ceiling = board.load_ceiling(servers);
    for piece in pieces {
        let fullness = board.pools[server][pool].fullness_with(0);
        if fullness <= mark || board.is_full() {
            break;
        }
        let may_take = |&&to: &&usize| {
            board.loads[to] + piece.at.load <= load_ceiling || !board.pays(piece, piece.at.load)
        };
        let able = servers.iter().filter(may_take);
        let able = able.filter_map(|&to| Some((board.fullness_with(piece, to)?, to)));
        let Some((after, to)) =
            able.min_by(|a, b| a.0.total_cmp(&b.0)).filter(|it| it.0 <= ceiling)
        else {
            continue;
        };
        let reason = format!(
            "the pool {} of {} is {:.0}% full, and with these {} that of {} will be {:.0}% full",
            board.pools[server][pool].name,
            board.name(server),
            fullness * 100.0,
            size(piece.bytes),
            board.name(to),
            after * 100.0,
        );
        board.migrate(piece, to, Goal::Space, reason);
    }
}
