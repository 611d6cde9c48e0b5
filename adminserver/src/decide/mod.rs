//! Turns a change into writes, or into the reason why not. Nothing here has I/O or a clock.
//!
//! A change that needs a server's help is planned again from the top each time that a step
//! reports. [`Plan::step`] returns what the step found if it has been done, and otherwise ends the
//! attempt by asking for it. So a plan reads as straight-line code, and every check holds for the
//! database into which the change is finally written.

mod addresses;
mod authority;
mod boundaries;
mod copies;
mod declare;
mod filesets;
mod history;
mod inheritance;
mod jobs;
mod junctions;
mod migration;
mod policy;
mod pools;
mod releases;
mod replicas;
mod schedules;
mod servers;
mod settings;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeSet;

use celldb::{
    Action, Change, Draft, Fileset, Job, JobId, Location, Outcome, Server, ServerId, Standing,
    Step, UnixTime,
};
use names::Label;

pub(crate) use addresses::reassign;
pub(crate) use authority::{covers_fileset, covers_path};
pub(crate) use copies::reform;
pub(crate) use history::find_snapshot;
pub(crate) use inheritance::{needs_upgrade, upgrade};
#[cfg(test)]
pub(crate) use jobs::new_job;
pub(crate) use jobs::{Proposal, report, submit, would_change};
pub(crate) use servers::forget_server;

/// Why a plan did not reach its end.
#[derive(Debug)]
enum Halt {
    Refused(String),
    Needs(Box<Step>),
}

impl Halt {
    fn reworded(self, reword: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::Refused(reason) => Self::Refused(reword(reason)),
            needs => needs,
        }
    }
}

impl From<String> for Halt {
    fn from(reason: String) -> Self {
        Self::Refused(reason)
    }
}

type Result<T> = std::result::Result<T, Halt>;

macro_rules! refuse {
    ($($reason:tt)*) => { return Err(format!($($reason)*).into()) };
}
use refuse;

struct Plan<'a> {
    db: Draft,
    job: &'a Job,
    now: UnixTime,
    /// What servers are to do once the writes are made.
    afterwards: Vec<Step>,
}

