//! `glamourd`: reads its settings, wires the server together, and runs until it is told to stop.

mod config;
mod daemon;
mod flags;
mod listen;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use flags::Flags;

const WRONG_USAGE: u8 = 2;

fn main() -> ExitCode {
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
    match daemon::run(flags) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => stop(&error.to_string(), ExitCode::FAILURE),
    }
}

/// The cause stays on one line, whatever a path in it contains.
fn stop(cause: &str, code: ExitCode) -> ExitCode {
    eprintln!("glamourd: {}", cause.replace(char::is_control, " "));
    code
}

fn first_paragraph(message: &str) -> String {
    let lines = message.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
    Vec::from_iter(lines.map(str::trim)).join(" ")
}

fn start_logging() {
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .with_env_var("GLAMOUR_LOG");
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .init();
}
