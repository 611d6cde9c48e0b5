//! Running `glamour-admin`.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

use crate::{Daemon, Host, binary};

/// `glamour-admin` with the options that reach one server.
///
/// A command is given as one line, which is split at spaces outside single quotes.
#[derive(Clone)]
pub struct Admin {
    host: Option<Host>,
    options: Vec<OsString>,
}

impl Daemon {
    /// Through the local socket.
    pub fn admin(&self) -> Admin {
        Admin { host: None, options: vec!["--state".into(), self.state_dir().into()] }
    }
}

impl Admin {
    /// From `host`, over TLS.
    pub fn remote(host: &Host, server: &Host, credential: &Path) -> Self {
        let options = [
            "--server".into(),
            server.ipv4().to_string().into(),
            "--credential".into(),
            credential.into(),
        ];
        Self { host: Some(host.clone()), options: options.into() }
    }

    pub fn command(&self, line: &str) -> Command {
        let program = binary("glamour-admin");
        let mut command = self
            .host
            .as_ref()
            .map_or_else(|| Command::new(&program), |host| host.command(&program));
        let words = line.split('\'').enumerate().flat_map(|(index, part)| match index % 2 {
            0 => Vec::from_iter(part.split_whitespace()),
            _ => vec![part],
        });
        command.args(&self.options).args(words).stdin(Stdio::null());
        command
    }

    pub fn attempt(&self, line: &str) -> Output {
        self.command(line).output().expect("cannot run glamour-admin")
    }

    /// As [`Admin::attempt`], but ends the command after so many seconds, with status 124.
    pub fn attempt_within(&self, seconds: u64, line: &str) -> Output {
        let (command, mut limited) = (self.command(line), Command::new("timeout"));
        limited.arg(seconds.to_string()).arg(command.get_program()).args(command.get_args());
        limited.stdin(Stdio::null()).output().expect("cannot run glamour-admin")
    }

    /// The output of a command that must succeed, without its last line ending.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let output = self.attempt(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim_end().into()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("--json {line}"))).expect("the output is not JSON")
    }

    /// The command must end with status 1, and `message` in its last line.
    #[track_caller]
    pub fn refused(&self, line: &str, message: &str) {
        let output = self.attempt(line);
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{line}: {said}");
        assert!(said.lines().last().is_some_and(|last| last.contains(message)), "{line}: {said}");
    }

    /// Starts a job, and returns its number.
    #[track_caller]
    pub fn begin(&self, line: &str) -> u64 {
        self.json(&format!("--no-wait {line}"))["id"].as_u64().expect("the job has no number")
    }

    /// The job, once `condition` holds for it. The server may be unable to answer for a while.
    #[track_caller]
    pub fn job_when(
        &self,
        id: u64,
        what: &str,
        mut condition: impl FnMut(&Value) -> bool,
    ) -> Value {
        let mut job = Value::Null;
        crate::wait_until(&format!("job {id} {what}"), || {
            job = serde_json::from_slice(&self.attempt(&format!("--json job show {id}")).stdout)
                .unwrap_or_default();
            let is_met = !job.is_null() && condition(&job);
            assert!(
                is_met || job.is_null() || !job["doing"].is_null(),
                "job {id} has ended before it {what}: {job}"
            );
            is_met
        });
        job
    }

    /// The job, once it has nothing left to do.
    #[track_caller]
    pub fn ended(&self, id: u64) -> Value {
        self.job_when(id, "ends", |job| job["state"] != "running" && job["doing"].is_null())
    }

    /// The servers of a fileset's locations, with spaces between.
    #[track_caller]
    pub fn holders(&self, name: &str) -> String {
        let locations =
            self.json(&format!("show {name}"))["locations"].as_array().cloned().unwrap_or_default();
        Vec::from_iter(locations.iter().filter_map(|location| location["server"].as_str()))
            .join(" ")
    }

    /// Returns when exactly these locations, named with spaces between, are in the view and serving.
    #[track_caller]
    pub fn wait_for_view(&self, name: &str, members: &str) {
        crate::wait_until(&format!("the view of {name} is {members}"), || {
            let shown: Value =
                serde_json::from_slice(&self.attempt(&format!("--json show {name}")).stdout)
                    .unwrap_or_default();
            let locations = shown["locations"].as_array().into_iter().flatten();
            let serving = locations.filter(|it| it["state"] == "serving").count();
            shown["view"]["members"] == Value::from_iter(members.split(' '))
                && serving == members.split(' ').count()
        });
    }

    /// Each server's value of a field of `server list`, as `NAME=VALUE`, with spaces between.
    #[track_caller]
    pub fn servers(&self, field: &str) -> String {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let servers = self.json("server list").as_array().cloned().unwrap_or_default();
        Vec::from_iter(
            servers
                .iter()
                .map(|server| format!("{}={}", text(&server["name"]), text(&server[field]))),
        )
        .join(" ")
    }
}
