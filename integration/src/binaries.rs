//! Finding the programs under test.

use std::env;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

use crate::{output_of, package_file};

/// The path of one of the workspace's programs, such as `glamourd`.
///
/// Cargo builds another package's programs for no test, so the first call does, in the test's own
/// profile. `GLAMOUR_BIN_DIR` names a directory of programs to use instead.
#[track_caller]
pub fn binary(name: &str) -> PathBuf {
    static DIRECTORY: OnceLock<PathBuf> = OnceLock::new();
    let directory =
        DIRECTORY.get_or_init(|| env::var_os("GLAMOUR_BIN_DIR").map_or_else(build, PathBuf::from));
    let path = directory.join(name);
    path.canonicalize().unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn build() -> PathBuf {
    let test = env::current_exe().expect("cannot find the test's own program");
    // Tests are TARGET/PROFILE/deps/NAME.
    let directory = test.ancestors().nth(2).expect("the test is not in a target directory");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(package_file("..")).args(["build", "--workspace", "--bins"]);
    if let Some(profile) = directory.file_name().filter(|&name| name != "debug") {
        cargo.arg("--profile").arg(profile);
    }
    // Cargo sets these for the test. Build scripts that watch them would run again for nothing.
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"]
            .iter()
            .any(|prefix| name.to_string_lossy().starts_with(prefix))
        {
            cargo.env_remove(name);
        }
    }
    output_of(&mut cargo);
    directory.to_owned()
}
