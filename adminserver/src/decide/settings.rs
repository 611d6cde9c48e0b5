//! `KEY=VALUE` for filesets, servers and the cell.

use celldb::{Action, Fileset, IdMaps, Location, Record, Rule, Setting, Step};
use ipnet::IpNet;
use names::{Label, Size};

use super::pools::check_placement;
use super::values::{list, number, parse, switch};
use super::{Plan, Result, refuse};

/// Linux reads no more.
const REFERRALS_MAX: u8 = 10;
const SUPERSEDED_FLAGS_MAX: usize = 32;

impl Plan<'_> {
    pub(super) fn set_fileset(&mut self, name: &Label, settings: &[Setting]) -> Result<()> {
        // Who may mount it can be changed at any time, even in the middle of a long move.
        let is_for_storage =
            settings.iter().any(|it| matches!(it.key.as_str(), "quota" | "placement"));
        let mut fileset =
            if is_for_storage { self.fileset(name)? } else { self.fileset_even_if_busy(name)? };
        let id = fileset.id;
        let is_for_access =
            settings.iter().any(|it| matches!(it.key.as_str(), "allow" | "uid_map" | "gid_map"));
        if is_for_access {
            self.check_access_may_change(&fileset)?;
        }
        for setting @ Setting { key, value } in settings {
            match key.as_str() {
                "allow" | "uid_map" | "gid_map"
                    if self.job.authority.subtree.is_some() && fileset.pool().is_none() =>
                {
                    refuse!(
                        "{name} is a directory of a server, so its rules need an administrator of the whole cell"
                    )
                }
                "allow" => {
                    fileset.allow = rules(settings)?;
                    let source = fileset.source().filter(|id| self.db.filesets.contains_key(id));
                    fileset.allow_from = source.filter(|_| fileset.allow.is_empty());
                    if self.db.chain(&fileset, |it| it.allow_from).skip(1).any(|it| it.id == id) {
                        refuse!("the source of {name} inherits from {name}; give it rules first");
                    }
                }
                "uid_map" => self.own_ids(&mut fileset).users = parse(setting, value)?,
                "gid_map" => self.own_ids(&mut fileset).groups = parse(setting, value)?,
                "quota" if matches!(value.as_str(), "" | "none") => {
                    fileset.managed.quota_bytes = None
                }
                "quota" => fileset.managed.quota_bytes = Some(parse::<Size>(setting, value)?.0),
                "redirect" => {
                    fileset.redirect =
                        (!value.is_empty()).then(|| parse(setting, value)).transpose()?
                }
                "consistency" => self.set_consistency(&mut fileset, value)?,
                "pin" | "locations" if self.job.authority.subtree.is_some() => {
                    refuse!("{key} needs an administrator of the whole cell")
                }
                "pin" => fileset.wishes.is_pinned = switch(setting)?,
                "locations" if value.is_empty() => fileset.wishes.locations = None,
                "locations" => {
                    if fileset.replica.is_none() {
                        self.manager(&fileset, "replicate")?;
                    }
                    let most = super::copies::LOCATIONS as u64;
                    fileset.wishes.locations = Some(number(setting, value, 1..=most)? as u8);
                }
                "placement" => fileset.managed.placement = list(settings, key, &[])?,
                _ => refuse!(
                    "a fileset has no setting {key:?}; there are allow, consistency, locations, pin, placement, quota, redirect, uid_map and gid_map"
                ),
            }
        }
        if is_for_storage {
            self.probed_manager(&fileset, "give a quota or placement to")?;
            fileset
                .locations
                .iter()
                .try_for_each(|at| check_placement(&fileset, &self.db.servers[&at.server]))?;
            // A location that is out of the view does it by itself.
            let configure =
                |at: &Location| Step { server: at.server, action: Action::Configure(fileset.id) };
            self.afterwards.extend(fileset.offered().map(configure));
        }
        if is_for_access {
            self.redirect_nested_replicas(&fileset);
            self.enforce_on(self.db.servers_that_enforce(&fileset));
        }
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    fn check_access_may_change(&self, fileset: &Fileset) -> Result<()> {
        // Until the store has been divided, it cannot tell a promoted directory's files from its parent's.
        let divides =
            |step: &Step| matches!(step.action, Action::Split { child, .. } if child == fileset.id);
        self.check_no_job(divides, fileset.name.as_str())?;
        // A replica has only its source's files, but a promoted directory has its own.
        let mut promoted = self.db.inheritors_of(fileset.id).filter(|it| it.replica.is_none());
        promoted.try_for_each(|inheritor| self.check_fileset_authority(inheritor))
    }

    /// The fileset stops inheriting its id maps, and starts from a copy of them.
    fn own_ids<'f>(&self, fileset: &'f mut Fileset) -> &'f mut IdMaps {
        fileset.ids = self.db.ids_of(fileset).clone();
        fileset.ids_from = None;
        &mut fileset.ids
    }

    pub(super) fn set_server(&mut self, name: &Label, settings: &[Setting]) -> Result<()> {
        let mut server = self.server(name)?;
        for setting @ Setting { key, value } in settings {
            match key.as_str() {
                "site" => {
                    server.site = (!value.is_empty()).then(|| parse(setting, value)).transpose()?
                }
                "subnets" => {
                    server.subnets = list::<IpNet>(settings, key, &[',', ' '])?
                        .iter()
                        .map(IpNet::trunc)
                        .collect()
                }
                "closed" => server.is_closed = switch(setting)?,
                "tier" if value.is_empty() => server.tier = celldb::Tier::default(),
                "tier" => server.tier = parse(setting, value)?,
                _ => refuse!(
                    "a server has no setting {key:?}; there are site, subnets, tier and closed"
                ),
            }
        }
        self.db.put(Record::Server(server));
        Ok(())
    }

    pub(super) fn set_cell(&mut self, settings: &[Setting]) -> Result<()> {
        let mut cell = self.db.cell.clone();
        for setting @ Setting { key, value } in settings {
            match (key.as_str(), value.parse()) {
                ("allow", _) => cell.allow = rules(settings)?,
                ("redirect", _) => cell.redirect = parse(setting, value)?,
                ("referrals", Ok(count @ 1..=REFERRALS_MAX)) => cell.referrals = count,
                ("referrals", _) => refuse!("referrals must be a number from 1 to {REFERRALS_MAX}"),
                ("scrub_rate", _) if value == "off" => cell.scrub.bytes_per_second = None,
                ("scrub_rate", _) => {
                    cell.scrub.bytes_per_second = Some(parse::<Size>(setting, value)?.0)
                }
                ("scrub_every", _) => {
                    let every = parse::<humantime::Duration>(setting, value)?;
                    if every.as_secs() == 0 {
                        refuse!(
                            "scrub_every must be a second or more; scrub_rate=off stops the scrub"
                        );
                    }
                    cell.scrub.every_seconds = every.as_secs()
                }
                _ => refuse!(
                    "a cell has no setting {key:?}; there are allow, redirect, referrals, scrub_every and scrub_rate"
                ),
            }
        }
        if settings.iter().any(|it| it.key == "allow") {
            self.supersede_flags(&mut cell.superseded_flags);
            self.enforce_everywhere();
        }
        self.db.put(Record::Cell(cell));
        Ok(())
    }

    /// A flag that one server has now may reach another only at its next start, long after this command.
    fn supersede_flags(&self, superseded: &mut Vec<Vec<Rule>>) {
        for flag in self.db.members().map(|it| &it.declared_allow).filter(|it| !it.is_empty()) {
            superseded.retain(|known| known != flag);
            superseded.push(flag.clone());
        }
        superseded.drain(..superseded.len().saturating_sub(SUPERSEDED_FLAGS_MAX));
    }
}

fn rules(settings: &[Setting]) -> Result<Vec<Rule>> {
    list(settings, "allow", &[' '])
}
