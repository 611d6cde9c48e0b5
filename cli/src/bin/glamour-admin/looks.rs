//! How each answer is shown to a person.

use std::time::{Duration, UNIX_EPOCH};

use adminserver::api::{
    AdminView, CellView, ClientView, FilesetOutlook, FilesetView, JobView, LocationState,
    LocationView, Membership, PoolView, ScheduleView, ServerView, Status, Whereabouts,
};

use celldb::{Redirect, Traffic};

use crate::output::{columns, joined, size, table, word};
use crate::shared::printable;

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn status(status: &Status) -> String {
    let verdict = if status.problems.is_empty() {
        "healthy".into()
    } else {
        counted(status.problems.len(), "problem")
    };
    let counts = [
        counted(status.servers.len(), "server"),
        counted(status.filesets, "fileset"),
        counted(status.running_jobs, "running job"),
    ];
    let problems = String::from_iter(
        status.problems.iter().map(|problem| format!("  - {}\n", printable(problem))),
    );
    format!(
        "cell {}: {verdict}; {}\n{problems}\n{}{}",
        status.cell,
        joined(counts),
        servers(&status.servers),
        survival(status)
    )
}

fn survival(status: &Status) -> String {
    const NAMED: usize = 6;
    let addresses = status
        .addresses
        .iter()
        .map(|it| format!("{} on {} {}\n", it.address, it.server, it.outlook.summary));
    let filesets = status.survival.iter().map(|FilesetOutlook { filesets, outlook }| {
        let (named, rest) =
            (joined(filesets.iter().take(NAMED)), filesets.len().saturating_sub(NAMED));
        let more = if rest > 0 { format!(" and {rest} more") } else { String::new() };
        format!(
            "{}{named}{more} {}\n",
            if filesets.len() > 1 { "each of " } else { "" },
            outlook.summary
        )
    });
    let lines = String::from_iter(addresses.chain(filesets));
    if lines.is_empty() { lines } else { format!("\n{lines}") }
}

pub(crate) fn servers(servers: &[ServerView]) -> String {
    let row = |server: &ServerView| {
        let site = server
            .site
            .iter()
            .map(ToString::to_string)
            .chain(server.subnets.iter().map(ToString::to_string))
            .chain((server.tier == celldb::Tier::Slow).then(|| "slow tier".into()))
            .chain(server.closed.then(|| "closed".into()));
        let (name, host, filesets) =
            (server.name.to_string(), server.host.to_string(), server.filesets.to_string());
        [
            name,
            word(server.state),
            word(server.role),
            host,
            filesets,
            joined(server.clients),
            joined(server.requests_per_second),
            joined(site),
        ]
    };
    table(
        ["SERVER", "STATE", "ROLE", "ADDRESS", "FILESETS", "CLIENTS", "REQUESTS/S", "SITE"],
        servers.iter().map(row),
    )
}

pub(crate) fn filesets(filesets: &[FilesetView]) -> String {
    let server = |location: &LocationView| match location.state {
        LocationState::Serving => location.server.clone(),
        state => format!("{} ({})", location.server, word(state)),
    };
    let row = |f: &FilesetView| {
        [f.name.clone(), word(f.kind), joined(f.locations.iter().map(server)), joined(&f.paths)]
    };
    table(["NAME", "KIND", "SERVERS", "PATHS"], filesets.iter().map(row))
}

fn location(location: &LocationView) -> [String; 2] {
    let directory = location.directory.as_ref().map(|path| format!(":{}", path.display()));
    let directory = directory
        .or(location.pool.as_ref().map(|pool| format!(", pool {pool}")))
        .unwrap_or_default();
    let state = (location.state != LocationState::Unknown).then(|| word(location.state));
    let lag = location.lag.map(|lag| format!("lag {lag}"));
    let remarks = joined(state.iter().chain(&lag).chain(&location.problem));
    let remarks = if remarks.is_empty() { remarks } else { format!(" ({remarks})") };
    ["location".into(), format!("{}{directory}{remarks}", location.server)]
}

