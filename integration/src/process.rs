//! Child processes that cannot outlive the test.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::PATIENCE;
use crate::janitor::Janitor;
use crate::wait::poll;

/// Runs `command` to its end and returns its standard output. Panics unless it succeeds.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = match command.stdin(Stdio::null()).output() {
        Ok(output) => output,
        Err(error) => panic!("cannot start {command:?}: {error}. ./test installs what tests need."),
    };
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} ended with {}:\n{errors}", output.status);
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// A running program. It is killed, with its children, on drop or when the test process dies.
/// It must stay in the foreground: one that leaves its process group escapes.
pub struct Process {
    child: Child,
    janitor: Janitor,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        // The janitor kills its own group, so no recycled process id can be hit by mistake.
        let janitor = Janitor::new("kill -KILL 0", "");
        match command.process_group(janitor.process_group()).spawn() {
            Ok(child) => Self { child, janitor },
            Err(error) => panic!("cannot start {command:?}: {error}"),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        assert_eq!(self.exit_status(), None, "the process has already ended");
        kill_process(Pid::from_child(&self.child), signal).expect("cannot signal a child");
    }

    /// `None` while the program runs.
    pub(crate) fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("cannot ask after a child")
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        poll(PATIENCE, || self.exit_status()).expect("the process did not end")
    }

    /// The ends of a program whose input and output were both piped.
    pub(crate) fn take_pipes(&mut self) -> (ChildStdin, ChildStdout) {
        self.child.stdin.take().zip(self.child.stdout.take()).expect("not piped")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.janitor.finish();
        // Both fail only if the child is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// What has been written to a log so far: nothing, if it does not exist yet.
pub(crate) fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// Adds the end of `log` to a failing test's output.
pub(crate) fn print_log(title: &str, log: &str) {
    const MAX_LINES: usize = 200;
    let lines: Vec<_> = log.lines().collect();
    if !lines.is_empty() {
        let tail = &lines[lines.len().saturating_sub(MAX_LINES)..];
        eprintln!("---- {title} ----\n{}", tail.join("\n"));
    }
}
