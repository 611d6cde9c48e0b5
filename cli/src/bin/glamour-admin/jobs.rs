//! `job`: its arguments, what it asks, and how jobs and their results are shown.

use adminserver::Failure;
use adminserver::api::{JobView, ListJobs, ShowJob};
use celldb::{Change, JobId, Traffic};
use clap::Subcommand;

use crate::options::examples;
use crate::output::{columns, joined, size, table, time, word};
use crate::session::Session;

#[derive(Debug, Subcommand)]
pub(crate) enum JobCommand {
    /// List running and recent jobs
    #[command(after_help = examples!("job list"))]
    List,
    /// Show one job
    #[command(after_help = examples!("job show 12"))]
    Show { id: u64 },
    /// Stop a running job, and undo what it has done
    #[command(after_help = examples!("job cancel 12"))]
    Cancel { id: u64 },
    /// Let a `migrate --hold` hand over, and wait until it has
    #[command(after_help = examples!("job cutover 12"))]
    Cutover { id: u64 },
}

impl Session {
    pub(crate) fn run_job(&self, command: JobCommand) -> Result<(), Failure> {
        match command {
            JobCommand::List => self.show(&self.ask(ListJobs {})?, |list| jobs(list)),
            JobCommand::Show { id } => self.show(&self.ask(ShowJob { id: JobId(id) })?, job),
            JobCommand::Cutover { id } => self.cut_over(JobId(id)),
            JobCommand::Cancel { id } => self.change(Change::Cancel(JobId(id))),
        }
    }

    fn cut_over(&self, id: JobId) -> Result<(), Failure> {
        self.submit(Change::Cutover(id))?;
        self.see_through(self.ask(ShowJob { id })?, copied).map(drop)
    }
}

fn jobs(jobs: &[JobView]) -> String {
    let row = |job: &JobView| {
        [
            job.id.to_string(),
            word(job.state),
            time(job.started),
            job.by.clone(),
            job.command.clone(),
        ]
    };
    table(["JOB", "STATE", "STARTED", "BY", "COMMAND"], jobs.iter().map(row))
}

fn job(job: &JobView) -> String {
    let state = joined(std::iter::once(&word(job.state)).chain(&job.doing).chain(&job.error));
    let facts = [
        ("job", job.id.to_string()),
        ("command", job.command.clone()),
        ("by", job.by.clone()),
        ("started", time(job.started)),
        ("state", state),
    ];
    let found =
        if job.problems.is_empty() { String::new() } else { format!("\n{}", findings(job)) };
    let facts = facts.into_iter().chain(job.reason.clone().map(|it| ("reason", it)));
    let facts = facts.chain(job.traffic.map(|it| ("traffic", traffic(it))));
    columns(facts.map(|(key, value)| [key.into(), value])) + &found
}

pub(crate) fn traffic(traffic: Traffic) -> String {
    format!("{} copied, {} sent", size(Some(traffic.data_bytes)), size(Some(traffic.wire_bytes)))
}

pub(crate) fn copied(job: &JobView) -> String {
    match job.traffic {
        Some(Traffic { wire_bytes: 0, .. }) => {
            "handed over in the pool that both servers share\n".into()
        }
        Some(copied) => format!("{}\n", traffic(copied)),
        None => String::new(),
    }
}

pub(crate) fn findings(job: &JobView) -> String {
    match &job.problems[..] {
        [] => "no damage found\n".into(),
        found => table(
            ["FILESET", "FILE", "PROBLEM"],
            found.iter().map(|p| [p.fileset.clone(), joined(&p.paths), p.message.clone()]),
        ),
    }
}
