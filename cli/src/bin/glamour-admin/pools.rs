//! `pool`: its arguments, what it asks, and how pools are shown.

use std::path::PathBuf;

use adminserver::Failure;
use adminserver::api::{ListPools, PoolView};
use celldb::Change;
use clap::Subcommand;
use names::Label;

use crate::options::{On, examples};
use crate::output::{size, table};
use crate::session::Session;

#[derive(Debug, Subcommand)]
pub(crate) enum PoolCommand {
    /// Give a server another directory to keep data in
    #[command(after_help = examples!("pool add fast /mnt/ssd/glamour --on b"))]
    Add {
        name: Label,
        dir: PathBuf,
        #[command(flatten)]
        on: On,
    },
    /// List every server's pools
    #[command(after_help = examples!("pool list"))]
    List,
    /// Stop using a pool; its directory stays
    #[command(after_help = examples!("pool remove fast --on b"))]
    Remove {
        name: Label,
        #[command(flatten)]
        on: On,
    },
}

impl Session {
    pub(crate) fn run_pool(&self, command: PoolCommand) -> Result<(), Failure> {
        match command {
            PoolCommand::Add { name, dir, on } => {
                let (directory, on) = self.directory_on(dir, on)?;
                self.change(Change::AddPool { name, directory, on })
            }
            PoolCommand::List => self.show(&self.ask(ListPools {})?, |list| pools(list)),
            PoolCommand::Remove { name, on } => {
                self.change(Change::RemovePool { name, on: self.server(on)? })
            }
        }
    }
}

fn pools(pools: &[PoolView]) -> String {
    let row = |p: &PoolView| {
        [
            p.server.to_string(),
            p.name.to_string(),
            size(p.total_bytes),
            size(p.available_bytes),
            p.directory.display().to_string(),
        ]
    };
    table(["SERVER", "POOL", "SIZE", "FREE", "DIRECTORY"], pools.iter().map(row))
}
