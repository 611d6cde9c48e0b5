//! One QEMU process, and the conversation with `guest/agent.sh` inside it.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, ChildStdout, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{fmt, thread};

use parking_lot::Mutex;

use super::Kernel;
use crate::namespace::Namespace;
use crate::process::read_log;
use crate::{Port, Process, Scratch, package_file, wait_until};

const TAP: &str = "tap0";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct JobId(u32);

impl fmt::Display for JobId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// What the agent has said so far.
#[derive(Default)]
struct News {
    ready: bool,
    gone: bool,
    statuses: HashMap<JobId, i32>,
}

pub(super) struct Machine {
    pub(super) kernel: Kernel,
    _qemu: Process,
    requests: ChildStdin,
    news: Arc<Mutex<News>>,
    jobs: AtomicU32,
    /// Where QEMU runs, and where its tap device is while the machine is on no network.
    home: Namespace,
    io: Scratch,
}

impl Machine {
    pub(super) fn boot(kernel: Kernel) -> Self {
        let (home, io) = (Namespace::new(), Scratch::new());
        for file in ["agent.sh", "prelude.sh"] {
            fs::copy(package_file("guest").join(file), io.join(file))
                .expect("cannot copy the agent");
        }
        let mut command = home.command(package_file("guest/linux-guest"));
        command.args(["run", "--tap", TAP]).arg(io.join("agent.sh"));
        command.env("KERNEL", kernel.series()).env("GUEST_TIMEOUT", "0");
        let log = File::create(io.join("qemu.log")).expect("cannot make a file");
        let mut qemu =
            Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log));
        let (requests, answers) = qemu.take_pipes();
        let machine = Self {
            kernel,
            _qemu: qemu,
            requests,
            news: listen(answers),
            jobs: AtomicU32::new(0),
            home,
            io,
        };
        wait_until("the guest has booted", || {
            assert!(!machine.is_gone(), "the guest did not boot:\n{}", machine.log());
            machine.news.lock().ready
        });
        machine
    }

    pub(super) fn connect(&self, port: &Port) {
        self.home.ip(&format!(
            "link set {TAP} netns {} name {}",
            port.switch.path(),
            port.device()
        ));
        port.plug();
    }

    pub(super) fn disconnect(&self, port: &Port) {
        port.switch.ip(&format!(
            "link set {} netns {} name {TAP}",
            port.device(),
            self.home.path()
        ));
    }

    /// `request` is the agent's `run` or `spawn`.
    pub(super) fn start(&self, request: &str, script: &str) -> JobId {
        let id = JobId(self.jobs.fetch_add(1, Ordering::Relaxed));
        fs::write(self.job_file(id, "sh"), script).expect("cannot write a script");
        self.request(&format!("{request} {id}"));
        id
    }

    pub(super) fn request(&self, line: &str) {
        // A dead guest is reported by whoever waits for its answer.
        let _ = (&self.requests).write_all(format!("{line}\n").as_bytes());
    }

    /// `None` while the job runs.
    pub(super) fn status(&self, id: JobId) -> Option<i32> {
        self.news.lock().statuses.get(&id).copied()
    }

    pub(super) fn is_gone(&self) -> bool {
        self.news.lock().gone
    }

    pub(super) fn job_file(&self, id: JobId, extension: &str) -> PathBuf {
        self.io.join(format!("{id}.{extension}"))
    }

    pub(super) fn share(&self, file: &Path) -> String {
        let name = format!("given-{}", file.file_name().expect("not a file").display());
        fs::copy(file, self.io.join(&name)).expect("cannot copy a file to the guest");
        format!("/io/{name}")
    }

    /// What QEMU and the guest's kernel have had to say.
    pub(super) fn log(&self) -> String {
        read_log(&self.io.join("console.log")) + &read_log(&self.io.join("qemu.log"))
    }
}

fn listen(answers: ChildStdout) -> Arc<Mutex<News>> {
    let shared = Arc::new(Mutex::new(News::default()));
    let news = shared.clone();
    thread::spawn(move || {
        for line in BufReader::new(answers).lines().map_while(Result::ok) {
            match parse_status(&line) {
                Some((id, status)) => drop(news.lock().statuses.insert(id, status)),
                None if line == "ready" => news.lock().ready = true,
                None => eprintln!("guest: {line}"),
            }
        }
        news.lock().gone = true;
    });
    shared
}

fn parse_status(line: &str) -> Option<(JobId, i32)> {
    let (id, status) = line.split_once(' ')?;
    Some((JobId(id.parse().ok()?), status.parse().ok()?))
}
