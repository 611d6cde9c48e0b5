//! Builds what the commands show, from the database and from what the servers report.

mod copies;
mod filesets;
mod jobs;
mod load;
mod removal;
mod servers;
mod survival;

use std::collections::BTreeMap;
use std::time::Duration;

use celldb::{Database, Fileset, Nursery, Place, ServerId};
use dmserver::{Details, GetDetails};

use crate::Cell;
use crate::api::{AdminView, CellView, NurseryView};
use crate::decide::{covers_fileset, covers_path};
use crate::operator::Operator;
pub(crate) use jobs::job_state;

const DETAILS_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Look<'a> {
    pub cell: &'a Cell,
    pub operator: &'a Operator,
    pub database: Database,
    /// Why the database could not be confirmed to be the latest.
    pub doubt: Option<String>,
}

/// From the servers that answered.
type Reports = BTreeMap<ServerId, Details>;

pub(crate) fn cell(cell: &Cell) -> CellView {
    let database = cell.member.database();
    CellView {
        name: cell.member.cell.name.clone(),
        servers: database.members().count(),
        filesets: database.filesets.size(),
        allow: database.cell.allow.iter().map(ToString::to_string).collect(),
        referrals: database.cell.referrals,
        redirect: database.cell.redirect,
        scrub: database.cell.scrub,
    }
}

impl Look<'_> {
    fn reports(&self) -> Reports {
        self.reports_with(GetDetails::default())
    }

    fn reports_with(&self, wanted: GetDetails) -> Reports {
        self.cell.details(wanted, DETAILS_TIMEOUT)
    }

    /// Whether the fileset lies wholly within what the operator may see.
    fn covers(&self, fileset: &Fileset) -> bool {
        covers_fileset(&self.operator.authority, &self.database, fileset)
    }

    pub(crate) fn nurseries(&self) -> Vec<NurseryView> {
        let view = |Nursery { path, placement, creation, most }: &Nursery| NurseryView {
            path: path.clone(),
            placement: placement.unwrap_or(self.database.cell.policy.placement),
            pool: creation.pool.clone(),
            quota_bytes: creation.quota_bytes,
            uid: creation.uid,
            gid: creation.gid,
            mode: creation.mode,
            filesets: self
                .database
                .junctions_under(&Place { within: None, path: path.clone() })
                .count(),
            most: *most,
        };
        let all = self.database.cell.nurseries.iter();
        all.filter(|it| covers_path(&self.operator.authority, &it.path)).map(view).collect()
    }

    pub(crate) fn check_whole_cell(&self) -> Result<(), String> {
        self.operator.authority.subtree.as_ref().map_or(Ok(()), |subtree| {
            Err(format!(
                "your credential is confined to {subtree}, and that is about the whole cell"
            ))
        })
    }

    pub(crate) fn admins(&self) -> Vec<AdminView> {
        let view = |admin: &celldb::Admin| AdminView {
            name: admin.name.clone(),
            read_only: admin.authority.read_only,
            subtree: admin.authority.subtree.clone(),
        };
        let is_visible = |admin: &&celldb::Admin| {
            self.operator.authority.subtree.is_none() || admin.name.as_str() == self.operator.name
        };
        self.database.admins.values().filter(is_visible).map(view).collect()
    }
}
