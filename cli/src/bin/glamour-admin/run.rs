//! What each command asks of the server.

use adminserver::Failure;
use adminserver::api::*;
use celldb::{Change, CopyOptions, Creation, Migration, default_pool};
use locate::ZoneServer;
use names::{CellPath, Host, Label, Selection, SnapshotName};
use serde_json::json;

use crate::arguments::{Arguments, Command};
use crate::filesets::{fileset, filesets, whereabouts};
use crate::jobs::findings;
use crate::options::At;
use crate::output::counted;
use crate::session::Session;
use crate::status::{clients, status};

type Outcome = Result<(), Failure>;

pub(crate) fn run(Arguments { options, command }: Arguments) -> Outcome {
    Session::open(options)?.run(command)
}

impl Session {
    fn run(&self, command: Command) -> Outcome {
        match command {
            Command::Status => self.show(&self.ask(GetStatus {})?, status),
            Command::List => self.show(&self.ask(List {})?, |list| filesets(list)),
            Command::Show { name } => self.show(&self.ask(Show { name })?, fileset),
            Command::Whereis { path } => self.show(&self.ask(WhereIs { path })?, whereabouts),
            Command::Clients => self.show(&self.ask(ListClients {})?, |list| clients(list)),
            Command::Doctor { domain } => self.doctor(domain),
            Command::Top(top) => self.top(top),
            Command::Create { name, on, at: At { at }, start } => {
                let creation = Creation::from(start);
                let on = self.site(on, &at, &creation.pool)?;
                self.change(Change::Create { name, on, at, creation })
            }
            Command::Policy(command) => self.run_policy(command),
            Command::Balance { dry_run } => self.balance(dry_run),
            Command::Autocreate(command) => self.run_autocreate(command),
            Command::Promote { name, path: Some(path), .. } => {
                self.change(Change::PromotePath { name, path })
            }
            Command::Promote { name, dir, on, at: At { at }, .. } => {
                let (directory, on) = self.directory_on(dir.ok_or("give --dir or --path")?, on)?;
                self.change(Change::PromoteDirectory { name, directory, on, at })
            }
            Command::Demote { name, force } => self.change(Change::Demote { name, force }),
            Command::Destroy { what, force } => self.destroy(what, force),
            Command::Snapshot { name } => self.change(Change::Snapshot(name)),
            Command::Restore { name } => self.restore(name),
            Command::Fork { from, new: name, at: At { at } } => {
                self.change(Change::Fork { from, name, at })
            }
            Command::Check { name } => self.check(name),
            Command::Dump { what } => self.dump(what),
            Command::Load { name } => self.load(name),
            Command::Replica { name: source, replica: name, on, at: At { at }, copy } => {
                let options = CopyOptions::from(copy);
                let on = self.site(on, &at, &options.pool.clone().unwrap_or_else(default_pool))?;
                self.copy(Change::Replica { source, name, on, at, options })
            }
            Command::Release { replica: name, limit } => {
                self.copy(Change::Release { name, limit_bytes_per_second: limit.limit })
            }
            Command::Place { name, on, witness: true, .. } => {
                self.relocate(&name.clone(), Change::PlaceWitness { name, on })
            }
            Command::Place { name, on, copy, .. } => {
                self.relocate(&name.clone(), Change::Place { name, on, options: copy.into() })
            }
            Command::Unplace { name, on } => {
                self.relocate(&name.clone(), Change::Unplace { name, on })
            }
            Command::Migrate { name, to, from, copy, hold } => {
                self.migrate(Migration { name, to, from, options: copy.into(), hold })
            }
            Command::Schedule(command) => self.run_schedule(command),
            Command::Mount { external: Some(reference), path: at, .. } => {
                self.change(Change::MountExternal { reference, at })
            }
            Command::Mount { name, path: at, .. } => {
                self.change(Change::Mount { name: name.ok_or("give a fileset's name")?, at })
            }
            Command::Unmount { path: at } => self.change(Change::Unmount { at }),
            Command::Set { name, settings } => {
                self.change(Change::Set { name, settings: settings.settings })
            }
            Command::Server(command) => self.run_server(command),
            Command::Address(command) => self.run_address(command),
            Command::Pool(command) => self.run_pool(command),
            Command::Cell(command) => self.run_cell(command),
            Command::Admin(command) => self.run_admin(command),
            Command::Job(command) => self.run_job(command),
            Command::DnsRecords { domain } => self.dns_records(domain),
            Command::AutomountMap { domain } => {
                let entry = locate::automount_entry(&domain)
                    .map_err(|cause| format!("cannot mount {domain:?}: {cause}"))?;
                self.show(&json!({ "entry": entry.trim_end() }), |_| {
                    format!("{}\n", entry.trim_end())
                })
            }
        }
    }

