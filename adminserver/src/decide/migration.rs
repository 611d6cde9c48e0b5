//! Moving a fileset to another server, and emptying a server.

use celldb::{
    Action, Backing, Carving, Change, Destination, Fileset, JobId, Junction, Location, Migration,
    Move, Outcome, Record, Route, Server, ServerId, Step,
};
use fileset::FilesetId;
use names::Label;

use super::pools::check_pool;
use super::{Plan, Result, refuse};

impl Plan<'_> {
    pub(super) fn migrate(&mut self, migration: &Migration) -> Result<()> {
        let fileset = self.fileset(&migration.name)?;
        let from = self.origin(&fileset, migration.from.as_ref())?;
        if fileset.replica.is_some() {
            return self.migrate_replica(fileset, from.server, migration);
        }
        if fileset.copies.is_some() {
            return self.migrate_copy(fileset, from.server, migration);
        }
        let to = self.destination(&migration.to, fileset.id, migration.options.pool.as_ref())?;
        self.check_movable(&fileset, &from, &to)?;
        self.check_nothing_is_kept(&fileset, from.server)?;
        let assess =
            Action::Assess { fileset: fileset.id, to: to.id, pool: migration.options.pool.clone() };
        let Outcome::Route(route) = self.step(from.server, assess)? else {
            refuse!("the server found no way to move {}", fileset.name)
        };
        let (limit_bytes_per_second, hold) =
            (migration.options.limit_bytes_per_second, migration.hold);
        let moving =
            Move { fileset: fileset.id, route: route.clone(), limit_bytes_per_second, hold };
        self.step(from.server, Action::Move(moving))?;
        self.afterwards.push(Step { server: to.id, action: Action::Settle(fileset.id) });
        if matches!(from.backing, Backing::Managed { .. }) {
            self.afterwards.push(Step { server: from.server, action: Action::Discard(fileset.id) });
        }
        self.relocate(fileset, &from, route);
        Ok(())
    }

    fn origin(&self, fileset: &Fileset, from: Option<&Label>) -> Result<Location> {
        let name = &fileset.name;
        match (from, &fileset.locations[..]) {
            (None, [only]) => Ok(only.clone()),
            (None, []) => refuse!("{name} has no server"),
            (None, _) => refuse!("{name} has several locations; say which is to move with --from"),
            (Some(from), _) => match fileset.location_on(self.server(from)?.id) {
                Some(location) => Ok(location.clone()),
                None => {
                    refuse!("{name} is not on {from}; `glamour-admin show {name}` says where it is")
                }
            },
        }
    }

    /// A server that may be sent a copy of the fileset.
    pub(super) fn destination(
        &self,
        name: &Label,
        id: FilesetId,
        pool: Option<&Label>,
    ) -> Result<Server> {
        let server = self.open_server(name)?;
        pool.map_or(Ok(()), |pool| check_pool(&server, pool))?;
        self.check_no_job(|step| step.touches_copy(id, server.id), &format!("its copy on {name}"))?;
        Ok(server)
    }

    fn check_movable(&self, fileset: &Fileset, from: &Location, to: &Server) -> Result<()> {
        let name = &fileset.name;
        if from.server == to.id && fileset.pool().is_some() {
            refuse!("{name} is on {} already", to.name);
        }
        if let Some(inner) = self.db.subtree_in(fileset.id) {
            refuse!(
                "{inner} is a directory of {name}; first migrate {inner}, or demote it",
                inner = inner.name
            );
        }
        let releases =
            |step: &Step| matches!(&step.action, Action::Capture(it) if it.source == fileset.id);
        self.check_no_job(releases, name.as_str())
    }

    fn relocate(&mut self, mut fileset: Fileset, from: &Location, route: Route) {
        let Destination { server, pool } = route.to;
        if let Backing::Subtree { of, root } = from.backing {
            (fileset.carving, fileset.managed.lineage) =
                (Some(Carving { from: of, root }), Some(fileset.lineage()));
            for place in Vec::from_iter(self.db.mounts_of(fileset.id).cloned()) {
                let junction = self.db.junctions[&place].clone();
                self.db.put(Record::Junction(Junction { covers_subtree: false, ..junction }));
            }
        }
        fileset
            .managed
            .placement
            .retain(|rule| check_pool(&self.db.servers[&server], &rule.pool).is_ok());
        fileset.managed.kept.iter_mut().for_each(|it| it.server = server);
        let location = Location::new(server, Backing::Managed { pool });
        fileset.locations = vec![Location { offer: route.offer, ..location }];
        (fileset.moved_by, fileset.wishes.moved) = (Some(self.job.id), Some(self.now));
        self.db.put(Record::Fileset(fileset));
    }

    pub(super) fn cut_over(&mut self, id: JobId) -> Result<()> {
        let mut job = self.job_numbered(id)?;
        match &job.change {
            _ if job.verdict.is_some() => refuse!("job {id} has ended, or is about to"),
            Change::Migrate(Migration { hold: true, .. }) => job.is_cut_over = true,
            _ => refuse!("job {id} is not a `migrate --hold`"),
        }
        self.db.put(Record::Job(job.into()));
        Ok(())
    }

    pub(super) fn drain(
        &mut self,
        name: &Label,
        to: Option<&Label>,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<()> {
        let server = self.server(name)?.id;
        let to = to.map(|to| self.open_server(to).map(|to| to.id)).transpose()?;
        if to == Some(server) || self.db.members().count() == 1 {
            refuse!("there is nowhere to move the filesets of {name} but to another server");
        }
        let drains =
            |step: &Step| step.server == server && matches!(step.action, Action::Drain { .. });
        self.check_no_job(drains, name.as_str())?;
        self.step(server, Action::Drain { to, limit_bytes_per_second })?;
        self.db.put(Record::Server(Server { is_closed: true, ..self.db.servers[&server].clone() }));
        Ok(())
    }
}

/// The fileset's files no longer have to be claimed from a shared pool.
pub(super) fn settle(db: &mut celldb::Draft, id: FilesetId, server: ServerId) {
    let is_claimed = |it: &&Fileset| it.location_on(server).is_some_and(|at| at.offer.is_some());
    if let Some(mut fileset) = db.filesets.get(&id).filter(is_claimed).cloned() {
        fileset.locations.iter_mut().for_each(|location| location.offer = None);
        db.put(Record::Fileset(fileset));
    }
}