impl Plan<'_> {
    fn run(&mut self) -> Result<()> {
        self.check_kind_of_change()?;
        match &self.job.change {
            Change::Invite { fingerprint, valid_seconds } => {
                self.invite(*fingerprint, *valid_seconds)
            }
            Change::Found { server, allow } => self.found(server, allow),
            Change::Join { invitation, server } => self.join(*invitation, server),
            Change::Declare(declaration) => self.declare(declaration),
            Change::SetServer { name, settings } => self.set_server(name, settings),
            Change::RemoveServer { name, force } => self.remove_server(name, *force),
            Change::AddPool { name, directory, on } => self.add_pool(name, directory, on),
            Change::RemovePool { name, on } => self.remove_pool(name, on),
            Change::SetCell { settings } => self.set_cell(settings),
            Change::AddAdmin(admin) => self.add_admin(admin),
            Change::RemoveAdmin { name } => self.remove_admin(name),
            Change::PromoteDirectory { name, directory, on, at } => {
                self.promote_directory(name, directory, on, at.as_ref())
            }
            Change::Destroy { name, force } => self.destroy(name, *force),
            Change::Set { name, settings } => self.set_fileset(name, settings),
            Change::Mount { name, at } => self.mount_fileset(name, at),
            Change::MountExternal { reference, at } => self.mount_external(reference, at),
            Change::Unmount { at } => self.unmount(at),
            Change::Create { name, on, at, creation } => {
                self.create(name, on, at.as_ref(), creation)
            }
            Change::PromotePath { name, path } => self.promote_path(name, path),
            Change::Demote { name, force } => self.demote(name, *force),
            Change::Snapshot(name) => self.snapshot(name),
            Change::DestroySnapshot(name) => self.destroy_snapshot(name),
            Change::Restore(name) => self.restore(name),
            Change::Fork { from, name, at } => self.fork(from, name, at.as_ref()),
            Change::AddSchedule { name, schedule } => self.add_schedule(name, schedule),
            Change::RemoveSchedule { name, schedule } => {
                self.remove_schedule(name, schedule.as_ref())
            }
            Change::RunSchedule { name, schedule, period } => {
                self.run_schedule(name, schedule, *period)
            }
            Change::Check(name) => self.check(name.as_ref()),
            Change::Cancel(job) => self.cancel(*job),
            Change::Replica { source, name, on, at, options } => {
                self.make_replica((source, name), on, at.as_ref(), options)
            }
            Change::Release { name, limit_bytes_per_second } => {
                self.release(name, *limit_bytes_per_second)
            }
            Change::Place { name, on, options } => self.place(name, on, options),
            Change::PlaceWitness { name, on } => self.place_witness(name, on),
            Change::Unplace { name, on } => self.unplace(name, on),
            Change::CatchUp { name, on } => self.catch_up(name, on),
            Change::LoseRelease { name, on, release } => self.lose_release(name, *on, *release),
            Change::RecordKept { name, on, snapshots } => self.record_kept(name, *on, snapshots),
            Change::Migrate(migration) => self.migrate(migration),
            Change::AddAddress { cidr, on } => self.add_address(*cidr, on),
            Change::MoveAddress { address, to } => self.move_address(*address, to),
            Change::RemoveAddress(address) => self.remove_address(*address),
            Change::SetPolicy { settings } => self.set_policy(settings),
            Change::AddNursery(nursery) => self.add_nursery(nursery),
            Change::RemoveNursery(path) => self.remove_nursery(path),
            Change::Cutover(job) => self.cut_over(*job),
            Change::Drain { name, to, limit_bytes_per_second } => {
                self.drain(name, to.as_ref(), *limit_bytes_per_second)
            }
        }
    }

    fn step(&self, server: ServerId, action: Action) -> Result<Outcome> {
        let step = Step { server, action };
        match self.job.done.iter().find(|(done, _)| *done == step) {
            None => Err(Halt::Needs(Box::new(step))),
            Some((_, Outcome::Failed(cause))) => {
                refuse!("on {}: {cause}", self.db.server_name(server))
            }
            Some((_, outcome)) => Ok(outcome.clone()),
        }
    }

    /// The job ends only when each of these servers has applied its writes.
    fn enforce_on(&mut self, servers: BTreeSet<ServerId>) {
        let steps = servers.into_iter().map(|server| Step { server, action: Action::Enforce });
        self.afterwards.extend(steps);
    }

    fn enforce_everywhere(&mut self) {
        self.enforce_on(self.db.members().map(|server| server.id).collect());
    }

    fn server(&self, name: &Label) -> Result<Server> {
        match self.db.member_named(name) {
            Some(server) if server.standing == Standing::Member => Ok(server.clone()),
            Some(_) => refuse!("the server {name} is being removed"),
            None => refuse!("there is no server {name}; `glamour-admin server list` shows them"),
        }
    }

    /// A server that may be given more.
    fn open_server(&self, name: &Label) -> Result<Server> {
        let server = self.server(name)?;
        if self.db.is_draining(server.id) {
            refuse!("{name} is being drained; choose another server, or cancel that job");
        }
        Ok(server)
    }

    fn job_numbered(&self, id: JobId) -> Result<Job> {
        Ok(self.db.jobs.get(&id).cloned().ok_or_else(|| no_such_job(id))?)
    }

    /// A fileset that the administrator may change.
    fn fileset(&self, name: &Label) -> Result<Fileset> {
        let fileset = self.fileset_even_if_busy(name)?;
        self.check_not_busy(&fileset).map(|()| fileset)
    }

    fn fileset_even_if_busy(&self, name: &Label) -> Result<Fileset> {
        let Some(fileset) = self.db.fileset_named(name) else {
            refuse!("{}", no_such_fileset(name))
        };
        self.check_fileset_authority(fileset)?;
        Ok(fileset.clone())
    }

    /// Refuses if another job has such a step ahead of it.
    fn check_no_job(&self, is_in_the_way: impl Fn(&Step) -> bool, what: &str) -> Result<()> {
        match self
            .db
            .pending_steps()
            .find(|(job, step)| job.id != self.job.id && is_in_the_way(step))
        {
            Some((job, _)) => refuse!("{}", is_at_work(job, what)),
            None => Ok(()),
        }
    }

    fn check_not_busy(&self, fileset: &Fileset) -> Result<()> {
        self.check_no_job(
            |step| step.action.excludes_others_from(fileset.id),
            fileset.name.as_str(),
        )
    }

    /// As [`Plan::manager`], once that server has shown that it can open the fileset.
    fn probed_manager(&self, fileset: &Fileset, verb: &str) -> Result<ServerId> {
        let server = self.manager(fileset, verb)?;
        self.step(server, Action::Probe(fileset.id)).map(|_| server)
    }

    /// The location that does this job's steps. A change of view does not make it do them again.
    fn workplace<'f>(&self, fileset: &'f Fileset) -> Option<&'f Location> {
        let used = self.job.done.iter().find_map(|(step, _)| fileset.location_on(step.server));
        used.filter(|at| fileset.served_copy_on(at.server).is_some()).or(fileset.offered().next())
    }

    /// The server of a managed fileset.
    fn manager(&self, fileset: &Fileset, verb: &str) -> Result<ServerId> {
        let name = &fileset.name;
        match self.workplace(fileset) {
            None => refuse!("cannot {verb} {name}: it has no server"),
            Some(_) if fileset.replica.is_some() => {
                refuse!("cannot {verb} {name}: it is a read-only replica")
            }
            Some(location) if fileset.pool().is_some() => Ok(location.server),
            Some(location) => refuse!(
                "cannot {verb} {name}: it is served in place; `glamour-admin migrate {name} {}` makes it managed",
                self.db.server_name(location.server)
            ),
        }
    }
}

fn is_at_work(job: &Job, what: &str) -> String {
    format!("job {} ({}) is at work on {what}; try again when it has ended", job.id, job.change)
}

pub(crate) fn no_such_fileset(name: &Label) -> String {
    format!("there is no fileset {name}; `glamour-admin list` shows them")
}

pub(crate) fn no_such_job(id: JobId) -> String {
    format!("there is no job {id}; `glamour-admin job list` shows them")
}
