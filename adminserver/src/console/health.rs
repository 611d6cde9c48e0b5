//! The state of the cell in one line.

use serde::Serialize;

use crate::api::{ServerState, Status};

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    Good,
    /// Everything is served, and something needs attention.
    Warning,
    /// Something is not served, or nothing can be changed.
    Bad,
}

#[derive(Serialize)]
pub(super) struct Health {
    level: Level,
    line: String,
}

impl Health {
    pub(super) fn of(status: &Status) -> Self {
        let unserved = status.survival.iter().filter(|it| !it.outlook.is_served);
        let filesets = Vec::from_iter(unserved.flat_map(|it| &it.filesets));
        let addresses = status.addresses.iter().filter(|it| !it.outlook.is_served);
        let addresses = Vec::from_iter(addresses.map(|it| it.address));
        let servers = |state| {
            Vec::from_iter(status.servers.iter().filter(|it| it.state == state).map(|it| &it.name))
        };
        let is_bad = !status.quorum || !filesets.is_empty() || !addresses.is_empty();
        let clauses = [
            (!status.quorum).then(|| "The cell has no quorum".into()),
            clause("Server", &servers(ServerState::Down), "down"),
            clause("Server", &servers(ServerState::CutOff), "cut off"),
            clause("Fileset", &filesets, "not being served"),
            clause("Service address", &addresses, "not being served"),
        ];
        let line = Vec::from_iter(clauses.into_iter().flatten()).join(". ");
        let (level, line) = match status.problems.len() {
            _ if is_bad => (Level::Bad, format!("{line}.")),
            _ if !line.is_empty() => (Level::Warning, format!("{line}. Every fileset is served.")),
            0 => (Level::Good, "All is well.".into()),
            1 => (Level::Warning, "Every fileset is served, but 1 thing needs attention.".into()),
            count => (
                Level::Warning,
                format!("Every fileset is served, but {count} things need attention."),
            ),
        };
        Self { level, line }
    }
}

fn clause(noun: &str, names: &[impl std::fmt::Display], state: &str) -> Option<String> {
    let ending = if noun.ends_with('s') { "es" } else { "s" };
    match names {
        [] => None,
        [one] => Some(format!("{noun} {one} is {state}")),
        [one, other] => Some(format!("{noun}{ending} {one} and {other} are {state}")),
        _ => Some(format!("{} {}{ending} are {state}", names.len(), noun.to_lowercase())),
    }
}
