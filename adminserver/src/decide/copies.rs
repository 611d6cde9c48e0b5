//! Read/write filesets on several servers: their locations, witnesses and views.
//!
//! `place` writes the location first. Its server then copies the fileset and joins the view by
//! itself, as one that has been away does, and the job only waits for that.

use celldb::{
    Action, Backing, Consistency, Copies, CopyOptions, Database, Draft, Fileset, Job, JobId, Join,
    Location, Migration, Outcome, Record, Server, ServerId, Step, Verdict, Write,
};
use fileset::FilesetId;
use names::Label;
use replication::{Proposal, View};

use super::pools::check_placement;
use super::{Plan, Result, refuse};

/// Each location sends every update to all the others.
pub(super) const LOCATIONS: usize = 7;

/// A location's own proposal. One that is refused has been overtaken, and writes nothing.
pub(crate) fn reform(
    database: &Database,
    (id, founded): (FilesetId, JobId),
    proposal: &Proposal,
) -> Vec<Write> {
    let is_meant = |it: &&Fileset| it.copies.as_ref().is_some_and(|it| it.founded == founded);
    let Some(mut fileset) = database.filesets.get(&id).filter(is_meant).cloned() else {
        return Vec::new();
    };
    let decided = decide(&mut fileset, proposal.clone());
    Vec::from_iter(decided.ok().map(|()| Write::Put(Record::Fileset(fileset))))
}

fn decide(fileset: &mut Fileset, proposal: Proposal) -> std::result::Result<(), String> {
    if let Some(Copies { view, .. }) = &mut fileset.copies {
        *view = view
            .decide(&proposal)
            .map_err(|cause| format!("cannot change {}: {cause}", fileset.name))?;
    }
    Ok(())
}

/// A fileset with one copy left is an ordinary one again.
pub(super) fn put(db: &mut Draft, mut fileset: Fileset) {
    let copies = fileset.locations.iter().chain(&fileset.stranded).map(|at| at.server);
    let servers = Vec::from_iter(copies);
    fileset.managed.kept.retain(|it| servers.contains(&it.server));
    if fileset.locations.len() + fileset.leaving.len() <= 1 {
        fileset.copies = None;
    }
    db.put(Record::Fileset(fileset));
}

pub(super) fn check_sole(fileset: &Fileset, verb: &str) -> Result<()> {
    if fileset.copies.is_some() {
        refuse!(
            "cannot {verb} {}: it is on several servers; first `unplace` it from all but one",
            fileset.name
        );
    }
    Ok(())
}

