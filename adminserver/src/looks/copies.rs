//! The view of a replicated fileset, and what it would survive.

use celldb::{Database, ServerId};
use replication::{Position, Servers, View};

use super::Reports;
use crate::api::Membership;

/// The cell's database survives no more, and a view changes only through that.
const TOLERANCE_MAX: usize = 2;

pub(super) fn membership(database: &Database, view: &View) -> Membership {
    let names = |servers: Servers| {
        let mut names = Vec::from_iter(servers.into_iter().map(|it| database.server_name(it)));
        names.sort();
        names
    };
    let stops = |lost: &[ServerId]| !survives(view, lost.iter().copied().collect());
    let needs = Servers::from_iter(view.servers().filter(|&one| stops(&[one])));
    let pair_stops = view.servers().any(|one| view.servers().any(|other| stops(&[one, other])));
    Membership {
        epoch: view.epoch.0,
        members: names(&view.members & &view.voters),
        witness: view.witness.map(|it| database.server_name(it)),
        tolerates: if needs.is_empty() { TOLERANCE_MAX - usize::from(pair_stops) } else { 0 },
        needs: names(needs),
    }
}

/// A location that is out of the view is not counted on.
fn survives(view: &View, lost: Servers) -> bool {
    view.survives(&(&lost | &(&view.voters - &view.members)))
}

pub(super) fn lag(reports: &Reports, server: ServerId) -> Option<u64> {
    let mut newest = Position::default();
    reports.values().filter_map(|it| it.position.as_ref()).for_each(|it| newest.merge(it));
    Some(reports.get(&server)?.position.as_ref()?.behind(&newest))
}
