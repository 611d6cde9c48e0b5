//! `glamour-admin`: sends one command to a server and shows the answer.

mod addresses;
mod archives;
mod arguments;
mod changes;
mod credential;
mod doctor;
mod looks;
mod moves;
mod output;
mod policy;
mod run;
mod session;
#[path = "../../shared.rs"]
mod shared;
mod top;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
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
