//! `admin`: its arguments, what it asks, and how administrators are shown.

use std::path::PathBuf;

use adminserver::Failure;
use adminserver::api::{AdminView, ListAdmins};
use celldb::{Authority, Change};
use clap::Subcommand;
use names::{CellPath, Label};

use crate::credential;
use crate::options::examples;
use crate::output::table;
use crate::session::Session;

#[derive(Debug, Subcommand)]
pub(crate) enum AdminCommand {
    /// Make a credential for --credential, and print it or write it to a file
    #[command(after_help = examples!("admin add ann --output ann.toml", "admin add physics --subtree /physics > physics.toml"))]
    Add {
        name: Label,
        /// May look, and not change
        #[arg(long)]
        read_only: bool,
        /// May see and change only what lies under this path
        #[arg(long, value_name = "PATH")]
        subtree: Option<CellPath>,
        /// A new file, which only you can read
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// List the administrators
    #[command(after_help = examples!("admin list"))]
    List,
    /// Revoke an administrator's credential
    #[command(after_help = examples!("admin remove ann"))]
    Remove { name: Label },
}

impl Session {
    pub(crate) fn run_admin(&self, command: AdminCommand) -> Result<(), Failure> {
        match command {
            AdminCommand::Add { name, read_only, subtree, output } => credential::add_admin(
                self,
                name,
                Authority { read_only, subtree },
                output.as_deref(),
            ),
            AdminCommand::List => self.show(&self.ask(ListAdmins {})?, |list| admins(list)),
            AdminCommand::Remove { name } => self.change(Change::RemoveAdmin { name }),
        }
    }
}

fn admins(admins: &[AdminView]) -> String {
    let may = |admin: &AdminView| if admin.read_only { "look" } else { "change" };
    let row = |a: &AdminView| {
        [
            a.name.to_string(),
            may(a).into(),
            a.subtree.as_ref().map_or("the cell".into(), ToString::to_string),
        ]
    };
    table(["NAME", "MAY", "WHERE"], admins.iter().map(row))
}