pub(crate) fn fileset(fileset: &FilesetView) -> String {
    let allow =
        if fileset.allow.is_empty() { "as the cell".into() } else { fileset.allow.join(" ") };
    let facts = [
        ("name", fileset.name.clone()),
        ("kind", word(fileset.kind)),
        ("paths", joined(&fileset.paths)),
        ("allow", allow),
    ];
    let settings = [
        ("uid_map", fileset.uid_map.clone()),
        ("gid_map", fileset.gid_map.clone()),
        ("pin", if fileset.pinned { "on" } else { "" }.into()),
        ("locations", joined(fileset.wanted_locations)),
    ];
    let facts =
        facts.into_iter().chain(settings.into_iter().filter(|(_, value)| !value.is_empty()));
    let junctions = fileset
        .junctions
        .iter()
        .map(|junction| ["junction".into(), format!("{} -> {}", junction.path, junction.target)]);
    columns(
        facts
            .map(|(key, value)| [key.into(), value])
            .chain(fileset.locations.iter().map(location))
            .chain(fileset.view.iter().flat_map(|it| view(fileset, it)))
            .chain(managed(fileset))
            .chain(copies(fileset))
            .chain(junctions),
    )
}

fn view(fileset: &FilesetView, view: &Membership) -> Vec<[String; 2]> {
    let facts = [
        Some(("view", format!("{} (epoch {})", joined(&view.members), view.epoch))),
        view.witness.clone().map(|witness| ("witness", witness)),
        fileset.consistency.map(|it| ("consistency", word(it))),
        Some(("outlook", view.summary.clone())),
    ];
    facts.into_iter().flatten().map(|(key, value)| [key.into(), value]).collect()
}

/// What a read/write fileset survives, in sentences.
pub(crate) fn prospects(fileset: &FilesetView) -> String {
    let name = &fileset.name;
    match &fileset.view {
        None => String::new(),
        Some(view)
            if view.tolerates == 0 && view.members.len() == 2 && fileset.locations.len() == 2 =>
        {
            format!(
                "{name} has two locations. Losing either loses no data, but the other then stops until the lost one is back \
or unplaced. To go on without either, `place` it on a third server, or give one a vote with `place {name} SERVER --witness`\n"
            )
        }
        Some(view) => format!("{name} {}\n", view.summary),
    }
}

fn managed(fileset: &FilesetView) -> Vec<[String; 2]> {
    let used = fileset.objects.map(|count| {
        ("used", format!("{} in {}", size(fileset.used_bytes), counted(count as usize, "object")))
    });
    let quota = fileset.quota_bytes.map(|bytes| ("quota", size(Some(bytes))));
    let origin = fileset.origin.as_ref().map(|origin| ("fork of", origin.to_string()));
    let placement = fileset.placement.iter().map(|rule| ("placement", rule.to_string()));
    let snapshots = fileset
        .snapshots
        .iter()
        .map(|snapshot| ("snapshot", format!("{}  {}", time(snapshot.taken), snapshot.name)));
    [used, quota, origin]
        .into_iter()
        .flatten()
        .chain(placement)
        .chain(snapshots)
        .map(|(key, value)| [key.into(), value])
        .collect()
}

fn copies(fileset: &FilesetView) -> Vec<[String; 2]> {
    let redirect =
        (fileset.redirect == Redirect::Forward).then(|| ("redirect", word(fileset.redirect)));
    let release = fileset.release.iter().flat_map(|release| {
        let source = release
            .source
            .as_ref()
            .map_or("a fileset that has been destroyed".into(), ToString::to_string);
        [
            ("replica of", source),
            ("release", format!("{}  {}", time(release.taken), release.number)),
        ]
    });
    let replicas = fileset.replicas.iter().map(|name| ("replica", name.to_string()));
    redirect
        .into_iter()
        .chain(release)
        .chain(replicas)
        .map(|(key, value)| [key.into(), value])
        .collect()
}

pub(crate) fn traffic(traffic: Traffic) -> String {
    format!("{} copied, {} sent", size(Some(traffic.data_bytes)), size(Some(traffic.wire_bytes)))
}

pub(crate) fn copied(job: &JobView) -> String {
    match job.traffic {
        Some(Traffic { wire_bytes: 0, .. }) => {
            "handed over in the pool that both servers share\n".into()
        }
        Some(copied) => format!("{}\n", traffic(copied)),
        None => String::new(),
    }
}

pub(crate) fn schedules(schedules: &[ScheduleView]) -> String {
    let every = |schedule: &ScheduleView| {
        humantime::format_duration(Duration::from_secs(schedule.every_seconds)).to_string()
    };
    let row = |s: &ScheduleView| {
        [
            s.fileset.to_string(),
            s.name.to_string(),
            every(s),
            joined((s.keep > 0).then_some(s.keep)),
            joined((s.keep > 0).then_some(s.snapshots)),
        ]
    };
    table(["FILESET", "SCHEDULE", "EVERY", "KEEP", "SNAPSHOTS"], schedules.iter().map(row))
}

