//! Submits a change, and sees its job through.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use adminserver::Failure;
use adminserver::api::{AwaitJob, JobState, JobView, Submit, WhoAreYou};
use celldb::{Change, JobId, RequestId};
use indicatif::{ProgressBar, ProgressStyle};
use names::Label;

use crate::jobs::traffic;
use crate::options::On;
use crate::session::Session;
use crate::shared::printable;

/// Where there is no bar to watch, a job that takes longer than this says what it is waiting for.
const QUIET_TIME: Duration = Duration::from_secs(3);
/// How long a command waits for one server to put new rules into force.
const ENFORCEMENT_TIME: Duration = Duration::from_secs(8);

impl Session {
    /// Returns once the job is recorded.
    pub(crate) fn submit(&self, change: Change) -> Result<JobView, Failure> {
        self.ask(Submit { request: RequestId(peer::random()), change })
    }

    pub(crate) fn change(&self, change: Change) -> Result<(), Failure> {
        self.run_job_shown_as(change, |_| String::new()).map(drop)
    }

    /// `result` is what a person is told of a job that is done.
    pub(crate) fn run_job_shown_as(
        &self,
        change: Change,
        result: impl Fn(&JobView) -> String,
    ) -> Result<JobView, Failure> {
        self.see_through(self.submit(change)?, result)
    }

    pub(crate) fn see_through(
        &self,
        job: JobView,
        result: impl Fn(&JobView) -> String,
    ) -> Result<JobView, Failure> {
        if self.options.no_wait {
            return self.show(&job, |job| format!("job {}\n", job.id)).map(|()| job);
        }
        let job = self.follow(job)?;
        self.show(
            &job,
            |job| if job.state == JobState::Done { result(job) } else { String::new() },
        )?;
        match job.state {
            JobState::Done => Ok(job),
            _ => Err(job.error.unwrap_or_else(|| format!("job {} was cancelled", job.id)).into()),
        }
    }

    pub(crate) fn follow(&self, submitted: JobView) -> Result<JobView, Failure> {
        let (id, started, mut told) = (submitted.id, Instant::now(), None);
        let bar = ProgressBar::new(1).with_style(
            ProgressStyle::with_template("{spinner} job {prefix} [{bar:20}] {elapsed} {wide_msg}")?
                .progress_chars("=> "),
        );
        bar.set_prefix(id.to_string());
        let mut last_step = (submitted.steps_done, started);
        loop {
            let lost = |cause| {
                format!("{cause}. Job {id} goes on; `glamour-admin job show {id}` says how it ends")
            };
            let job = self
                .ask(AwaitJob { id: JobId(id) })
                .map_err(lost)
                .inspect_err(|_| bar.finish_and_clear())?;
            let Some(doing) =
                job.doing.as_deref().filter(|_| job.state == JobState::Running).map(printable)
            else {
                bar.finish_and_clear();
                return Ok(job);
            };
            if job.steps_done != last_step.0 {
                last_step = (job.steps_done, Instant::now());
            }
            if !job.not_in_force_on.is_empty() && last_step.1.elapsed() > ENFORCEMENT_TIME {
                bar.finish_and_clear();
                return Err(format!(
                    "the change is recorded, but is not in force on {}, where the old rules may still admit clients. \
                     Job {id} ends when it is; `glamour-admin job show {id}` says so",
                    job.not_in_force_on.join(", ")
                )
                .into());
            }
            if bar.is_hidden() && started.elapsed() > QUIET_TIME && told.as_ref() != Some(&doing) {
                match job.cancellable {
                    true => {
                        eprintln!("job {id} is {doing}; `glamour-admin job cancel {id}` stops it")
                    }
                    false => {
                        eprintln!("job {id} is {doing}; it goes on if you interrupt this command")
                    }
                }
                told = Some(doing.clone());
            }
            let steps = (job.steps_done as u64, job.steps_done as u64 + 1);
            let (done, total) =
                job.traffic.map(|it| it.data_bytes).zip(job.total_bytes).unwrap_or(steps);
            bar.set_length(total.max(done));
            bar.set_position(done);
            bar.set_message(
                job.traffic.map_or(doing.clone(), |it| format!("{doing}; {}", traffic(it))),
            );
        }
    }

    pub(crate) fn confirm(&self, consequence: &str) -> Result<(), Failure> {
        if self.options.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(format!("{consequence} Give --yes to go ahead").into());
        }
        eprint!("{consequence} Go ahead? [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
            Ok(())
        } else {
            Err("nothing was changed".into())
        }
    }

    pub(crate) fn server(&self, On { on }: On) -> Result<Label, Failure> {
        on.map_or_else(|| self.ask(WhoAreYou {}), Ok)
    }

    /// A relative directory means something only on this machine.
    pub(crate) fn directory_on(
        &self,
        directory: PathBuf,
        on: On,
    ) -> Result<(PathBuf, Label), Failure> {
        let on = self.server(on)?;
        let is_here = directory.is_relative()
            && self.options.server.is_none()
            && on == self.ask(WhoAreYou {})?;
        let directory = if is_here { std::path::absolute(directory)? } else { directory };
        if directory.to_str().is_none() {
            return Err(format!("cannot use {}: its path is not UTF-8", directory.display()).into());
        }
        Ok((directory, on))
    }
}