    /// The server of a new fileset.
    fn site(
        &self,
        on: Option<Label>,
        at: &Option<CellPath>,
        pool: &Label,
    ) -> Result<Label, Failure> {
        on.map_or_else(|| self.ask(ChooseServer { at: at.clone(), pool: pool.clone() }), Ok)
    }

    fn destroy(&self, what: Selection, force: bool) -> Outcome {
        let FilesetView { kind, snapshots, .. } =
            self.ask(Show { name: what.fileset().clone() })?;
        let snapshots = counted(snapshots.len(), "snapshot");
        self.confirm(&match (&what, kind) {
            (Selection::Snapshot(_), _) => format!("This deletes {what}."),
            (_, FilesetKind::Replica) => format!("This deletes every location of {what}; its source stays."),
            (_, FilesetKind::Managed) => format!("This deletes all files in {what}, and {snapshots}."),
            _ => format!(
                "Clients will lose {what} and their open files in it; what is on its server's disk stays."
            ),
        })?;
        self.change(match what {
            Selection::Fileset(name) => Change::Destroy { name, force },
            Selection::Snapshot(name) => Change::DestroySnapshot(name),
        })
    }

    fn restore(&self, name: SnapshotName) -> Outcome {
        let fileset = name.fileset.clone();
        self.confirm(&format!(
            "This undoes every change to {fileset} since {name}, and its open files go stale. Its present state is kept as a snapshot."
        ))?;
        let how_to_undo = |job: &JobView| {
            let kept = format!("{fileset}@{}", celldb::before_restore(celldb::JobId(job.id)));
            format!(
                "what was replaced is kept as {kept}; `glamour-admin restore {kept}` undoes this, and `glamour-admin destroy {kept}` frees its space\n"
            )
        };
        self.run_job_shown_as(Change::Restore(name), how_to_undo).map(drop)
    }

    fn check(&self, name: Option<Label>) -> Outcome {
        match self.run_job_shown_as(Change::Check(name), findings)?.problems.len() {
            0 => Ok(()),
            count => Err(format!("found {}", counted(count, "problem")).into()),
        }
    }

    fn dns_records(&self, domain: Option<Host>) -> Outcome {
        let Status { cell, servers, addresses, .. } = self.ask(GetStatus {})?;
        let domain = domain
            .or_else(|| cell.as_str().parse().ok())
            .filter(|domain| matches!(domain, Host::Name(_)));
        let domain = domain
            .ok_or("give the domain's name, as in `glamour-admin dns-records example.org`")?;
        let servers = Vec::from_iter(servers.into_iter().map(|s| ZoneServer {
            name: s.name,
            host: s.host,
            port: s.nfs_port,
        }));
        let lasting = addresses.iter().map(|it| {
            Ok(ZoneServer {
                name: it.home.parse()?,
                host: Host::Address(it.address),
                port: celldb::NFS_PORT,
            })
        });
        // Only these fail over, so clients are told of no others.
        let servers =
            if addresses.is_empty() { servers } else { lasting.collect::<Result<_, Failure>>()? };
        let records = locate::zone_records(&domain, &servers);
        self.show(&json!({ "domain": domain, "records": records }), |_| records.clone())
    }
}
