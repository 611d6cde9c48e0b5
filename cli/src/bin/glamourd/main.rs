//! `glamourd`: reads its settings, wires the server together, and runs until it is told to stop.

mod config;
mod daemon;
mod demo;
mod endpoints;
mod flags;
mod heap;
mod limits;
mod listen;
mod outlets;
mod security;
#[path = "../../shared.rs"]
mod shared;
mod startup;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;
use tracing_subscriber::EnvFilter;

use flags::{Flags, Tool};
use shared::{WRONG_USAGE, stop};

/// Libraries whose logs only their own developers can act on.
const QUIET: &str = "openraft=off,hickory_resolver=off,hickory_net=off,hickory_proto=off,\
                     hickory_server=off,ldap3=off,rusqlite_migration=off,rustls=off";

fn main() -> ExitCode {
    if let Some(code) = shared::write_manual_if_asked::<Flags>() {
        return code;
    }
    let flags = match Flags::try_parse() {
        Ok(flags) => flags,
        Err(help) if matches!(help.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion) => {
            help.exit()
        }
        Err(error) => return stop(&first_paragraph(&error.to_string()), WRONG_USAGE.into()),
    };
    let flags = match config::complete(flags) {
        Ok(flags) => flags,
        Err(error) => return stop(&error.to_string(), WRONG_USAGE.into()),
    };
    start_logging();
    let result = match &flags.tool {
        None => {
            demo::end_with_the_demo();
            daemon::run(&flags)
        }
        Some(Tool::Demo) => demo::run(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => stop(&error.to_string(), ExitCode::FAILURE),
    }
}

fn first_paragraph(message: &str) -> String {
    let lines = message.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
    Vec::from_iter(lines.map(str::trim)).join(" ")
}

fn start_logging() {
    let wanted = std::env::var("GLAMOUR_LOG").unwrap_or_default();
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("info,{QUIET},{wanted}")))
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        // It would report a log that cannot be written with `eprintln!`, which then panics.
        .log_internal_errors(false)
        .init();
}