pub(crate) fn findings(job: &JobView) -> String {
    match &job.problems[..] {
        [] => "no damage found\n".into(),
        found => table(
            ["FILESET", "FILE", "PROBLEM"],
            found.iter().map(|p| [p.fileset.clone(), joined(&p.paths), p.message.clone()]),
        ),
    }
}

pub(crate) fn whereabouts(found: &Whereabouts) -> String {
    let Some(fileset) = &found.fileset else {
        return format!("{} is one of the cell's own directories, on every server\n", found.path);
    };
    let facts =
        [["fileset".into(), fileset.clone()], ["path in it".into(), found.inner_path.to_string()]];
    columns(facts.into_iter().chain(found.locations.iter().map(location)))
}

pub(crate) fn clients(clients: &[ClientView]) -> String {
    let row = |c: &ClientView| {
        let silence = format!("{}s", c.silent_seconds);
        [
            match (c.forwarded, c.through) {
                (true, _) => format!("{} (forwarded)", c.server),
                (false, Some(address)) => format!("{} ({address})", c.server),
                (false, None) => c.server.to_string(),
            },
            c.address.to_string(),
            c.version.clone(),
            c.opens.to_string(),
            c.locks.to_string(),
            c.delegations.to_string(),
            silence,
            c.name.clone(),
        ]
    };
    table(
        ["SERVER", "CLIENT", "NFS", "OPENS", "LOCKS", "DELEGATIONS", "SILENT", "NAME"],
        clients.iter().map(row),
    )
}

pub(crate) fn pools(pools: &[PoolView]) -> String {
    let row = |p: &PoolView| {
        [
            p.server.to_string(),
            p.name.to_string(),
            size(p.total_bytes),
            size(p.available_bytes),
            p.directory.display().to_string(),
        ]
    };
    table(["SERVER", "POOL", "SIZE", "FREE", "DIRECTORY"], pools.iter().map(row))
}

pub(crate) fn cells(cells: &[CellView]) -> String {
    let allow = |cell: &CellView| {
        if cell.allow.is_empty() { "loopback".into() } else { cell.allow.join(" ") }
    };
    let row = |c: &CellView| {
        [
            c.name.to_string(),
            c.servers.to_string(),
            c.filesets.to_string(),
            c.referrals.to_string(),
            allow(c),
        ]
    };
    table(["CELL", "SERVERS", "FILESETS", "REFERRALS", "ALLOW"], cells.iter().map(row))
}

pub(crate) fn admins(admins: &[AdminView]) -> String {
    let may = |admin: &AdminView| if admin.read_only { "look" } else { "change" };
    let row = |a: &AdminView| {
        [
            a.name.to_string(),
            may(a).into(),
            a.subtree.as_ref().map_or("the cell".into(), ToString::to_string),
        ]
    };
    table(["NAME", "MAY", "WHERE"], admins.iter().map(row))
}

fn time(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(
        UNIX_EPOCH + Duration::from_secs(seconds.min(u32::MAX.into())),
    )
    .to_string()
}

pub(crate) fn jobs(jobs: &[JobView]) -> String {
    let row = |job: &JobView| {
        [
            job.id.to_string(),
            word(job.state),
            time(job.started),
            job.by.clone(),
            job.command.clone(),
        ]
    };
    table(["JOB", "STATE", "STARTED", "BY", "COMMAND"], jobs.iter().map(row))
}

pub(crate) fn job(job: &JobView) -> String {
    let state = joined(std::iter::once(&word(job.state)).chain(&job.doing).chain(&job.error));
    let facts = [
        ("job", job.id.to_string()),
        ("command", job.command.clone()),
        ("by", job.by.clone()),
        ("started", time(job.started)),
        ("state", state),
    ];
    let found =
        if job.problems.is_empty() { String::new() } else { format!("\n{}", findings(job)) };
    let facts = facts.into_iter().chain(job.reason.clone().map(|it| ("reason", it)));
    let facts = facts.chain(job.traffic.map(|it| ("traffic", traffic(it))));
    columns(facts.map(|(key, value)| [key.into(), value])) + &found
}
