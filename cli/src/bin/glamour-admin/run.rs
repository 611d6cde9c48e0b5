//! What each command asks of the server.

use adminserver::Failure;
use adminserver::api::*;
use celldb::{Authority, Change, JobId};
use locate::ZoneServer;
use names::{Host, Label};
use serde_json::json;

use crate::arguments::{
    AdminCommand, Arguments, CellCommand, Command, JobCommand, PoolCommand, ServerCommand,
};
use crate::output::joined;
use crate::session::Session;
use crate::{credential, looks};

type Outcome = Result<(), Failure>;

pub(crate) fn run(Arguments { options, command }: Arguments) -> Outcome {
    Session::open(options)?.run(command)
}

impl Session {
    fn run(&self, command: Command) -> Outcome {
        match command {
            Command::Status => self.show(&self.ask(GetStatus {})?, looks::status),
            Command::List => self.show(&self.ask(List {})?, |list| looks::filesets(list)),
            Command::Show { name } => self.show(&self.ask(Show { name })?, looks::fileset),
            Command::Whereis { path } => {
                self.show(&self.ask(WhereIs { path })?, looks::whereabouts)
            }
            Command::Clients => self.show(&self.ask(ListClients {})?, |list| looks::clients(list)),
            Command::Promote { name, dir, on, at } => {
                let (directory, on) = self.directory_on(dir, on)?;
                self.change(Change::PromoteDirectory { name, directory, on, at })
            }
            Command::Destroy { name } => self.destroy(name),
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

    fn destroy(&self, name: Label) -> Outcome {
        self.ask(Show { name: name.clone() })?;
        self.confirm(&format!(
            "Clients will lose {name} and their open files in it; its directory stays."
        ))?;
        self.change(Change::Destroy { name })
    }

    fn run_server(&self, command: ServerCommand) -> Outcome {
        match command {
            ServerCommand::Invite { expires } => {
                let token = self.ask(Invite { valid_seconds: expires.as_secs() })?;
                self.show(&json!({ "token": token }), |_| format!("{token}\n"))
            }
            ServerCommand::List => {
                self.show(&self.ask(GetStatus {})?.servers, |list| looks::servers(list))
            }
            ServerCommand::Set { name, settings } => {
                self.change(Change::SetServer { name, settings: settings.settings })
            }
            ServerCommand::Remove { name, force } => {
                if force {
                    self.confirm(&format!("The filesets on {name} will no longer be served."))?;
                }
                self.change(Change::RemoveServer { name, force })
            }
        }
    }

    fn run_pool(&self, command: PoolCommand) -> Outcome {
        match command {
            PoolCommand::Add { name, dir, on } => {
                let (directory, on) = self.directory_on(dir, on)?;
                self.change(Change::AddPool { name, directory, on })
            }
            PoolCommand::List => self.show(&self.ask(ListPools {})?, |list| looks::pools(list)),
            PoolCommand::Remove { name, on } => {
                self.change(Change::RemovePool { name, on: self.server(on)? })
            }
        }
    }

    fn run_cell(&self, command: CellCommand) -> Outcome {
        match command {
            CellCommand::Create { name } => {
                self.ask(CreateCell { name: name.clone() })?;
                self.show(&json!({ "name": name }), |_| String::new())
            }
            CellCommand::List => self.show(&self.ask(ListCells {})?, |list| looks::cells(list)),
            CellCommand::Set { settings } => {
                self.change(Change::SetCell { settings: settings.settings })
            }
            CellCommand::Recover => {
                let lost = joined(self.ask(Recover { dry_run: true })?);
                self.confirm(&format!("This removes {lost} from the cell, with any changes that only they knew of. They must be switched off, not just cut off."))?;
                let removed = self.ask(Recover { dry_run: false })?;
                self.show(&json!({ "removed": removed }), |_| {
                    format!("recovered, without {}\n", joined(&removed))
                })
            }
        }
    }

    fn run_admin(&self, command: AdminCommand) -> Outcome {
        match command {
            AdminCommand::Add { name, read_only, subtree, output } => credential::add_admin(
                self,
                name,
                Authority { read_only, subtree },
                output.as_deref(),
            ),
            AdminCommand::List => self.show(&self.ask(ListAdmins {})?, |list| looks::admins(list)),
            AdminCommand::Remove { name } => self.change(Change::RemoveAdmin { name }),
        }
    }

    fn run_job(&self, command: JobCommand) -> Outcome {
        match command {
            JobCommand::List => self.show(&self.ask(ListJobs {})?, |list| looks::jobs(list)),
            JobCommand::Show { id } => self.show(&self.ask(ShowJob { id: JobId(id) })?, looks::job),
            JobCommand::Cancel { id } => self.change(Change::Cancel(JobId(id))),
        }
    }

    fn dns_records(&self, domain: Option<Host>) -> Outcome {
        let Status { cell, servers, .. } = self.ask(GetStatus {})?;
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
        let records = locate::zone_records(&domain, &servers);
        self.show(&json!({ "domain": domain, "records": records }), |_| records.clone())
    }
}
