//! Servers coming and going.

use celldb::{
    Action, CellSettings, Draft, Fileset, Invitation, Key, Location, Record, Rule, Server,
    ServerId, Standing, Step, UnixTime, Verdict,
};
use names::Label;
use peer::Fingerprint;

use super::jobs::abandon;
use super::{Plan, Result, copies, refuse};

/// An expired invitation is kept this long, so that its bearer is told what is wrong.
const INVITATION_MEMORY_SECONDS: u64 = 7 * 86_400;
const INVITATIONS: usize = 1000;
const NEW_TOKEN: &str = "get another with `glamour-admin server invite`";

impl Plan<'_> {
    pub(super) fn found(&mut self, server: &Server, allow: &[Rule]) -> Result<()> {
        if self.db.servers.is_empty() {
            self.db.put(Record::Cell(CellSettings {
                allow: allow.into(),
                layout_changed: self.now,
                ..CellSettings::default()
            }));
            self.db.put(Record::Server(server.clone()));
        }
        Ok(())
    }

    pub(super) fn invite(&mut self, fingerprint: Fingerprint, valid_seconds: u64) -> Result<()> {
        let is_old = |old: &&Invitation| {
            old.expires.0.saturating_add(INVITATION_MEMORY_SECONDS) < self.now.0
        };
        for old in
            Vec::from_iter(self.db.invitations.values().filter(is_old).map(|old| old.fingerprint))
        {
            self.db.delete(Key::Invitation(old));
        }
        if self
            .db
            .invitations
            .values()
            .filter(|open| open.is_open() && open.expires > self.now)
            .count()
            >= INVITATIONS
        {
            refuse!("{INVITATIONS} invitations are open; wait for some to expire");
        }
        let expires = UnixTime(self.now.0.saturating_add(valid_seconds));
        self.db.put(Record::Invitation(Invitation {
            fingerprint,
            expires,
            used_by: None,
            valid_seconds: Some(valid_seconds),
            has_expired: false,
        }));
        Ok(())
    }

    pub(super) fn join(&mut self, invitation: Fingerprint, server: &Server) -> Result<()> {
        let Some(invitation) = self.db.invitations.get(&invitation).cloned() else {
            refuse!("the cell does not know this token; {NEW_TOKEN}")
        };
        let is_retry =
            self.db.members().any(|known| (known.id, known.key) == (server.id, server.key));
        match &invitation.used_by {
            Some(user) if *user != server.name || !is_retry => {
                refuse!("this token has been used, by {user}; {NEW_TOKEN}")
            }
            _ if invitation.has_expired || invitation.expires <= self.now => {
                refuse!("this token has expired; {NEW_TOKEN}")
            }
            _ if is_retry => return Ok(()),
            _ => self.check_newcomer(server).and(self.check_flag(&server.declared_allow))?,
        }
        self.db.put(Record::Invitation(Invitation {
            used_by: Some(server.name.clone()),
            ..invitation
        }));
        let new = Server::new(server.id, server.name.clone(), server.key, server.endpoints.clone());
        self.db.put(Record::Server(Server {
            machine: server.machine,
            declared_allow: server.declared_allow.clone(),
            ..new
        }));
        let is_former_self = |old: &&Server| {
            old.standing == Standing::Removed
                && old.machine.is_some()
                && old.machine == server.machine
        };
        for former in Vec::from_iter(self.db.servers.values().filter(is_former_self).cloned()) {
            self.take_over(former, server.id);
        }
        Ok(())
    }

    /// A server that comes back has the pools and filesets that it left with.
    fn take_over(&mut self, former: Server, heir: ServerId) {
        let was_there = |fileset: &&Fileset| {
            fileset.stranded.iter().any(|location| location.server == former.id)
        };
        for mut fileset in Vec::from_iter(self.db.filesets.values().filter(was_there).cloned()) {
            let found = fileset.stranded.extract_if(.., |location| location.server == former.id);
            fileset.locations.extend(found.map(|location| Location { server: heir, ..location }));
            fileset.managed.kept.iter_mut().for_each(|it| it.server = heir);
            self.db.put(Record::Fileset(fileset));
        }
        let Server { pools, site, subnets, tier, .. } = former.clone();
        self.db.put(Record::Server(Server {
            pools,
            site,
            subnets,
            tier,
            ..self.db.servers[&heir].clone()
        }));
        self.db.put(Record::Server(Server { machine: None, ..former }));
    }

    fn check_newcomer(&self, server: &Server) -> Result<()> {
        let name = &server.name;
        if self.db.member_named(name).is_some() {
            refuse!(
                "the cell has a server {name} already; give another --name, or first run `glamour-admin server remove {name}`"
            );
        }
        if self.db.servers.values().any(|known| known.id == server.id || known.key == server.key) {
            refuse!("this server's key has been in the cell before; empty its state directory");
        }
        self.check_address(server.id, &server.endpoints.peer)
    }

    /// A newcomer's `--allow` may be older than the cell's rules, so it must not replace them. To
    /// ignore it would serve that server's exports to clients that the flag does not name.
    fn check_flag(&self, allow: &[Rule]) -> Result<()> {
        if !allow.is_empty() && allow != self.db.cell.allow {
            refuse!(
                "--allow differs from the cell's rules, which `glamour-admin cell list` shows; \
                 leave the flag out, or first change them with `glamour-admin cell set allow=RULE`"
            );
        }
        Ok(())
    }

    pub(super) fn check_address(&self, id: ServerId, address: &peer::Address) -> Result<()> {
        match self.db.members().find(|other| other.id != id && other.endpoints.peer == *address) {
            Some(other) => refuse!(
                "the server {} is at {address}; give another --listen, or remove that server first",
                other.name
            ),
            None => Ok(()),
        }
    }

    pub(super) fn remove_server(&mut self, name: &Label, force: bool) -> Result<()> {
        let server = self.server(name)?;
        if self
            .db
            .members()
            .all(|other| other.id == server.id || other.standing != Standing::Member)
        {
            refuse!("{name} is the cell's last server");
        }
        let held = self
            .db
            .filesets_by_name()
            .filter(|it| it.location_on(server.id).is_some() || it.witness() == Some(server.id));
        let addresses = self.db.addresses.values().filter(|it| it.holder == server.id);
        let held = Vec::from_iter(
            held.map(|it| it.name.to_string()).chain(addresses.map(|it| it.ip().to_string())),
        );
        if !held.is_empty() && !force {
            let (some, more) = (
                held[..held.len().min(5)].join(", "),
                if held.len() > 5 { " and more" } else { "" },
            );
            refuse!(
                "{name} holds {some}{more}; run `glamour-admin server drain {name}` first, or give --force if it is lost for good"
            );
        }
        self.afterwards.push(Step { server: server.id, action: Action::Leave });
        self.db.put(Record::Server(Server { standing: Standing::Leaving, ..server }));
        Ok(())
    }
}

