//! Clean-up that does not depend on the test process living to do it.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

/// A shell that runs a chore when its standard input closes. That happens on drop, and equally
/// when this process is killed or exits with the janitor still in a static.
pub(crate) struct Janitor(Child);

impl Janitor {
    /// `chore` sees `subject` as `$1`.
    pub(crate) fn new(chore: &str, subject: impl AsRef<OsStr>) -> Self {
        let shell = Command::new("sh")
            .args(["-c", &format!("read -r _; {chore}"), "janitor"])
            .arg(subject)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of reach of the Ctrl-C that ends the test.
            .process_group(0)
            .spawn();
        Self(shell.expect("cannot start sh"))
    }

    /// The process group that the janitor leads.
    pub(crate) fn process_group(&self) -> i32 {
        self.0.id().cast_signed()
    }

    /// Has the chore done now, if it has not been.
    pub(crate) fn finish(&mut self) {
        // `wait` closes the pipe first. An error means that there is nothing left to wait for.
        let _ = self.0.wait();
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        self.finish();
    }
}
