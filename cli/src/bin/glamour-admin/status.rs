//! How `status` and `clients` are shown to a person.

use adminserver::api::{ClientView, FilesetOutlook, Status};

use crate::output::{counted, joined, table};
use crate::servers::servers;
use crate::shared::printable;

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