/// Marks a server removed, with its locations, and ends the jobs that wait for it.
pub(crate) fn forget_server(db: &mut Draft, id: ServerId, now: UnixTime) {
    let Some(server) = db.servers.get(&id).cloned() else { return };
    for mut fileset in Vec::from_iter(
        db.filesets
            .values()
            .filter(|it| it.copy_on(id).is_some() || it.witness() == Some(id))
            .cloned(),
    ) {
        fileset.wishes.lacks_witness |= fileset.witness() == Some(id);
        if fileset.location_on(id).is_some() && fileset.locations.len() > 1 {
            let had = Some(fileset.locations.len() as u8);
            fileset.wishes.locations = fileset.wishes.locations.or(had);
            // A fileset that is left with one location loses its witness.
            fileset.wishes.lacks_witness |= fileset.witness().is_some();
        }
        fileset.leaving.retain(|location| location.server != id);
        copies::abandon(&mut fileset, id);
        fileset.stranded.extend(fileset.locations.extract_if(.., |location| location.server == id));
        fileset.paused = false;
        copies::put(db, fileset);
    }
    super::addresses::forget_holder(db, id);
    // What its flags made now belongs to the administrators.
    for junction in Vec::from_iter(
        db.junctions.values().filter(|junction| junction.declared_by == Some(id)).cloned(),
    ) {
        db.put(Record::Junction(celldb::Junction { declared_by: None, ..junction }));
    }
    let waits_for_it = |step: &Step| step.involves(id);
    for mut job in
        Vec::from_iter(db.jobs.values().filter(|job| job.pending.iter().any(waits_for_it)).cloned())
    {
        if job.verdict.is_none() {
            abandon(&mut job, Verdict::Failed(format!("the server {} was removed", server.name)));
        }
        job.pending.retain(|step| step.server != id);
        db.put(Record::Job(job.into()));
    }
    db.put(Record::Server(Server { standing: Standing::Removed, ..server }));
    super::junctions::touch_layout(db, None, now);
}