impl Plan<'_> {
    pub(super) fn place_copy(
        &mut self,
        mut fileset: Fileset,
        on: &Label,
        options: &CopyOptions,
        replaces: Option<ServerId>,
    ) -> Result<()> {
        let (id, from) = (fileset.id, self.manager(&fileset, "replicate")?);
        let to = self.destination(on, id, options.pool.as_ref())?;
        let pool = self.pool_for_copy(&fileset, from, &to, options)?;
        if fileset.copies.is_none() {
            self.found_view(&mut fileset, from)?;
        }
        if fileset.witness() == Some(to.id) {
            decide(&mut fileset, Proposal::SetWitness(None))?;
        }
        decide(&mut fileset, Proposal::Place(to.id))?;
        fileset.locations.push(Location::new(to.id, Backing::Managed { pool }));
        fileset.wishes.moved = Some(self.now);
        let join =
            Join { fileset: id, limit_bytes_per_second: options.limit_bytes_per_second, replaces };
        self.afterwards.push(Step { server: to.id, action: Action::Join(join) });
        self.afterwards.extend(replaces.into_iter().flat_map(|old| departure(id, old)));
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    fn pool_for_copy(
        &self,
        fileset: &Fileset,
        from: ServerId,
        to: &Server,
        options: &CopyOptions,
    ) -> Result<Label> {
        let (name, on) = (&fileset.name, &to.name);
        if fileset.copy_on(to.id).is_some() {
            refuse!("{name} is on {on} already");
        }
        if fileset.locations.len() >= LOCATIONS {
            refuse!("{name} has {LOCATIONS} locations, which is the most; `unplace` one first");
        }
        check_placement(fileset, to).map_err(|halt| {
            halt.reworded(|why| {
                format!("the placement rules of {name} need their pools at every location: {why}")
            })
        })?;
        let assess = Action::Assess { fileset: fileset.id, to: to.id, pool: options.pool.clone() };
        match self.step(from, assess)? {
            Outcome::Route(route) if route.offer.is_none() => Ok(route.to.pool),
            _ => refuse!(
                "{on} shares the pool that {name} is in, so it would be no second copy; name another with --pool"
            ),
        }
    }

    fn found_view(&self, fileset: &mut Fileset, on: ServerId) -> Result<()> {
        let is_in_the_way = |step: &Step| match &step.action {
            Action::Snapshot { fileset: id, .. } => *id == fileset.id,
            Action::Capture(capture) => capture.source == fileset.id,
            _ => false,
        };
        self.check_no_job(is_in_the_way, fileset.name.as_str())?;
        let view = View::new([on].into(), None, fileset.consistency);
        (fileset.copies, fileset.moved_by) =
            (Some(Copies { view, founded: self.job.id }), Some(self.job.id));
        Ok(())
    }

    pub(super) fn place_witness(&mut self, name: &Label, on: &Label) -> Result<()> {
        let (mut fileset, server) = (self.fileset(name)?, self.open_server(on)?.id);
        self.manager(&fileset, "give a witness to")?;
        if fileset.copy_on(server).is_some() || fileset.witness() == Some(server) {
            refuse!("{on} has a vote on {name} already; choose another server");
        }
        if fileset.locations.len() % 2 == 1 {
            refuse!(
                "a witness breaks a tie between an even number of locations, and {name} has {}; `place` it on another server first",
                fileset.locations.len()
            );
        }
        decide(&mut fileset, Proposal::SetWitness(Some(server)))?;
        fileset.wishes.lacks_witness = false;
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    pub(super) fn unplace_copy(&mut self, mut fileset: Fileset, server: ServerId) -> Result<()> {
        if fileset.witness() == Some(server) {
            decide(&mut fileset, Proposal::SetWitness(None))?;
        } else {
            self.check_nothing_is_kept(&fileset, server)?;
            remove(&mut fileset, server)?;
            self.check_survivor(&fileset)?;
            self.afterwards.extend(departure(fileset.id, server));
        }
        put(&mut self.db, fileset);
        Ok(())
    }

    /// The job waits, and can be cancelled, while what it would leave is not known to be there.
    fn check_survivor(&self, fileset: &Fileset) -> Result<()> {
        // The locations choose among themselves, and pass over those that have nothing.
        let is_chosen_later =
            fileset.copies.as_ref().is_some_and(|it| it.view.awaits_appointment());
        if is_chosen_later && fileset.locations.len() > 1 {
            return Ok(());
        }
        let left = self.workplace(fileset).or(fileset.locations.first());
        left.map_or(Ok(()), |at| self.step(at.server, Action::Probe(fileset.id)).map(drop))
    }

    pub(super) fn migrate_copy(
        &mut self,
        fileset: Fileset,
        from: ServerId,
        migration: &Migration,
    ) -> Result<()> {
        if migration.hold {
            refuse!(
                "{} is on several servers; in place of --hold, `place` it now and `unplace` it later",
                fileset.name
            );
        }
        self.check_nothing_is_kept(&fileset, from)?;
        self.place_copy(fileset, &migration.to, &migration.options, Some(from))
    }

    /// A kept snapshot is at one location only, and would be deleted with it.
    pub(super) fn check_nothing_is_kept(&self, fileset: &Fileset, server: ServerId) -> Result<()> {
        let kept = fileset.managed.kept.iter().find(|it| it.server == server);
        // A job that has begun may have handed the fileset over already.
        let Some(kept) = kept.filter(|_| self.job.done.is_empty()) else { return Ok(()) };
        refuse!(
            "only {} has the snapshot {snapshot}; save it with `glamour-admin dump` or `fork` if you need it, and then run `glamour-admin destroy {snapshot}`",
            self.db.server_name(server),
            snapshot = format!("{}@{}", fileset.name, kept.snapshot.name)
        )
    }

    /// The new location is taken away again.
    pub(super) fn cancel_join(&mut self, job: &mut Job) -> Result<()> {
        let pending = std::mem::take(&mut job.pending);
        job.verdict = Some(Verdict::Cancelled);
        let Some(Step { server, action: Action::Join(join) }) = pending.first() else {
            return Ok(());
        };
        let Some(mut fileset) = self
            .db
            .filesets
            .get(&join.fileset)
            .filter(|it| it.location_on(*server).is_some())
            .cloned()
        else {
            return Ok(());
        };
        remove(&mut fileset, *server)?;
        job.pending.extend(departure(fileset.id, *server));
        put(&mut self.db, fileset);
        Ok(())
    }

    pub(super) fn set_consistency(&self, fileset: &mut Fileset, value: &str) -> Result<()> {
        self.manager(fileset, "set the consistency of")?;
        let wanted = match value {
            "" | "synchronized" => Consistency::Synchronized,
            "ordered" => Consistency::Ordered,
            _ => refuse!("cannot set consistency to {value:?}: write synchronized or ordered"),
        };
        if std::mem::replace(&mut fileset.consistency, wanted) != wanted {
            decide(fileset, Proposal::SetConsistency(wanted))?;
        }
        Ok(())
    }

    pub(super) fn compare(&self, fileset: &Fileset) -> Result<()> {
        let snapshot =
            FilesetId::derive(&[&self.job.new_id().0.to_be_bytes(), &fileset.id.0.to_be_bytes()]);
        let compare = Action::Compare { fileset: fileset.id, snapshot };
        let done_by =
            self.job.done.iter().find(|(step, _)| step.action == compare).map(|it| it.0.server);
        let server = done_by.or(fileset.offered().next().map(|at| at.server));
        server
            .filter(|_| fileset.copies.is_some())
            .map_or(Ok(()), |it| self.step(it, compare).map(drop))
    }
}

/// Neither does anything at a server that is still a location.
pub(super) fn departure(id: FilesetId, server: ServerId) -> [Step; 2] {
    [Action::Withdraw(id), Action::Discard(id)].map(|action| Step { server, action })
}

/// A location that has ever served goes on forwarding until it has passed its clients on.
fn remove(fileset: &mut Fileset, server: ServerId) -> std::result::Result<(), String> {
    let has_served = fileset.served_copy_on(server).is_some();
    let others = fileset.locations.iter().filter(|at| at.server != server);
    if others.clone().all(|at| fileset.served_copy_on(at.server).is_none()) {
        return Err(format!(
            "that is the only whole copy of {}; `place` it elsewhere first, or `migrate` or `destroy` it",
            fileset.name
        ));
    }
    let is_one_left = others.count() == 1;
    decide(fileset, Proposal::Unplace(server))?;
    if is_one_left && fileset.witness().is_some() {
        decide(fileset, Proposal::SetWitness(None))?;
    }
    let gone = fileset.locations.extract_if(.., |at| at.server == server);
    fileset.leaving.extend(gone.filter(|_| has_served));
    Ok(())
}

/// The second half of a migration.
pub(super) fn replace(db: &mut Draft, join: &Join) -> std::result::Result<(), String> {
    let old = db.filesets.get(&join.fileset).zip(join.replaces);
    let Some((fileset, server)) = old.filter(|(it, server)| it.location_on(*server).is_some())
    else {
        return Ok(());
    };
    let mut fileset = fileset.clone();
    remove(&mut fileset, server).map(|()| put(db, fileset))
}

/// For a server that has been removed. Its location stays in the list only if no other is whole.
pub(super) fn abandon(fileset: &mut Fileset, server: ServerId) {
    let Some(Copies { view, .. }) =
        fileset.copies.as_mut().filter(|it| it.view.servers().any(|it| it == server))
    else {
        return;
    };
    match view.abandon(server) {
        Some(next) => {
            *view = next;
            fileset.locations.retain(|at| at.server != server);
        }
        None => {
            fileset.locations.retain(|at| at.server == server);
            // One that has been unplaced and not yet freed is now the only copy.
            if let Some(last) = fileset.leaving.pop() {
                fileset.locations = vec![last];
            }
            (fileset.copies, fileset.leaving) = (None, Vec::new());
        }
    }
}
