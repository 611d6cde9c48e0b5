//! A script that runs in a guest.

use std::thread;
use std::time::Duration;

use super::machine::{JobId, Machine};
use crate::PATIENCE;
use crate::process::{print_log, read_log};
use crate::wait::poll;

/// A process that waits for a dead server may take this long to notice a signal, or never.
const KILL_PATIENCE: Duration = Duration::from_secs(10);

/// The terminal between the harness and the agent cuts longer lines.
const MAX_INPUT_LINE_BYTES: usize = 4000;

/// How a script ended.
#[derive(Debug)]
pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

/// A running script. It is killed on drop, and its output is printed if the test fails.
pub struct Job<'guest> {
    machine: &'guest Machine,
    id: JobId,
    lines_read: usize,
}

impl<'guest> Job<'guest> {
    pub(super) fn start(machine: &'guest Machine, request: &str, script: &str) -> Self {
        Self { machine, id: machine.start(request, script), lines_read: 0 }
    }

    pub fn is_running(&self) -> bool {
        self.machine.status(self.id).is_none() && !self.machine.is_gone()
    }

    /// Gives the script a line of standard input.
    #[track_caller]
    pub fn tell(&self, line: &str) {
        assert!(
            !line.contains('\n') && line.len() <= MAX_INPUT_LINE_BYTES,
            "not one short line: {line}"
        );
        self.machine.request(&format!("tell {} {line}", self.id));
    }

    /// The next line of standard output, once there is one.
    #[track_caller]
    pub fn read_line(&mut self) -> String {
        let line = self.read_line_within(PATIENCE);
        line.unwrap_or_else(|| panic!("the script printed no line within {PATIENCE:?}"))
    }

    /// The next line of standard output, or `None` if the script is still silent after `limit`.
    #[track_caller]
    pub(super) fn read_line_within(&mut self, limit: Duration) -> Option<String> {
        let line = poll(limit, || {
            let ended = !self.is_running();
            let line = self.unread_line();
            (ended || line.is_some()).then_some(line)
        })?;
        self.lines_read += 1;
        Some(line.expect("the script ended where a line of output was expected"))
    }

    /// Waits for the script to succeed, and returns its standard output without the last newline.
    #[track_caller]
    pub fn finish(self) -> String {
        self.finish_within(PATIENCE)
    }

    #[track_caller]
    pub(super) fn finish_within(self, limit: Duration) -> String {
        let outcome = self.outcome(limit);
        assert_eq!(outcome.status, 0, "the script failed in the guest: {}", outcome.stderr);
        outcome.stdout.trim_end_matches('\n').to_owned()
    }

    /// Waits for the script to end, well or badly. Panics if it runs for longer than `limit`.
    #[track_caller]
    pub fn outcome(&self, limit: Duration) -> Outcome {
        let Some(status) = self.wait(limit) else {
            assert!(!self.machine.is_gone(), "the guest has died");
            panic!("the script was still running after {limit:?}");
        };
        Outcome { status, stdout: self.read("out"), stderr: self.read("err") }
    }

    pub(super) fn wait(&self, limit: Duration) -> Option<i32> {
        poll(limit, || (!self.is_running()).then_some(()));
        self.machine.status(self.id)
    }

    fn unread_line(&self) -> Option<String> {
        let output = self.read("out");
        output.split_inclusive('\n').nth(self.lines_read)?.strip_suffix('\n').map(str::to_owned)
    }

    fn read(&self, extension: &str) -> String {
        read_log(&self.machine.job_file(self.id, extension))
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            for (title, extension) in
                [("script", "sh"), ("its output", "out"), ("its errors", "err")]
            {
                print_log(title, &self.read(extension));
            }
        } else if self.is_running() {
            self.machine.request(&format!("kill {}", self.id));
            self.wait(KILL_PATIENCE);
        }
    }
}
