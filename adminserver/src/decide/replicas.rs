//! Read-only replicas and their locations.

use celldb::{
    Action, Backing, CopyOptions, Destination, Draft, Fileset, Location, Migration, Outcome,
    Record, Replica, ServerId, Spread, Step, Target,
};
use fileset::FilesetId;
use names::{CellPath, Label};

use super::{Plan, Result, copies, is_at_work, refuse};

impl Plan<'_> {
    pub(super) fn make_replica(
        &mut self,
        (source, name): (&Label, &Label),
        on: &Label,
        at: Option<&CellPath>,
        options: &CopyOptions,
    ) -> Result<()> {
        let source = self.fileset(source)?;
        if source.replica.is_some() {
            refuse!(
                "{0} is a replica itself; `glamour-admin place {0} SERVER` gives it another location",
                source.name
            );
        }
        self.check_new_name(name)?;
        let (place, id) = (at.map(|at| self.free_place(at)).transpose()?, self.job.new_id());
        let server = self.destination(on, id, options.pool.as_ref())?;
        let pool = options.pool.clone().unwrap_or_else(|| server.usual_pool(&source));
        let first = Destination { server: server.id, pool };
        let replica =
            self.first_release(&source, (id, name), first, options.limit_bytes_per_second)?;
        self.add_fileset(replica);
        place.map_or(Ok(()), |place| self.mount(place, Target::Fileset(id)))
    }

    pub(super) fn replica_named(&self, name: &Label, verb: &str) -> Result<(Fileset, Replica)> {
        let fileset = self.fileset(name)?;
        match fileset.replica.clone() {
            Some(replica) => Ok((fileset, replica)),
            None => refuse!(
                "cannot {verb} {name}: it is not a read-only replica; `glamour-admin replica {name} NEW` makes one"
            ),
        }
    }

    pub(super) fn check_no_release(&self, replica: &Fileset) -> Result<()> {
        match self.db.jobs_releasing(replica.id).find(|job| job.id != self.job.id) {
            Some(job) => refuse!("{}", is_at_work(job, replica.name.as_str())),
            None => Ok(()),
        }
    }

    /// Has the server copy the replica from a location that is up to date. Returns what it has then.
    fn fetch(
        &self,
        replica: &Fileset,
        to: Destination,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<FilesetId> {
        let seek = Action::Seek { replica: replica.id, pool: to.pool.clone() };
        let Outcome::Origin { server, release } = self.step(to.server, seek)? else {
            refuse!("the server found no location of {} to copy", replica.name)
        };
        let spread = Spread { replica: replica.id, release, to: Some(to), limit_bytes_per_second };
        self.step(server, Action::Spread(spread)).map(|_| release)
    }

    pub(super) fn place(&mut self, name: &Label, on: &Label, options: &CopyOptions) -> Result<()> {
        let mut fileset = self.fileset(name)?;
        if fileset.replica.is_none() {
            return self.place_copy(fileset, on, options, None);
        }
        let location = self.new_location(&fileset, on, options)?;
        fileset.locations.push(location);
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    fn new_location(
        &self,
        replica: &Fileset,
        on: &Label,
        options: &CopyOptions,
    ) -> Result<Location> {
        let server = self.destination(on, replica.id, options.pool.as_ref())?;
        if replica.location_on(server.id).is_some() {
            refuse!("{} is on {on} already", replica.name);
        }
        let pool = options.pool.clone().unwrap_or_else(|| server.usual_pool(replica));
        let to = Destination { server: server.id, pool: pool.clone() };
        let release = Some(self.fetch(replica, to, options.limit_bytes_per_second)?);
        Ok(Location { release, ..Location::new(server.id, Backing::Managed { pool }) })
    }

    pub(super) fn catch_up(&mut self, name: &Label, on: &Label) -> Result<()> {
        let ((mut fileset, _), server) = (self.replica_named(name, "update")?, self.server(on)?.id);
        let Some(pool) = fileset.location_on(server).and_then(Location::pool).cloned() else {
            refuse!("{name} is no longer on {on}")
        };
        self.check_no_job(|step| step.touches_copy(fileset.id, server), name.as_str())?;
        // A release that begins during the copy leaves this location out.
        if !self.job.done.iter().any(|(step, _)| matches!(step.action, Action::Spread(_))) {
            self.check_no_release(&fileset)?;
        }
        let release = self.fetch(&fileset, Destination { server, pool }, None)?;
        let own = fileset.locations.iter_mut().filter(|location| location.server == server);
        own.for_each(|location| location.release = Some(release));
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    /// The location is then behind, and is brought up to date like any other.
    pub(super) fn lose_release(
        &mut self,
        name: &Label,
        on: ServerId,
        release: FilesetId,
    ) -> Result<()> {
        let mut fileset = self.fileset_even_if_busy(name)?;
        let own = fileset.locations.iter_mut().filter(|at| at.server == on);
        own.for_each(|at| _ = at.release.take_if(|it| *it == release));
        if fileset.offered().next().is_none() {
            refuse!("no other location of {name} is up to date");
        }
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    pub(super) fn unplace(&mut self, name: &Label, on: &Label) -> Result<()> {
        let (mut fileset, server) = (self.fileset(name)?, self.server(on)?.id);
        if fileset.location_on(server).is_none() && fileset.witness() != Some(server) {
            refuse!("{name} is not on {on}; `glamour-admin show {name}` says where it is");
        }
        // The policy must not undo this. A server that is drained leaves a gap, like one that is lost.
        let (had, wishes) = (fileset.locations.len() as u8, &mut fileset.wishes);
        if self.db.is_draining(server) {
            wishes.locations = wishes.locations.max(Some(had));
        } else if fileset.locations.iter().any(|at| at.server == server) {
            wishes.locations = wishes.locations.map(|wanted| wanted.min(had - 1));
            wishes.lacks_witness = false;
        }
        if fileset.replica.is_some() {
            self.withdraw(fileset, server)
        } else {
            self.unplace_copy(fileset, server)
        }
    }

    /// The new location takes the old one's rank. The first has the opens of forwarded clients, and
    /// is sent those of a location that goes.
    pub(super) fn migrate_replica(
        &mut self,
        mut fileset: Fileset,
        from: ServerId,
        migration: &Migration,
    ) -> Result<()> {
        if migration.hold {
            refuse!(
                "{} is a replica; in place of --hold, `place` it now and `unplace` it later",
                fileset.name
            );
        }
        let location = self.new_location(&fileset, &migration.to, &migration.options)?;
        let rank = fileset.locations.iter().position(|it| it.server == from).unwrap_or_default();
        fileset.locations.insert(rank, location);
        fileset.wishes.moved = Some(self.now);
        self.withdraw(fileset, from)
    }

    /// The location goes on serving its clients until it has passed their opens on.
    fn withdraw(&mut self, mut fileset: Fileset, server: ServerId) -> Result<()> {
        let gone = Vec::from_iter(fileset.locations.extract_if(.., |it| it.server == server));
        if fileset.offered().next().is_none() {
            refuse!(
                "that is the last location of {} that is up to date; `place` it elsewhere first, or `destroy` it",
                fileset.name
            );
        }
        fileset.leaving.extend(gone);
        self.afterwards.extend(copies::departure(fileset.id, server));
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    /// Frees what the source keeps for a replica that is being destroyed.
    pub(super) fn let_go_of_source(&mut self, replica: &Replica) {
        let source = self.db.filesets.get(&replica.of).filter(|source| source.pool().is_some());
        if let Some(server) = source.and_then(|source| source.offered().next()).map(|it| it.server)
        {
            let ids = replica.previous.into_iter().chain([replica.release.id]);
            self.afterwards
                .extend(ids.map(|id| Step { server, action: Action::DestroySnapshot(id) }));
        }
    }
}

pub(super) fn forget_leaving(db: &mut Draft, id: FilesetId, server: ServerId) {
    if let Some(mut fileset) = db.filesets.get(&id).cloned() {
        fileset.leaving.retain(|location| location.server != server);
        copies::put(db, fileset);
    }
}
