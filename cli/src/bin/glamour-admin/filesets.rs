//! How filesets and their locations are shown to a person.

use adminserver::api::{
    FilesetView, LocationState, LocationView, Membership, ScrubResult, Whereabouts,
};
use celldb::Redirect;
use names::Label;

use crate::output::{columns, counted, joined, size, table, time, word};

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

fn with_source(value: &str, source: Option<&Label>) -> String {
    match source {
        Some(source) if !value.is_empty() => format!("{value} (inherited from {source})"),
        _ => value.into(),
    }
}

pub(crate) fn fileset(fileset: &FilesetView) -> String {
    let allow =
        if fileset.allow.is_empty() { "as the cell".into() } else { fileset.allow.join(" ") };
    let facts = [
        ("name", fileset.name.clone()),
        ("kind", word(fileset.kind)),
        ("paths", joined(&fileset.paths)),
        ("allow", with_source(&allow, fileset.allow_from.as_ref())),
    ];
    let settings = [
        ("uid_map", with_source(&fileset.uid_map, fileset.maps_from.as_ref())),
        ("gid_map", with_source(&fileset.gid_map, fileset.maps_from.as_ref())),
        (
            "schedules",
            fileset.schedules_from.iter().map(|it| format!("inherited from {it}")).collect(),
        ),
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
    let snapshots = fileset.snapshots.iter().map(|it| {
        let kept = it
            .only_on
            .as_ref()
            .map(|server| format!("  (what {server} had when it was overruled)"));
        ("snapshot", format!("{}  {}{}", time(it.taken), it.name, kept.unwrap_or_default()))
    });
    let scrubs = fileset.locations.iter().filter_map(|at| {
        let ScrubResult { finished, verified_bytes, mended_blocks, problems } =
            at.scrub.as_ref()?;
        let mended = counted(*mended_blocks as usize, "damaged block");
        let outcome = match (problems.is_empty(), mended_blocks) {
            (true, 0) => "no damage".into(),
            (true, _) => format!("mended {mended}"),
            (false, _) => problems.join("; "),
        };
        let verified = size(Some(*verified_bytes));
        Some((
            "scrub",
            format!("{}  {}: {verified} verified, {outcome}", time(finished.0), at.server),
        ))
    });
    [used, quota, origin]
        .into_iter()
        .flatten()
        .chain(placement)
        .chain(scrubs)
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

pub(crate) fn whereabouts(found: &Whereabouts) -> String {
    let Some(fileset) = &found.fileset else {
        return format!("{} is one of the cell's own directories, on every server\n", found.path);
    };
    let facts =
        [["fileset".into(), fileset.clone()], ["path in it".into(), found.inner_path.to_string()]];
    columns(facts.into_iter().chain(found.locations.iter().map(location)))
}
