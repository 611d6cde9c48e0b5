//! How far the locations of all replicated filesets are behind, with one call to each server.

use std::collections::BTreeMap;
use std::time::Duration;

use celldb::{Database, Fileset, ServerId};
use dmserver::GetPositions;
use replication::Position;

use crate::Cell;

const TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Lag<'a> {
    pub fileset: &'a Fileset,
    pub server: ServerId,
    /// The updates and other entries that its disk lacks and another location's has.
    pub updates: u64,
}

/// Of the locations that answer, where one that is current does too. With `only`, of that server's.
pub(super) fn measure<'a>(
    cell: &Cell,
    database: &'a Database,
    only: Option<ServerId>,
) -> Vec<Lag<'a>> {
    let is_wanted =
        |it: &Fileset| it.copies.is_some() && only.is_none_or(|id| it.location_on(id).is_some());
    if !database.filesets.values().any(is_wanted) {
        return Vec::new();
    }
    let question = GetPositions { shared_with: only };
    let own = || cell.node.positions(&cell.member, question);
    let mut known = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (server, positions) in cell.ask_all(&question, TIMEOUT, own) {
        for (fileset, position) in positions {
            known.entry(fileset).or_default().insert(server, position);
        }
    }
    known
        .iter()
        .filter_map(|(id, positions)| Some((database.filesets.get(id)?, positions)))
        .filter(|(fileset, positions)| {
            fileset.offered().any(|at| positions.contains_key(&at.server))
        })
        .flat_map(|(fileset, positions)| {
            compare(positions).map(move |(server, updates)| Lag { fileset, server, updates })
        })
        .filter(|lag| only.is_none_or(|id| lag.server == id))
        .collect()
}

fn compare(positions: &BTreeMap<ServerId, Position>) -> impl Iterator<Item = (ServerId, u64)> {
    let mut newest = Position::default();
    positions.values().for_each(|position| newest.merge(position));
    positions.iter().map(move |(&server, position)| (server, position.behind(&newest)))
}

#[cfg(test)]
mod tests {
    use replication::Stamp;

    use super::*;

    #[test]
    fn each_location_lacks_what_any_other_has() {
        let at = |numbers: [u64; 2]| {
            let mut position = Position::default();
            for (origin, number) in (1..).zip(numbers) {
                position.advance(ServerId(origin), Stamp { number, ..Stamp::default() });
            }
            position
        };
        let positions = (1..).map(ServerId).zip([at([9, 2]), at([7, 5]), at([0, 0])]).collect();
        assert_eq!(Vec::from_iter(compare(&positions).map(|(_, updates)| updates)), [3, 2, 14]);
    }
}
