//! `glamourd demo`: a throw-away cell of three on loopback addresses.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use adminserver::Failure;
use adminserver::api::{self, AwaitJob, Invite, JobState, Request, Submit};
use celldb::{Change, CopyOptions, Creation, JobId, Nursery, RequestId, default_pool};
use peer::Link;
use rustix::process::{Signal, set_parent_process_death_signal};
use tokio::signal::unix::{SignalKind, signal};

const SERVERS: [(&str, &str); 3] = [("a", "127.0.0.11"), ("b", "127.0.0.12"), ("c", "127.0.0.13")];
const DASHBOARD: &str = "127.0.0.11:8049";
/// Set for the servers, so that they end with the demo however that ends.
const IS_PART: &str = "GLAMOUR_IS_PART_OF_DEMO";
const TIMEOUT: Duration = Duration::from_secs(60);
const SAMPLES: [(&str, &str); 2] = [
    (
        "welcome.txt",
        "This file comes from notes, an ordinary directory that Glamour serves in place.\n",
    ),
    ("plans.txt", "Change this file, and then run `glamour-admin release published`.\n"),
];

/// Is killed on drop: nothing that it has is worth a hand-over.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        // It may have been killed already, as one of the things to try.
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub(crate) fn end_with_the_demo() {
    if std::env::var_os(IS_PART).is_some() {
        let _ = set_parent_process_death_signal(Some(Signal::KILL));
    }
}

pub(crate) fn run() -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
    let [interrupt, terminate, hangup] = runtime.block_on(async { kinds.map(signal) });
    let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
    let dir = tempfile::Builder::new().prefix("glamour-demo-").tempdir()?;
    let (link, mut servers) = (Link::local(&dir.path().join("a")), Vec::new());
    for (name, address) in SERVERS {
        let flags = match servers.is_empty() {
            true => vec!["--cell=demo".into(), format!("--http={DASHBOARD}")],
            false => vec![format!("--join={}", ask(&link, Invite { valid_seconds: 600 })?)],
        };
        servers.push(start(dir.path(), (name, address), &flags)?);
    }
    samples(write_notes(dir.path())?)?.into_iter().try_for_each(|it| change(&link, it))?;
    print_advice(dir.path(), servers[2].0.id());
    runtime.block_on(async {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {}, _ = hangup.recv() => {} }
    });
    drop(servers);
    Ok(dir.close()?)
}

fn start(dir: &Path, (name, address): (&str, &str), flags: &[String]) -> Result<Server, Failure> {
    let (log, mut command) =
        (dir.join(format!("{name}.log")), Command::new(std::env::current_exe()?));
    command
        .arg("--state")
        .arg(dir.join(name))
        .args(["--name", name, "--listen", address])
        .args(flags);
    command
        .env(IS_PART, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(File::create(&log)?);
    // In a group of its own, Ctrl-C does not reach it.
    let mut server = Server(command.process_group(0).spawn()?);
    let mut line = String::new();
    BufReader::new(server.0.stdout.take().expect("it is piped")).read_line(&mut line)?;
    if line.starts_with("ready") {
        return Ok(server);
    }
    let log = fs::read_to_string(log)?;
    let cause = log.lines().last().unwrap_or("it has ended").trim_start_matches("glamourd: ");
    Err(format!(
        "the demo needs ports 2049, 2050 and 8049 of {address}, and its server {name} says: {cause}"
    )
    .into())
}

fn write_notes(dir: &Path) -> Result<PathBuf, Failure> {
    let notes = dir.join("notes");
    fs::create_dir(&notes)?;
    SAMPLES.iter().try_for_each(|(name, text)| fs::write(notes.join(name), text))?;
    Ok(notes)
}

fn samples(directory: PathBuf) -> Result<Vec<Change>, Failure> {
    let creation =
        Creation { pool: default_pool(), quota_bytes: Some(1 << 30), uid: 0, gid: 0, mode: 0o1777 };
    let create = |name: &str, on: &str| -> Result<_, Failure> {
        let (at, creation) = (Some(format!("/{name}").parse()?), creation.clone());
        Ok(Change::Create { name: name.parse()?, on: on.parse()?, at, creation })
    };
    let place = |name: &str, on: &str| -> Result<_, Failure> {
        Ok(Change::Place { name: name.parse()?, on: on.parse()?, options: CopyOptions::default() })
    };
    Ok(vec![
        Change::PromoteDirectory {
            name: "notes".parse()?,
            directory,
            on: "a".parse()?,
            at: Some("/notes".parse()?),
        },
        Change::Replica {
            source: "notes".parse()?,
            name: "published".parse()?,
            on: "b".parse()?,
            at: Some("/published".parse()?),
            options: CopyOptions::default(),
        },
        place("published", "c")?,
        create("scratch", "b")?,
        create("shared", "a")?,
        place("shared", "b")?,
        place("shared", "c")?,
        Change::AddNursery(Nursery {
            path: "/home".parse()?,
            placement: None,
            creation: creation.clone(),
            most: 100,
        }),
    ])
}

fn ask<R: Request>(link: &Link, request: R) -> Result<R::Reply, Failure> {
    Ok(link.call(&api::Command { cell: None, request }, TIMEOUT)?.value)
}

fn change(link: &Link, change: Change) -> Result<(), Failure> {
    let mut job = ask(link, Submit { request: RequestId(peer::random()), change })?;
    loop {
        job = ask(link, AwaitJob { id: JobId(job.id) })?;
        match job.state {
            JobState::Running => {}
            JobState::Done => return Ok(()),
            _ => {
                return Err(
                    format!("cannot {}: {}", job.command, job.error.unwrap_or_default()).into()
                );
            }
        }
    }
}

fn print_advice(dir: &Path, pid_of_c: u32) {
    let (state, address) =
        (crate::daemon::shell_word(&dir.join("a").to_string_lossy()), SERVERS[0].1);
    println!(
        "ready: the cell demo has the servers a, b and c, and a dashboard at http://{DASHBOARD}/

In another terminal, try:

    export GLAMOUR_STATE={state}
    glamour-admin status
    sudo mount -t nfs4 -o soft {address}:/demo /mnt
    cat /mnt/published/welcome.txt      # a read-only replica of /mnt/notes
    mkdir /mnt/home/me                  # makes a fileset
    date >/mnt/scratch/f                # is on b
    glamour-admin migrate scratch a     # moves it while it is mounted
    glamour-admin list
    kill -9 {pid_of_c:<27} # ends c
    date >/mnt/shared/f                 # goes on with two of its three copies
    sudo umount -R /mnt

Unmount first, and then press Ctrl-C here. That deletes everything."
    );
}
