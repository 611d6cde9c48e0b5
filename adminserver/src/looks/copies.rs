//! The view of a replicated fileset, and its locations' lag.

use celldb::{Database, Fileset, ServerId};
use replication::{Position, View};

use super::Reports;
use crate::api::{Membership, Outlook};

pub(super) fn membership(database: &Database, view: &View, outlook: Outlook) -> Membership {
    let mut members = Vec::from_iter(view.current().map(|it| database.server_name(it)));
    members.sort();
    let Outlook { tolerates, needs, summary, .. } = outlook;
    Membership {
        epoch: view.epoch.0,
        members,
        witness: view.witness.map(|it| database.server_name(it)),
        tolerates,
        needs,
        summary,
    }
}

/// `None` unless a location that is current has answered.
pub(super) fn lag(reports: &Reports, fileset: &Fileset, server: ServerId) -> Option<u64> {
    let mut newest = Position::default();
    fileset.offered().find(|at| reports.contains_key(&at.server))?;
    reports.values().filter_map(|it| it.position.as_ref()).for_each(|it| newest.merge(it));
    Some(reports.get(&server)?.position.as_ref()?.behind(&newest))
}
