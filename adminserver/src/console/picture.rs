//! The cell as the dashboard shows it. `page/types.d.ts` has the same shapes. Only the page reads
//! them, so they are free to change.

use std::cmp::Reverse;

use axum::body::Bytes;
use celldb::{Authority, UnixTime};
use names::{CellPath, Label};
use serde::Serialize;

use super::health::Health;
use super::history::Chart;
use super::{Console, lag};
use crate::api::{
    AddressView, FilesetKind, FilesetView, JobState, JobView, LoadView, LocationState, PoolView,
    ServerView,
};
use crate::looks::Look;
use crate::operator::Operator;

const ENDED_JOBS_SHOWN: usize = 3;
const LAGS_SHOWN: usize = 100;

/// Two documents of JSON. The filesets may be many and seldom change, so the page asks for them
/// only when the overview names another version.
pub(super) struct Picture {
    pub overview: Bytes,
    pub filesets: Bytes,
}

#[derive(Serialize)]
struct Overview {
    cell: Label,
    server: Label,
    /// In seconds since 1970.
    taken: u64,
    health: Health,
    problems: Vec<String>,
    servers: Vec<ServerView>,
    pools: Vec<PoolView>,
    addresses: Vec<AddressView>,
    jobs: Vec<JobView>,
    lags: Lags,
    load: LoadView,
    history: Chart,
    filesets: usize,
    filesets_version: String,
}

#[derive(Serialize)]
struct Lags {
    /// How many locations were compared.
    measured: usize,
    /// The fileset, the server and the updates that it lacks, most first.
    worst: Vec<(Label, String, u64)>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    kind: FilesetKind,
    paths: Vec<CellPath>,
    locations: Vec<(String, LocationState)>,
}

impl Picture {
    pub(super) fn take(console: &Console) -> Self {
        let (cell, doubt) = (&console.cell, console.quorum.doubt(&console.cell));
        let operator = Operator {
            name: "dashboard".into(),
            authority: Authority::default(),
            credential: None,
        };
        let look = Look { cell, operator: &operator, database: cell.member.database(), doubt };
        let status = look.status();
        let filesets = json(&Vec::from_iter(look.list().into_iter().map(Row::from)));
        let overview = Overview {
            health: Health::of(&status),
            cell: status.cell,
            server: status.server,
            taken: UnixTime::now().0,
            problems: status.problems,
            servers: status.servers,
            pools: look.pools(),
            addresses: status.addresses,
            jobs: jobs(&look),
            lags: lags(&look),
            load: look.load(),
            history: console.history.chart(|server| look.database.server_name(server)),
            filesets: status.filesets,
            filesets_version: blake3::hash(&filesets).to_string(),
        };
        Self { overview: json(&overview), filesets }
    }
}

impl From<FilesetView> for Row {
    fn from(FilesetView { name, kind, paths, locations, .. }: FilesetView) -> Self {
        let locations = locations.into_iter().map(|it| (it.server, it.state)).collect();
        Self { name, kind, paths, locations }
    }
}

/// Those that run, oldest first, and then the newest that have ended.
fn jobs(look: &Look) -> Vec<JobView> {
    let (running, ended): (Vec<_>, Vec<_>) =
        look.jobs().into_iter().partition(|job| job.state == JobState::Running);
    let shown = running.into_iter().chain(ended.into_iter().rev().take(ENDED_JOBS_SHOWN));
    shown.map(|job| JobView { problems: Vec::new(), ..job }).collect()
}

fn lags(look: &Look) -> Lags {
    let mut all = lag::measure(look.cell, &look.database, None);
    all.sort_by_key(|lag| (Reverse(lag.updates), &lag.fileset.name));
    let worst =
        all.iter().take_while(|lag| lag.updates > 0).take(LAGS_SHOWN).map(|lag| {
            (lag.fileset.name.clone(), look.database.server_name(lag.server), lag.updates)
        });
    Lags { measured: all.len(), worst: worst.collect() }
}

fn json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("the views are also the commands' JSON").into()
}
