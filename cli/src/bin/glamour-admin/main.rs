//! `glamour-admin`: sends one command to a server and shows the answer.
//!
//! `arguments` lists the commands and `run` carries them out. A command with subcommands, such as
//! `pool`, has its arguments, requests and tables in a file of its own.

mod addresses;
mod admins;
mod archives;
mod arguments;
mod cells;
mod changes;
mod credential;
mod doctor;
mod filesets;
mod jobs;
mod moves;
mod options;
mod output;
mod policy;
mod pools;
mod run;
mod schedules;
mod servers;
mod session;
#[path = "../../shared.rs"]
mod shared;
mod status;
mod top;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    if let Some(code) = shared::write_manual_if_asked::<arguments::Arguments>() {
        return code;
    }
    let arguments = match arguments::Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(usage) => {
            let _ = usage.print();
            return if usage.use_stderr() { shared::WRONG_USAGE.into() } else { ExitCode::SUCCESS };
        }
    };
    match run::run(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => shared::stop(&error.to_string(), ExitCode::FAILURE),
    }
}
