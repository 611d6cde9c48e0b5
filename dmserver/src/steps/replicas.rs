//! The steps that copy releases.

use std::thread;
use std::time::Duration;

use celldb::{Capture, Destination, Fileset, Location, Outcome, ServerId, Spread};
use fileset::FilesetId;
use names::Label;

use transfer::{Sender, Source, Tap};

use super::Worker;
use super::courier::PATIENCE;
use crate::GetDetails;
use crate::messages::Appraise;

/// A release goes on without a location that is silent for this long, which catches up later.
const RELEASE_PATIENCE: Duration = Duration::from_secs(5);

impl Worker {
    fn record_of(&self, id: FilesetId) -> Result<Fileset, String> {
        self.record(id).ok_or("the replica has been destroyed".into())
    }

    /// The locations that can be sent a new release: this server's first, then those with least to get.
    fn recipients(&self, replica: &Fileset) -> Vec<ServerId> {
        let database = self.member.database();
        let is_catching_up = |at: &Location| {
            database.pending_steps().any(|(_, it)| it.touches_copy(replica.id, at.server))
        };
        let free =
            replica.locations.iter().filter(|at| !is_catching_up(at) && self.answers(at.server));
        let mut free = Vec::from_iter(free);
        free.sort_by_key(|at| (!replica.is_up_to_date(at), at.server != self.member.id));
        free.into_iter().map(|at| at.server).collect()
    }

    pub(super) fn capture(&self, capture: &Capture) -> Result<Outcome, String> {
        let Capture { replica, release, limit_bytes_per_second: limit, .. } = *capture;
        let (fileset, held) = self.own(capture.source)?;
        let (recipients, patience) = match &capture.first {
            Some(first) => {
                (vec![self.first_location(first, &self.source(&fileset, &held)?)?], PATIENCE)
            }
            None => (self.recipients(&self.record_of(replica)?), RELEASE_PATIENCE),
        };
        if fileset.pool().is_some() {
            // The sweep may not have come by since the last release, and would not hear of this one again.
            let previous = self.record_of(replica).ok().and_then(|it| it.replica?.previous);
            previous.map_or(Ok(()), |id| self.destroy_snapshot(id))?;
            self.snapshot(fileset.id, release)?;
        }
        let mut failure = "none of the replica's servers answers".to_owned();
        for to in recipients {
            let courier = self.courier(to, replica, limit);
            let sent = courier.persist(patience, || {
                self.gauge.say(format!("copying {} to {}", fileset.name, courier.name()));
                let source = self.source(&fileset, &held).map_err(transfer::Error::Failed)?;
                Sender::new(source, &courier, &courier.control).release(release)
            });
            match sent {
                Ok(()) => return Ok(self.copied(vec![to])),
                Err(cause) => failure = cause,
            }
        }
        Err(failure)
    }

    fn first_location(&self, first: &Destination, source: &Source) -> Result<ServerId, String> {
        let appraisal =
            self.appraise(first.server, Appraise { pool: first.pool.clone(), offer: None })?;
        let bytes = transfer::size_of(source, &[]).map_err(|cause| cause.to_string())?;
        self.gauge.activity.lock().total_bytes = Some(bytes);
        self.check_room(first, &appraisal, bytes).map(|()| first.server)
    }

    pub(super) fn seek(&self, id: FilesetId, pool: &Label) -> Result<Outcome, String> {
        let (replica, database) = (self.record_of(id)?, self.member.database());
        let site = |server| database.servers.get(&server).and_then(|it| it.site.as_ref());
        let mut origins = Vec::from_iter(replica.offered().filter(|at| self.answers(at.server)));
        origins.sort_by_key(|at| site(at.server) != site(self.member.id));
        let question = GetDetails { with_clients: false, usage_of: Some(id) };
        let usage =
            |at: &Location| self.member.call(at.server, &question, RELEASE_PATIENCE).ok()?.usage;
        let found = origins.into_iter().find_map(|at| Some((at.server, at.release?, usage(at)?)));
        let (server, release, usage) = found.ok_or("no location that is up to date answers")?;
        if replica.location_on(self.member.id).is_none() {
            let here = Destination { server: self.member.id, pool: pool.clone() };
            let appraisal =
                self.appraise(here.server, Appraise { pool: pool.clone(), offer: None })?;
            self.check_room(&here, &appraisal, usage.used_bytes)?;
        }
        Ok(Outcome::Origin { server, release })
    }

    pub(super) fn spread(&self, spread: &Spread) -> Result<Outcome, String> {
        let replica = self.record_of(spread.replica)?;
        if let Some(to) = &spread.to {
            self.gauge.say(format!(
                "copying {} to {}",
                replica.name,
                self.member.database().server_name(to.server)
            ));
            return self.send_release(spread, to.server, PATIENCE).map(|to| self.copied(vec![to]));
        }
        self.gauge.say(format!("copying the release of {} to its other locations", replica.name));
        let others = self.recipients(&replica).into_iter().filter(|&to| to != self.member.id);
        let send = |to| {
            let sent = self.send_release(spread, to, RELEASE_PATIENCE);
            sent.inspect_err(|cause| {
                tracing::warn!("a location of {} is left behind: {cause}", replica.name)
            })
        };
        let reached = thread::scope(|scope| {
            let sending = Vec::from_iter(others.map(|to| scope.spawn(move || send(to))));
            sending.into_iter().filter_map(|thread| thread.join().ok()?.ok()).collect()
        });
        Ok(self.copied(reached))
    }

    fn send_release(
        &self,
        spread: &Spread,
        to: ServerId,
        patience: Duration,
    ) -> Result<ServerId, String> {
        let (courier, tap) =
            (self.courier(to, spread.replica, spread.limit_bytes_per_second), Tap::default());
        let source =
            || Source::Managed { storage: &self.node.storage, fileset: spread.replica, tap: &tap };
        let send = || Sender::new(source(), &courier, &courier.control).release(spread.release);
        courier.persist(patience, send).map(|()| to)
    }
}
