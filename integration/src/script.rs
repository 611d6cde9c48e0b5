//! Shell scripts on this machine.

use std::path::Path;
use std::process::Command;

use crate::{output_of, package_file};

/// Runs a script on this machine, with the same functions and strictness as in a guest.
#[track_caller]
pub fn run_in(dir: impl AsRef<Path>, script: &str) -> String {
    let mut bash = Command::new("bash");
    bash.args(["-c", &format!(r#"source "$1"; strict; umask 022; {script}"#), "bash"]);
    output_of(bash.arg(package_file("guest/prelude.sh")).current_dir(dir)).trim_end().to_owned()
}
