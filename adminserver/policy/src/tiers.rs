//! Moves cold filesets to the slow tier, and back when they are in use again.

use celldb::{Goal, Tier};

use crate::board::{Board, Piece};

pub(crate) fn sort(board: &mut Board) {
    let mut misplaced =
        Vec::from_iter(board.pieces().filter_map(|it| Some((it, wanted(board, it)?))));
    misplaced.sort_by(|(a, _), (b, _)| {
        b.fileset.load().total_cmp(&a.fileset.load()).then(b.bytes.cmp(&a.bytes))
    });
    for (piece, tier) in misplaced {
        if board.is_full() {
            break;
        }
        let site = board.group_of(piece.at.server).1;
        let near = board.groups.get(&(tier, site)).and_then(|it| board.best_in(piece, it));
        let anywhere =
            || board.idlest(piece, board.open_servers().filter(|&it| board.group_of(it).0 == tier));
        let Some(to) = near.or_else(anywhere).filter(|_| !board.is_planned(piece.index)) else {
            continue;
        };
        let reason = match tier {
            Tier::Slow => format!("nobody has used it for {}", time(piece.fileset.idle_seconds)),
            Tier::Fast => {
                format!("it is on the slow tier, with a load of {:.0}", piece.fileset.load())
            }
        };
        board.migrate(piece, to, Goal::Tiers, reason);
    }
}

/// A fileset that is neither cold nor busy stays where it is, so a glance does not bring one back.
fn wanted(board: &Board, piece: Piece) -> Option<Tier> {
    let (is_cold, load) =
        (piece.fileset.idle_seconds >= board.policy.cold_after_seconds, piece.fileset.load());
    let is_busy = load >= board.policy.min_load as f64 && board.pays(piece, load);
    let has = |tier| board.groups.keys().any(|it| it.0 == tier);
    match board.group_of(piece.at.server).0 {
        Tier::Fast if is_cold && has(Tier::Slow) => Some(Tier::Slow),
        Tier::Slow if is_busy && !is_cold => Some(Tier::Fast),
        _ => None,
    }
}

fn time(seconds: u64) -> String {
    match seconds {
        ..7200 => format!("{seconds} seconds"),
        7200..172_800 => format!("{} hours", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
