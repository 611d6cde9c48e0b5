//! Has filesets follow their users.
//!
//! Demand is an average that rises toward the true rate, so a larger imbalance passes the marks sooner.

use celldb::Goal;

use crate::Site;
use crate::board::{Board, Piece};

/// Another site must ask for so many times what the present one does.
const LEAD: f64 = 2.0;

struct Pull<'a> {
    piece: Piece<'a>,
    site: Site,
    theirs: f64,
    own: f64,
}

pub(crate) fn follow(board: &mut Board) {
    let mut pulls = Vec::from_iter(board.pieces().filter_map(|piece| pull(board, piece)));
    pulls.sort_by(|a, b| (b.theirs - b.own).total_cmp(&(a.theirs - a.own)));
    for Pull { piece, site, theirs, own } in pulls {
        if board.is_full() {
            break;
        }
        let group = board.groups.get(&(board.group_of(piece.at.server).0, Some(site)));
        let to = group.filter(|_| !board.is_planned(piece.index));
        let Some(to) = to.and_then(|it| board.best_in(piece, it)) else { continue };
        let (site, from) = (&board.cell.sites[site], board.name(piece.at.server));
        let reason =
            format!("its load from {site} is {theirs:.0}, and from the site of {from} {own:.0}");
        board.migrate(piece, to, Goal::Sites, reason);
    }
}

/// Only to a site without a copy, so that the copies are never at fewer sites than before.
fn pull<'a>(board: &Board, piece: Piece<'a>) -> Option<Pull<'a>> {
    let (fileset, site_of) = (piece.fileset, |server: usize| board.cell.servers[server].site);
    let copies_at = |site| fileset.locations.iter().filter(|at| site_of(at.server) == site).count();
    let unserved = fileset.demand.iter().filter(|it| copies_at(Some(it.0)) == 0);
    let &(site, theirs) = unserved.max_by(|a, b| a.1.total_cmp(&b.1))?;
    let here = site_of(piece.at.server);
    let known: f64 = fileset.demand.iter().map(|it| it.1).sum();
    let local = fileset.demand.iter().find(|it| Some(it.0) == here).map_or(0.0, |it| it.1);
    // Clients of no known site may be near, for all that we know.
    let own = if copies_at(here) > 1 { 0.0 } else { local + (fileset.load() - known).max(0.0) };
    let gain = theirs - own;
    (theirs >= LEAD * own && gain >= board.policy.min_load as f64 && board.pays(piece, gain))
        .then_some(Pull { piece, site, theirs, own })
}
