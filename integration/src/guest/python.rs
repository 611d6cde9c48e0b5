//! A process in a guest whose system calls the test makes one at a time.

use std::time::Duration;

use super::Job;

/// A Python interpreter with `os`, `fcntl`, and the lock functions of `guest/repl.py`.
/// It keeps its variables, descriptors and locks from one line to the next.
pub struct Python<'guest>(pub(super) Job<'guest>);

impl Python<'_> {
    /// Runs one line, which must succeed, and returns the `repr` of its value.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        match self.attempt(line) {
            Ok(value) => value,
            Err(errno) => panic!("{errno} from {line}"),
        }
    }

    /// Runs one line, which must fail, and returns the error's name, such as `ESTALE`.
    #[track_caller]
    pub fn errno(&mut self, line: &str) -> String {
        match self.attempt(line) {
            Ok(value) => panic!("{line} succeeded, with {value}"),
            Err(errno) => errno,
        }
    }

    #[track_caller]
    pub fn attempt(&mut self, line: &str) -> Result<String, String> {
        self.begin(line);
        self.answer()
    }

    /// Starts a line that may block. Its result comes from [`answer`](Self::answer).
    pub fn begin(&self, line: &str) {
        self.0.tell(line);
    }

    #[track_caller]
    pub fn answer(&mut self) -> Result<String, String> {
        parse(&self.0.read_line())
    }

    /// `None` if the line that was begun is still blocked after `limit`.
    #[track_caller]
    pub fn answer_within(&mut self, limit: Duration) -> Option<Result<String, String>> {
        self.0.read_line_within(limit).as_deref().map(parse)
    }
}

fn parse(answer: &str) -> Result<String, String> {
    match answer.split_once(' ') {
        Some(("ok", value)) => Ok(value.to_owned()),
        Some(("error", errno)) => Err(errno.to_owned()),
        _ => panic!("not an answer: {answer}"),
    }
}
