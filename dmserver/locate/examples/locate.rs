//! Prints where each reference on the command line leads, best first.

use std::error::Error;
use std::process::ExitCode;

use locate::Locator;

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run() -> Result<(), Box<dyn Error>> {
    let runtime = tokio::runtime::Runtime::new()?;
    let locator = Locator::new(runtime.handle().clone());
    for reference in std::env::args().skip(1) {
        locator.locate(&reference.parse()?)?.iter().for_each(|target| println!("{target}"));
    }
    Ok(())
}
