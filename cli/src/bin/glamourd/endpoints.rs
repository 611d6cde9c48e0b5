//! Works out how others reach this server, where the flags do not say.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use celldb::{Database, Endpoints, Server, ServerId};
use names::Host;
use peer::Address;

use crate::flags::Flags;

/// Reserved for documentation: only the default route leads there.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1)),
];

/// A cell as it was when this server last ran, and who the server is in it.
pub(crate) type Remembered = (ServerId, Database);

fn is_loopback(host: &Host) -> bool {
    matches!(host, Host::Address(address) if address.is_loopback())
}

fn own(remembered: &Remembered) -> Option<&Server> {
    remembered.1.servers.get(&remembered.0)
}

/// Whether any client or peer is on another machine.
pub(crate) fn serves_others(flags: &Flags, cells: &[Remembered]) -> bool {
    let names_others = |allow: &[celldb::Rule]| !celldb::rules(allow).admit_only_loopback();
    let cell_needs = |cell @ (id, database): &Remembered| {
        // Rules that came from the last start's flags go with those flags.
        let rules_stay = own(cell).is_some_and(|own| own.declared_allow != database.cell.allow);
        rules_stay && names_others(&database.cell.allow)
            || database.filesets.values().any(|fileset| names_others(&fileset.allow))
            || database
                .members()
                .any(|other| other.id != *id && !is_loopback(&other.endpoints.peer.host))
    };
    let mut inviters = flags.join.iter().flat_map(|token| &token.servers);
    names_others(&flags.allow)
        || inviters.any(|address| !is_loopback(&address.host))
        || cells.iter().any(cell_needs)
}

/// `remembered` is asked only if the server listens on all addresses.
pub(crate) fn choose<'a>(
    flags: &Flags,
    nfs: &[SocketAddr],
    peer_port: u16,
    remembered: impl FnOnce() -> &'a [Remembered],
) -> Endpoints {
    let main = nfs.iter().find(|address| !address.ip().is_loopback()).unwrap_or(&nfs[0]);
    let host = match &flags.advertise {
        _ if !main.ip().is_unspecified() => Host::Address(main.ip()),
        Some(advertised) => advertised.clone(),
        None => outward_address(flags, nfs, remembered()).map_or_else(host_name, Host::Address),
    };
    let advertise = flags.advertise.clone().unwrap_or_else(|| host.clone());
    Endpoints { peer: Address { host, port: peer_port }, advertise, nfs_port: main.port() }
}

/// The address that it had, if it still has it; or else the one that faces its peers or clients.
fn outward_address(flags: &Flags, nfs: &[SocketAddr], cells: &[Remembered]) -> Option<IpAddr> {
    let resolve =
        |address: &Address| address.resolve().into_iter().flatten().map(|found| found.ip());
    let former = cells.iter().filter_map(own).flat_map(|own| resolve(&own.endpoints.peer));
    let peers = cells
        .iter()
        .flat_map(|(_, database)| database.members())
        .map(|server| &server.endpoints.peer);
    let peers = flags.join.iter().flat_map(|token| &token.servers).chain(peers).flat_map(resolve);
    let clients = flags.allow.iter().map(|rule| rule.0.first_host());
    let facing = peers.chain(clients).chain(FAR_AWAY).filter_map(source_toward);
    let is_served = |ip: &IpAddr| {
        !ip.is_loopback() && nfs.iter().any(|address| address.is_ipv4() == ip.is_ipv4())
    };
    former.filter(|&ip| UdpSocket::bind((ip, 0)).is_ok()).chain(facing).find(is_served)
}

/// Connecting a UDP socket asks the routing table, and sends nothing.
fn source_toward(target: IpAddr) -> Option<IpAddr> {
    let any = if target.is_ipv4() {
        IpAddr::from(Ipv4Addr::UNSPECIFIED)
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((target, peer::PEER_PORT)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

fn host_name() -> Host {
    let name = rustix::system::uname().nodename().to_string_lossy().parse();
    name.unwrap_or(Host::Address(Ipv4Addr::UNSPECIFIED.into()))
}
