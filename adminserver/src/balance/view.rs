//! A plan, as changes and words.

use std::time::Duration;

use celldb::{Change, CopyOptions, Database, Migration, UnixTime};
use dmserver::GetHotSpot;
use names::{CellPath, Label};
use policy::{Action, Move};

use super::observe::{Observed, observe};
use crate::Cell;
use crate::api::{HotFileset, MoveView, PlanView};

const MOVES_SHOWN: usize = 1000;
const HOT_SHOWN: usize = 5;
const SEARCH_TIMEOUT: Duration = Duration::from_secs(5);

impl Observed {
    pub(super) fn change(&self, action: Action, limit_bytes_per_second: Option<u64>) -> Change {
        let name = |fileset: usize| self.cell.filesets[fileset].name.clone();
        let server = |server: usize| self.cell.servers[server].name.clone();
        let options = CopyOptions { pool: None, limit_bytes_per_second };
        match action {
            Action::Migrate { fileset, from, to } => Change::Migrate(Migration {
                name: name(fileset),
                to: server(to),
                from: Some(server(from)),
                options,
                hold: false,
            }),
            Action::Place { fileset, to } => {
                Change::Place { name: name(fileset), on: server(to), options }
            }
            Action::PlaceWitness { fileset, to } => {
                Change::PlaceWitness { name: name(fileset), on: server(to) }
            }
            Action::MoveAddress { address, to } => {
                Change::MoveAddress { address: self.addresses[address], to: server(to) }
            }
        }
    }

    fn view(&self, Move { action, goal, reason }: Move, limit: Option<u64>) -> (MoveView, Change) {
        let (change, server) =
            (self.change(action, limit), |it: usize| self.cell.servers[it].name.clone());
        let (fileset, address, from, to) = match action {
            Action::Migrate { fileset, from, to } => (Some(fileset), None, Some(from), to),
            Action::Place { fileset, to } | Action::PlaceWitness { fileset, to } => {
                (Some(fileset), None, None, to)
            }
            Action::MoveAddress { address, to } => {
                (None, Some(self.addresses[address]), Some(self.cell.addresses[address].home), to)
            }
        };
        let fileset = fileset.map(|it| &self.cell.filesets[it]);
        let copies = matches!(action, Action::Migrate { .. } | Action::Place { .. });
        let view = MoveView {
            command: change.to_string(),
            goal,
            fileset: fileset.map(|it| it.name.clone()),
            address,
            from: from.map(server),
            to: server(to),
            bytes: fileset.and_then(|it| it.bytes).filter(|_| copies).unwrap_or(0),
            reason,
        };
        (view, change)
    }
}

impl Cell {
    /// With the changes that would carry it out, one after another.
    pub(crate) fn plan(&self, database: &Database) -> (PlanView, Vec<Change>) {
        let (observed, policy) =
            (observe(database, &self.gather(true), UnixTime::now()), &database.cell.policy);
        let mut plan = policy::plan(&observed.cell, policy, MOVES_SHOWN);
        let filesets = &observed.cell.filesets;
        plan.hot.sort_by(|&a, &b| filesets[b].load().total_cmp(&filesets[a].load()));
        let hot = plan.hot.iter().take(HOT_SHOWN).map(|&it| &filesets[it]).map(|fileset| {
            let (subtree, share) = self.hot_spot(database, &fileset.name).unzip();
            HotFileset {
                fileset: fileset.name.clone(),
                load: fileset.load().round(),
                subtree,
                share,
            }
        });
        let views =
            plan.moves.into_iter().map(|it| observed.view(it, policy.limit_bytes_per_second));
        let (moves, changes) = views.unzip();
        let closed = observed.cell.servers.iter().filter(|it| !it.is_open);
        let closed = closed.map(|it| {
            format!("{} is left out, with its filesets: it is closed, is being drained, does not answer, or has no usable pool", it.name)
        });
        let obstacles = closed.chain(plan.obstacles).collect();
        (PlanView { moves, hot: hot.collect(), obstacles }, changes)
    }

    fn hot_spot(&self, database: &Database, name: &Label) -> Option<(CellPath, f64)> {
        let (member, fileset) = (&self.member, database.fileset_named(name)?);
        let (path, share) = fileset.offered().find_map(|at| match at.server {
            own if own == member.id => self.node.hot_spot(member, fileset.id),
            other => {
                member.call(other, &GetHotSpot { fileset: fileset.id }, SEARCH_TIMEOUT).ok()?
            }
        })?;
        let place = celldb::Place { within: Some(fileset.id), path };
        Some((database.path_to(&place), (share * 100.0).round() / 100.0))
    }
}
