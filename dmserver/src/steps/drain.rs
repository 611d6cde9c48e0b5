//! Empties this server, by one job after another, and waits for its clients to leave.

use std::collections::BTreeMap;
use std::time::Duration;

use celldb::{
    Change, CopyOptions, Database, Fileset, JobId, Migration, Server, ServerId, Standing, Verdict,
};
use names::Label;
use peer::Refusal;

use super::Worker;
use crate::GetDetails;

const RECHECK: Duration = Duration::from_millis(500);
const DETAILS_TIMEOUT: Duration = Duration::from_secs(2);
const NAMED: usize = 5;

impl Worker {
    pub(super) fn drain(
        &self,
        to: Option<ServerId>,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<(), String> {
        let mut failures = BTreeMap::new();
        loop {
            let database = self.member.database();
            if let Some(job) = self.unfinished_work(&database) {
                self.await_job(job)?;
            } else if let Some(change) = self.address_to_shed(to)? {
                self.see_through(change)?;
            } else if let Some(fileset) = self.next_to_go(&database, &failures) {
                let options = CopyOptions { pool: None, limit_bytes_per_second };
                if let Err(cause) = self.move_off(&database, fileset, to, options) {
                    failures.insert(fileset.name.clone(), cause);
                }
                self.pause(Duration::ZERO)?;
            } else if let Some((name, cause)) = failures.first_key_value() {
                let count = failures.len();
                return Err(format!(
                    "{count} of its filesets are still there; {name} cannot be moved: {cause}"
                ));
            } else if self.has_no_dependents() {
                return Ok(());
            } else {
                self.pause(RECHECK)?;
            }
        }
    }

    fn author(&self) -> String {
        format!("job {}", self.job)
    }

    /// A job of ours from before a restart, or another's that has a fileset of this server in hand.
    fn unfinished_work(&self, database: &Database) -> Option<JobId> {
        let is_ours = |job: &celldb::Job| job.by == self.author() && job.verdict.is_none();
        let mut others = database.pending_steps().filter(|(job, _)| job.id != self.job);
        others
            .find(|(job, step)| is_ours(job) || step.involves(self.member.id))
            .map(|(job, _)| job.id)
    }

    /// A fileset goes after those that are directories of it.
    fn next_to_go<'a>(
        &self,
        database: &'a Database,
        failures: &BTreeMap<Label, String>,
    ) -> Option<&'a Fileset> {
        let me = self.member.id;
        let own = database
            .filesets_by_name()
            .filter(|it| it.location_on(me).is_some() || it.witness() == Some(me));
        let left = own.filter(|it| !failures.contains_key(&it.name));
        left.min_by_key(|fileset| database.subtree_in(fileset.id).is_some())
    }

    fn move_off(
        &self,
        database: &Database,
        fileset: &Fileset,
        to: Option<ServerId>,
        options: CopyOptions,
    ) -> Result<(), String> {
        let (name, here) = (fileset.name.clone(), self.node.identity().name);
        let lacks_it = |server| fileset.copy_on(server).is_none();
        let to = to.filter(|&to| lacks_it(to));
        let is_witness = fileset.witness() == Some(self.member.id);
        let is_everywhere =
            database.members().all(|it| !lacks_it(it.id) || database.is_draining(it.id));
        let change = match self.roomiest(database, fileset, to) {
            Some(on) if is_witness => Change::PlaceWitness { name, on },
            Some(to) => {
                Change::Migrate(Migration { name, to, from: Some(here), options, hold: false })
            }
            None if is_everywhere && fileset.locations.len() > 1 => {
                Change::Unplace { name, on: here }
            }
            None => return Err("no server that could take it answers".into()),
        };
        self.see_through(change)
    }

    fn see_through(&self, change: Change) -> Result<(), String> {
        let job = match self.reporter.submit(&self.member, Some(self.author()), change) {
            Err(Refusal::Unavailable(_)) => return self.pause(RECHECK),
            submitted => submitted.map_err(|cause| cause.to_string())?,
        };
        match self.await_job(job)? {
            Some(Verdict::Failed(cause)) => Err(cause),
            Some(Verdict::Cancelled) => Err(format!("job {job} was cancelled")),
            _ => Ok(()),
        }
    }

    fn roomiest(
        &self,
        database: &Database,
        fileset: &Fileset,
        only: Option<ServerId>,
    ) -> Option<Label> {
        let is_open = |server: &&Server| {
            server.standing == Standing::Member
                && only.is_none_or(|only| only == server.id)
                && fileset.copy_on(server.id).is_none()
                && !database.is_draining(server.id)
        };
        let reports = self.member.call_peers(&GetDetails::default(), DETAILS_TIMEOUT);
        let room = |server: &Server| {
            let details = reports.iter().find(|(id, _)| *id == server.id)?.1.as_ref().ok()?;
            details
                .pools
                .iter()
                .find(|pool| pool.name == server.usual_pool(fileset))?
                .available_bytes
        };
        let own_site = database.servers.get(&self.member.id).and_then(|own| own.site.as_ref());
        let rank = |server: &'_ Server| {
            Some((
                fileset.witness() != Some(server.id),
                !server.is_closed,
                server.site.as_ref() == own_site,
                room(server)?,
                server.name.clone(),
            ))
        };
        database.members().filter(is_open).filter_map(rank).max().map(|(.., name)| name)
    }

    /// Cancels a job of ours when this one is.
    fn await_job(&self, id: JobId) -> Result<Option<Verdict>, String> {
        loop {
            let database = self.member.database();
            let Some(job) = database.jobs.get(&id) else {
                return self.pause(RECHECK).map(|()| None);
            };
            let is_past = |it: &celldb::Job| {
                it.verdict.is_some() && it.pending.iter().all(|step| !step.involves(self.member.id))
            };
            if is_past(job) {
                return Ok(job.verdict.clone());
            }
            let detail = self.node.activity(&self.member, id).and_then(|activity| activity.doing);
            let detail = detail.map(|doing| format!(", which is {doing}")).unwrap_or_default();
            self.gauge.say(format!("waiting for job {id} ({}){detail}", job.change));
            self.member.wait_for_database(RECHECK, |newer| newer.revision != database.revision);
            if let Err(cancelled) = self.pause(Duration::ZERO) {
                if job.by == self.author() {
                    // It is refused if it has just ended.
                    let _ =
                        self.reporter.submit(&self.member, Some(self.author()), Change::Cancel(id));
                }
                return Err(cancelled);
            }
        }
    }

    fn has_no_dependents(&self) -> bool {
        let Some(hosts) = self.node.await_nfs().chase_dependents() else {
            self.gauge.say("done with the filesets, and waiting a lease for clients from before the server's restart to show themselves".into());
            return false;
        };
        let named = Vec::from_iter(hosts.iter().take(NAMED).map(ToString::to_string)).join(", ");
        let more = if hosts.len() > NAMED {
            format!(" and {} more", hosts.len() - NAMED)
        } else {
            String::new()
        };
        self.gauge.say(format!(
            "done with the filesets, and waiting for {named}{more} to leave {}. A client follows within a lease or two; one that mounted this server itself must mount another",
            self.node.identity().name
        ));
        hosts.is_empty()
    }
}
