//! `address`: its arguments, what it asks, and how addresses are shown.

use adminserver::Failure;
use adminserver::api::{AddressView, GetStatus, Status};
use celldb::{Change, Cidr};
use clap::Subcommand;
use names::Label;

use crate::options::{On, examples};
use crate::output::{joined, table};
use crate::session::Session;
use crate::shared::printable;

#[derive(Debug, Subcommand)]
pub(crate) enum AddressCommand {
    /// Add an address for clients to mount, which a survivor takes over when its server is lost
    #[command(after_help = examples!("address add 192.0.2.50/24 --on a", "address add 2001:db8::50/64"))]
    Add {
        /// The address, with the prefix length of its network [default: /32 or /128]
        cidr: Cidr,
        #[command(flatten)]
        on: On,
    },
    /// List the addresses, and what each would survive
    #[command(after_help = examples!("address list"))]
    List,
    /// Give an address to another server, while its clients work
    #[command(after_help = examples!("address move 192.0.2.50 b"))]
    Move {
        address: Cidr,
        #[arg(value_name = "SERVER")]
        to: Label,
    },
    /// Take an address away; its clients wait until it is added again
    #[command(after_help = examples!("address remove 192.0.2.50"))]
    Remove { address: Cidr },
}

impl Session {
    pub(crate) fn run_address(&self, command: AddressCommand) -> Result<(), Failure> {
        match command {
            AddressCommand::Add { cidr, on } => {
                self.change(Change::AddAddress { cidr, on: self.server(on)? })?;
                if self.options.no_wait || self.options.json {
                    return Ok(());
                }
                self.show(&self.ask(GetStatus {})?, |status| prospects(status, cidr))
            }
            AddressCommand::List => {
                self.show(&self.ask(GetStatus {})?.addresses, |list| addresses(list))
            }
            AddressCommand::Move { address, to } => {
                self.change(Change::MoveAddress { address: address.0.addr(), to })
            }
            AddressCommand::Remove { address } => {
                let address = address.0.addr();
                if self.ask(GetStatus {})?.addresses.iter().any(|it| it.address == address) {
                    self.confirm(&format!("Clients that use {address} will hang until they are unmounted, or it is added again."))?;
                }
                self.change(Change::RemoveAddress(address))
            }
        }
    }
}

fn addresses(addresses: &[AddressView]) -> String {
    let row = |it: &AddressView| {
        [
            it.cidr.to_string(),
            it.server.clone(),
            it.home.clone(),
            joined(&it.standbys),
            it.outlook.summary.clone(),
        ]
    };
    table(["ADDRESS", "SERVER", "HOME", "STANDBYS", "OUTLOOK"], addresses.iter().map(row))
}

fn prospects(status: &Status, cidr: Cidr) -> String {
    let Some(view) = status.addresses.iter().find(|it| it.cidr == cidr) else {
        return String::new();
    };
    let advice = if status.servers.len() < 3 { "; failing over takes three servers" } else { "" };
    let obstacles =
        status.problems.iter().filter(|it| it.contains(&format!(" cannot hold {}:", view.address)));
    format!(
        "{} {}{advice}\n{}",
        view.address,
        view.outlook.summary,
        String::from_iter(obstacles.map(|it| printable(it) + "\n"))
    )
}
