//! Brings the database into line with the flags that a server was started with.

use std::collections::HashSet;

use celldb::{
    Backing, CellSettings, Declaration, Export, Fileset, Junction, Location, Record, Referral,
    Server, ServerId, Target,
};
use names::CellPath;

use super::{Plan, Result, refuse};

impl Plan<'_> {
    pub(super) fn declare(&mut self, flags: &Declaration) -> Result<()> {
        let Some(server) = self.db.members().find(|server| server.id == flags.server).cloned()
        else {
            refuse!("this server is not in the cell")
        };
        self.declare_server(server, flags)?;
        self.withdraw_referrals(flags);
        self.withdraw_exports(flags);
        let others = Vec::from_iter(
            self.db.filesets_on(flags.server).filter(|f| !is_exported(f, flags.server)).cloned(),
        );
        for export in &flags.exports {
            self.declare_export(flags.server, export, &others).map_err(|halt| {
                halt.reworded(|reason| format!("cannot export {}: {reason}", export.name))
            })?;
        }
        flags.referrals.iter().try_for_each(|referral| {
            self.declare_referral(flags.server, referral).map_err(|halt| {
                halt.reworded(|reason| format!("cannot refer {}: {reason}", referral.path))
            })
        })
    }

    /// A changed `--allow` sets the cell's rules, unless a command has come after it.
    fn flag_sets_rules(&self, server: &Server, flags: &Declaration) -> bool {
        let cell = &self.db.cell;
        let is_overtaken = flags.rules_at_start.as_ref().is_some_and(|old| *old != cell.allow);
        if flags.allow == server.declared_allow || is_overtaken {
            false
        } else if flags.allow.is_empty() {
            // Dropping the flag takes away only what it gave, and only if the server is the whole cell.
            self.db.members().count() == 1 && cell.allow == server.declared_allow
        } else {
            !cell.superseded_flags.contains(&flags.allow)
        }
    }

    fn declare_server(&mut self, server: Server, flags: &Declaration) -> Result<()> {
        if self.flag_sets_rules(&server, flags) {
            self.db.put(Record::Cell(CellSettings {
                allow: flags.allow.clone(),
                ..self.db.cell.clone()
            }));
        }
        let declared = Server {
            endpoints: flags.endpoints.clone(),
            declared_allow: flags.allow.clone(),
            ..server.clone()
        };
        if declared != server {
            self.check_address(server.id, &flags.endpoints.peer)?;
            self.db.put(Record::Server(declared));
        }
        Ok(())
    }

    fn withdraw_referrals(&mut self, flags: &Declaration) {
        let is_given = |junction: &Junction, given: &Referral| {
            self.db.resolve(&given.path).place == junction.place
                && junction.target == Target::External(given.reference.clone())
        };
        let own = self.db.junctions.values().filter(|j| {
            j.declared_by == Some(flags.server) && matches!(j.target, Target::External(_))
        });
        let dropped =
            own.filter(|junction| !flags.referrals.iter().any(|given| is_given(junction, given)));
        for place in Vec::from_iter(dropped.map(|junction| junction.place.clone())) {
            self.remove_junction(place);
        }
    }

    /// What administrators have built on an export waits for the flag to come back.
    fn withdraw_exports(&mut self, flags: &Declaration) {
        let given: HashSet<_> = flags.exports.iter().map(|export| export.id).collect();
        let dropped = self
            .db
            .filesets
            .values()
            .filter(|f| is_exported(f, flags.server) && !given.contains(&f.id));
        for fileset in Vec::from_iter(dropped.cloned()) {
            let is_mounted_by_hand = self
                .db
                .mounts_of(fileset.id)
                .any(|place| self.db.junctions[place].declared_by.is_none());
            if is_mounted_by_hand
                || !fileset.allow.is_empty()
                || !fileset.ids.is_empty()
                || self.db.inheritors_of(fileset.id).next().is_some()
                || self.db.junctions_in(Some(fileset.id)).next().is_some()
            {
                self.db.put(Record::Fileset(Fileset { locations: Vec::new(), ..fileset }));
            } else {
                self.remove_fileset(&fileset);
            }
        }
    }

    /// The server has checked its exports against each other. `others` are the rest of its filesets.
    fn declare_export(
        &mut self,
        server: ServerId,
        export: &Export,
        others: &[Fileset],
    ) -> Result<()> {
        let Export { id, name, directory } = export;
        let location = Location::new(server, Backing::Exported(directory.clone()));
        let known = self.db.filesets.get(id).cloned();
        // The flag cannot bring back a fileset that has been migrated.
        let is_settled = |known: &Fileset| {
            known.moved_by.is_some() || known.locations == std::slice::from_ref(&location)
        };
        if known.as_ref().is_some_and(is_settled) {
            return Ok(());
        }
        if let Some(user) = self.db.user_among(server, directory, others.iter()) {
            refuse!(
                "{} overlaps {user}; choose a directory that is neither in nor around it",
                directory.path.display()
            );
        }
        if let Some(known) = known {
            self.db.put(Record::Fileset(Fileset {
                locations: vec![location],
                stranded: Vec::new(),
                ..known
            }));
            return Ok(());
        }
        if self.db.fileset_named(name).is_some() {
            refuse!("the cell has a fileset of that name; choose another with --export NAME=DIR");
        }
        let place = self.free_place(&CellPath::from(name))?;
        self.add_fileset(Fileset::new(*id, name.clone(), location, self.now));
        self.add_junction(place, Target::Fileset(*id), Some(server));
        Ok(())
    }

    /// Several servers may be given the same flag.
    fn declare_referral(&mut self, server: ServerId, referral: &Referral) -> Result<()> {
        let (resolved, target) =
            (self.db.resolve(&referral.path), Target::External(referral.reference.clone()));
        if !(resolved.beyond.names().is_empty()
            && resolved.junction.is_some_and(|junction| junction.target == target))
        {
            self.add_junction(self.free_place(&referral.path)?, target, Some(server));
        }
        Ok(())
    }
}

fn is_exported(fileset: &Fileset, server: ServerId) -> bool {
    fileset
        .location_on(server)
        .is_some_and(|location| matches!(location.backing, Backing::Exported(_)))
}
