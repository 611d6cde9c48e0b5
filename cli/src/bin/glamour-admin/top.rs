//! `top`: the busiest servers, filesets and clients, again and again.

use std::io::{self, IsTerminal};
use std::time::Duration;

use adminserver::Failure;
use adminserver::api::{GetLoad, LoadEntry, LoadView};
use clap::Args;

use crate::output::{size, table};
use crate::session::Session;

/// Clears the screen, and has long lines cut off at its edge until the second.
const AROUND: [&str; 2] = ["\x1b[H\x1b[2J\x1b[?7l", "\x1b[?7h"];
/// Each table's heading and the line after it.
const LINES_PER_TABLE: usize = 2;
const TEXT_CHARS: usize = 40;

#[derive(Debug, Args)]
pub(crate) struct Top {
    /// Print it once, as it is anyway with --json or into a pipe
    #[arg(long)]
    once: bool,
    /// How often to print it
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = humantime::parse_duration)]
    every: Duration,
}

impl Session {
    pub(crate) fn top(&self, Top { once, every }: Top) -> Result<(), Failure> {
        if once || self.options.json || !io::stdout().is_terminal() {
            return self.show(&self.ask(GetLoad {})?, |load| tables(load, usize::MAX));
        }
        loop {
            let height =
                rustix::termios::tcgetwinsize(io::stdout()).map_or(0, |it| it.ws_row.into());
            let lines = if height == 0 { 24 } else { height };
            self.show(&self.ask(GetLoad {})?, |load| AROUND.join(&tables(load, lines)))?;
            std::thread::sleep(every.max(Duration::from_millis(200)));
        }
    }
}

/// Each table has as many rows as let them all fit.
fn tables(load: &LoadView, lines: usize) -> String {
    let has_sites = load.sites.iter().any(|it| it.name != "(none)");
    let all = [
        (["SERVER", "SITE"], &load.servers[..]),
        (["CLIENTS AT", ""], if has_sites { &load.sites[..] } else { &[] }),
        (["FILESET", "ON"], &load.filesets),
        (["CLIENT", "NAME"], &load.clients),
    ];
    let shown = Vec::from_iter(all.into_iter().filter(|it| !it.1.is_empty()));
    let needs =
        |rows: usize| shown.iter().map(|it| it.1.len().min(rows) + LINES_PER_TABLE).sum::<usize>();
    let longest = shown.iter().map(|it| it.1.len()).max().unwrap_or(0);
    let rows = (1..=longest).rfind(|&it| needs(it) <= lines).unwrap_or(1);
    let clip = |text: &str| String::from_iter(text.chars().take(TEXT_CHARS));
    let row = |it: &LoadEntry| {
        let (requests, bytes) = (it.requests_per_second, Some(it.bytes_per_second as u64));
        [clip(&it.name), format!("{requests:.0}"), size(bytes), clip(&it.detail)]
    };
    let tables = shown.iter().map(|([name, detail], entries)| {
        table([name, "REQUESTS/S", "BYTES/S", detail], entries.iter().take(rows).map(row))
    });
    Vec::from_iter(tables).join("\n")
}
