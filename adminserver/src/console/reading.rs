//! What `/metrics` says of this server and of its cell. Every server of a cell is scraped, so the
//! others are asked only for what this one cannot know: the quorum, and its lag.

use std::cmp::Reverse;
use std::collections::HashSet;

use celldb::{Database, Fileset, Job, ServerId, UnixTime};
use dmserver::{Details, GetDetails};

use super::{Console, lag};
use crate::api::JobState;
use crate::looks;

/// Each is a series.
const LAGS_NAMED: usize = 10;

#[derive(Debug)]
pub(super) struct Reading {
    pub cell: String,
    pub server: String,
    pub details: Details,
    pub has_quorum: bool,
    pub is_leader: bool,
    /// Whether each server of the cell answers this one.
    pub servers: Vec<(String, bool)>,
    /// Of the cell, by whether a current location is on a server that answers.
    pub filesets: [(&'static str, u64); 2],
    /// On this server, by state.
    pub locations: [(&'static str, u64); 4],
    /// The filesets that are furthest behind here, worst first. None that is level.
    pub lags: Vec<(String, u64)>,
    /// Among those that the database keeps, by state.
    pub jobs: [(&'static str, u64); 4],
    pub oldest_job_seconds: u64,
    /// In seconds since 1970, or 0.
    pub last_failed_job_started: u64,
}

impl Reading {
    pub(super) fn take(console: &Console) -> Self {
        let (cell, member) = (&console.cell, &console.cell.member);
        let (has_quorum, database) = (console.quorum.doubt(cell).is_none(), member.database());
        let details = cell.node.details(member, GetDetails::default());
        let answers = |server| !member.health(server).is_silent();
        let reach = |it: &Fileset| match it.offered().any(|at| answers(at.server)) {
            true => "reachable",
            false => "unreachable",
        };
        let starts = |state| {
            let jobs = database.jobs.values().filter(move |job| job_state(job) == state);
            jobs.map(|job| job.started.0)
        };
        Self {
            cell: member.cell.name.to_string(),
            server: cell.node.identity().name.to_string(),
            has_quorum,
            is_leader: has_quorum && cell.consensus.view().leader == Some(member.id),
            servers: database.members().map(|it| (it.name.to_string(), answers(it.id))).collect(),
            filesets: tally(["reachable", "unreachable"], database.filesets.values().map(reach)),
            locations: locations(&database, member.id, &details),
            lags: worst(lag::measure(cell, &database, Some(member.id))),
            jobs: tally(
                ["running", "done", "failed", "cancelled"],
                database.jobs.values().map(job_state),
            ),
            oldest_job_seconds: starts("running")
                .min()
                .map_or(0, |started| UnixTime::now().0.saturating_sub(started)),
            last_failed_job_started: starts("failed").max().unwrap_or(0),
            details,
        }
    }
}

fn tally<const N: usize>(
    states: [&'static str; N],
    found: impl Iterator<Item = &'static str>,
) -> [(&'static str, u64); N] {
    let found = Vec::from_iter(found);
    states.map(|state| (state, found.iter().filter(|&&it| it == state).count() as u64))
}

fn job_state(job: &Job) -> &'static str {
    match looks::job_state(job) {
        JobState::Running => "running",
        JobState::Done => "done",
        JobState::Failed => "failed",
        JobState::Cancelled => "cancelled",
    }
}

fn locations(database: &Database, own: ServerId, details: &Details) -> [(&'static str, u64); 4] {
    let outages = details.faults.iter().filter(|it| it.is_outage);
    let failed: HashSet<_> = outages.map(|it| it.fileset).collect();
    let waiting: HashSet<_> = details.waiting.iter().collect();
    let state = |fileset: &Fileset| {
        Some(match fileset.location_on(own)? {
            _ if failed.contains(&fileset.id) => "failed",
            location if !fileset.is_up_to_date(location) => "behind",
            _ if waiting.contains(&fileset.id) => "waiting",
            _ => "serving",
        })
    };
    tally(["serving", "behind", "waiting", "failed"], database.filesets.values().filter_map(state))
}

fn worst(mut lags: Vec<lag::Lag>) -> Vec<(String, u64)> {
    lags.sort_by_key(|lag| Reverse(lag.updates));
    let behind = lags.iter().take_while(|lag| lag.updates > 0).take(LAGS_NAMED);
    behind.map(|lag| (lag.fileset.name.to_string(), lag.updates)).collect()
}
