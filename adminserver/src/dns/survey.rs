//! The ways into the cell, in the order that `glamour-admin dns-records` has, and how each fares.

use std::net::IpAddr;

use celldb::{Database, NFS_PORT, Server, ServerId, ServiceAddress, Standing};
use locate::ZoneServer;
use names::Host;

use super::hosts::Hosts;
use crate::Cell;

pub(super) struct Entrance {
    pub server: ZoneServer,
    pub addresses: Vec<IpAddr>,
    pub state: State,
    pub requests_per_second: u64,
}

/// Best first. An entrance is offered only if none is in a better state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum State {
    Open,
    /// Its server is being drained or removed.
    Closing,
    Silent,
}

pub(super) fn entrances(cell: &Cell, database: &Database, hosts: &Hosts) -> Vec<Entrance> {
    // Only service addresses fail over, so once there are any, clients are told of no others.
    if !database.addresses.is_empty() {
        return database
            .addresses
            .values()
            .filter_map(|it| of_address(cell, database, it))
            .collect();
    }
    let mut servers = Vec::from_iter(database.members());
    servers.sort_by_key(|server| &server.name);
    servers.into_iter().map(|server| of_server(cell, database, server, hosts)).collect()
}

fn of_server(cell: &Cell, database: &Database, server: &Server, hosts: &Hosts) -> Entrance {
    let (load, endpoints) = (cell.load_of(server.id), &server.endpoints);
    let addresses = |host: &Host| match host {
        Host::Address(address) if address.is_unspecified() => Vec::new(),
        Host::Address(address) => vec![*address],
        Host::Name(name) => hosts.addresses(name),
    };
    // Peers use the address on which it listens for NFS.
    let known = [&endpoints.advertise, &endpoints.peer.host].map(addresses);
    Entrance {
        server: ZoneServer {
            name: server.name.clone(),
            host: endpoints.advertise.clone(),
            port: endpoints.nfs_port,
        },
        addresses: known.into_iter().find(|it| !it.is_empty()).unwrap_or_default(),
        state: match load {
            None => State::Silent,
            _ if server.standing == Standing::Leaving => State::Closing,
            _ if database.is_draining(server.id) => State::Closing,
            _ => State::Open,
        },
        requests_per_second: load.unwrap_or(0),
    }
}

fn of_address(cell: &Cell, database: &Database, address: &ServiceAddress) -> Option<Entrance> {
    let answers = |server: ServerId| cell.load_of(server).is_some();
    // A holder that is cut off from the guardians has no lease, and has let the address go.
    let load = cell.load_of(address.holder).filter(|_| address.is_majority(answers));
    Some(Entrance {
        server: ZoneServer {
            name: database.server_name(address.home).parse().ok()?,
            host: Host::Address(address.ip()),
            port: NFS_PORT,
        },
        addresses: vec![address.ip()],
        state: if load.is_some() { State::Open } else { State::Silent },
        requests_per_second: load.unwrap_or(0),
    })
}
