//! Puts a service address on this machine, by netlink or by the operator's command.

mod command;
mod interface;
mod netlink;
mod packets;
mod warden;

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::Duration;

use celldb::{Cidr, NFS_PORT};
use onc_rpc::Annex;
use parking_lot::Mutex;
use rustix::thread::{CapabilitySet, capabilities};

use command::AddressCommand;
use interface::Interface;
use netlink::Netlink;
use warden::Warden;

use crate::StateDir;

/// For an answer from a machine on the same link.
const PROBE_TIMEOUT: Duration = Duration::from_millis(300);

/// The daemon's means of holding service addresses.
pub struct Hosting {
    /// Where it listens for NFS in any case.
    sockets: Vec<SocketAddr>,
    annex: Annex,
    command: Option<AddressCommand>,
    /// The addresses for which it has added a listener.
    annexed: Mutex<HashSet<IpAddr>>,
}

/// An address that is up. Dropping it takes it down.
pub(super) struct Presence {
    cidr: Cidr,
    means: Means,
}

enum Means {
    Command(AddressCommand),

    Link { _warden: Option<Warden>, netlink: Netlink, interface: Interface },
}

impl Hosting {
    /// Takes down what the last run has left up.
    pub fn new(
        sockets: Vec<SocketAddr>,
        annex: Annex,
        program: Option<PathBuf>,
        state: &StateDir,
    ) -> Self {
        let command =
            program.map(|program| AddressCommand { program, notes: state.address_notes() });
        if let Some(command) = &command {
            for cidr in command.leftovers() {
                drop(Presence { cidr, means: Means::Command(command.clone()) });
            }
        }
        Self { sockets, annex, command, annexed: Mutex::default() }
    }

    /// The error says why the server cannot hold the address.
    pub(crate) fn check(&self, address: IpAddr) -> Result<(), String> {
        if self.sockets.iter().all(|socket| socket.port() != NFS_PORT) {
            return Err(format!(
                "it does not serve NFS on port {NFS_PORT}, which service addresses use"
            ));
        }
        if let Some(command) = &self.command {
            return command.check();
        }
        let needed = CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
        if !capabilities(None).is_ok_and(|own| own.effective.contains(needed)) {
            return Err("glamourd lacks CAP_NET_ADMIN or CAP_NET_RAW; give it both, or an --address-command".into());
        }
        Interface::facing(address).map(drop)
    }

    /// A platform that needs a command may answer for addresses that no machine has.
    pub(crate) fn check_unused(&self, address: IpAddr) -> Result<(), String> {
        let probe = || TcpStream::connect_timeout(&(address, NFS_PORT).into(), PROBE_TIMEOUT);
        match self.command.is_none().then(probe) {
            None => Ok(()),
            Some(Err(cause)) if cause.kind() != ErrorKind::ConnectionRefused => Ok(()),
            Some(_) => {
                Err(format!("a machine has {address} already; choose an address that is free"))
            }
        }
    }

    /// It listens first: a client that is refused waits three seconds.
    pub(super) fn raise(
        &self,
        cidr: Cidr,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Presence, String> {
        let address = cidr.0.addr();
        self.listen(address).map_err(|cause| format!("cannot listen there: {cause}"))?;
        let Some(command) = &self.command else {
            let interface = Interface::facing(address)?;
            let netlink = Netlink::open(interface.index, address)
                .map_err(|cause| format!("cannot use netlink: {cause}"))?;
            let warden = Warden::start(&netlink).inspect_err(|cause| {
                tracing::warn!(
                    "if glamourd is killed, {address} will fail over more slowly: {cause}"
                );
            });
            let presence =
                Presence { cidr, means: Means::Link { _warden: warden.ok(), netlink, interface } };
            return presence.renew().map(|()| presence);
        };
        let presence = Presence { cidr, means: Means::Command(command.clone()) };
        command.add(cidr, is_wanted).map(|()| presence)
    }

    fn listen(&self, address: IpAddr) -> io::Result<()> {
        let covers = |it: &SocketAddr| {
            it.ip().is_unspecified() && (it.is_ipv4(), it.port()) == (address.is_ipv4(), NFS_PORT)
        };
        let mut annexed = self.annexed.lock();
        if !self.sockets.iter().any(covers) && !annexed.contains(&address) {
            self.annex.add((address, NFS_PORT).into())?;
            annexed.insert(address);
        }
        Ok(())
    }

    pub(super) fn stop_listening(&self, address: IpAddr) {
        if self.annexed.lock().remove(&address) {
            self.annex.remove((address, NFS_PORT).into());
        }
    }
}

impl Presence {
    /// The kernel takes the address down by itself unless this is called every second.
    pub(super) fn renew(&self) -> Result<(), String> {
        let Means::Link { netlink, interface, .. } = &self.means else { return Ok(()) };
        netlink.add().map_err(|cause| format!("cannot add it to {}: {cause}", interface.name))
    }

    /// Tells the link where the address is, and has the peers' old connections reset.
    pub(super) fn announce(&self, peers: impl Iterator<Item = SocketAddr>) -> io::Result<()> {
        let address = self.cidr.0.addr();
        if let Means::Link { interface, .. } = &self.means {
            packets::advertise(address, interface)?;
        }
        packets::tickle((address, NFS_PORT).into(), peers)
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        let result = match &self.means {
            Means::Command(command) => command.remove(self.cidr),
            Means::Link { netlink, .. } => netlink.remove().map_err(|cause| cause.to_string()),
        };
        if let Err(cause) = result {
            tracing::warn!("cannot take {} down: {cause}", self.cidr.0.addr());
        }
    }
}
