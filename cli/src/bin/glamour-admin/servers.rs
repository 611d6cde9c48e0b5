//! `server`: its arguments, what it asks, and how servers are shown.

use std::time::Duration;

use adminserver::Failure;
use adminserver::api::{GetRemovalLosses, GetStatus, Invite, ServerView};
use celldb::Change;
use clap::Subcommand;
use names::Label;
use serde_json::json;

use crate::options::{Limit, Settings, examples};
use crate::output::{joined, table, word};
use crate::session::Session;

#[derive(Debug, Subcommand)]
pub(crate) enum ServerCommand {
    /// Print a token with which one server can join
    #[command(after_help = examples!("server invite", "server invite --expires 2days"))]
    Invite {
        /// How long it can be used
        #[arg(long, value_name = "TIME", default_value = "1h", value_parser = humantime::parse_duration)]
        expires: Duration,
    },
    /// List the servers
    #[command(after_help = examples!("server list"))]
    List,
    /// Change a server: site=NAME, subnets=CIDR,... (where the site's clients are), tier=fast|slow, closed=on|off (the policy gives it nothing)
    #[command(after_help = examples!("server set b site=east subnets=192.0.2.0/24,2001:db8::/48"))]
    Set {
        name: Label,
        #[command(flatten)]
        settings: Settings,
    },
    /// Move everything off a server, and wait until no client depends on it
    #[command(after_help = examples!("server drain c", "server drain c --to d --limit 100M"))]
    Drain {
        name: Label,
        /// [default: for each fileset, the server with the most room, at the same site if there is one]
        #[arg(long, value_name = "SERVER")]
        to: Option<Label>,
        #[command(flatten)]
        limit: Limit,
    },
    /// Take a server out of the cell, alive or dead
    #[command(after_help = examples!("server remove c", "server remove c --force --yes"))]
    Remove {
        name: Label,
        /// Even if it holds filesets. It says what would be lost before it asks
        #[arg(long)]
        force: bool,
    },
}

impl Session {
    pub(crate) fn run_server(&self, command: ServerCommand) -> Result<(), Failure> {
        match command {
            ServerCommand::Invite { expires } => {
                let token = self.ask(Invite { valid_seconds: expires.as_secs() })?;
                self.show(&json!({ "token": token }), |_| format!("{token}\n"))
            }
            ServerCommand::List => {
                self.show(&self.ask(GetStatus {})?.servers, |list| servers(list))
            }
            ServerCommand::Set { name, settings } => {
                self.change(Change::SetServer { name, settings: settings.settings })
            }
            ServerCommand::Drain { name, to, limit } => self.drain(name, to, limit.limit),
            ServerCommand::Remove { name, force } => {
                if force {
                    let losses = self.ask(GetRemovalLosses { name: name.clone() })?;
                    losses.iter().for_each(|loss| eprintln!("{loss}"));
                    self.confirm(&match losses.is_empty() {
                        true => format!("This removes {name} for good. Other servers have all that it has acknowledged."),
                        false => format!("This removes {name} for good, with these losses."),
                    })?;
                }
                self.change(Change::RemoveServer { name, force })
            }
        }
    }
}

pub(crate) fn servers(servers: &[ServerView]) -> String {
    let row = |server: &ServerView| {
        let site = server
            .site
            .iter()
            .map(ToString::to_string)
            .chain(server.subnets.iter().map(ToString::to_string))
            .chain((server.tier == celldb::Tier::Slow).then(|| "slow tier".into()))
            .chain(server.closed.then(|| "closed".into()));
        let (name, host, filesets) =
            (server.name.to_string(), server.host.to_string(), server.filesets.to_string());
        [
            name,
            word(server.state),
            word(server.role),
            host,
            filesets,
            joined(server.clients),
            joined(server.requests_per_second),
            joined(site),
        ]
    };
    table(
        ["SERVER", "STATE", "ROLE", "ADDRESS", "FILESETS", "CLIENTS", "REQUESTS/S", "SITE"],
        servers.iter().map(row),
    )
}
