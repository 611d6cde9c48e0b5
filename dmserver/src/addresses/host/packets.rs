//! The packets by which a new holder tells the network and the clients.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;

use nix::sys::socket::{LinkAddr, MsgFlags, sendto};
use socket2::{Domain, Protocol, Socket, Type};

use super::interface::Interface;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// Has the neighbours send the address's traffic to this interface.
pub(super) fn advertise(address: IpAddr, interface: &Interface) -> io::Result<()> {
    match (address, interface.link.and_then(|link| Some((link, link.addr()?)))) {
        (_, None) => Ok(()),
        (IpAddr::V4(address), Some((link, own))) => announce_by_arp(address, &link, own),
        (IpAddr::V6(address), Some((_, own))) => advertise_neighbour(address, interface.index, own),
    }
}

/// RFC 5227, 2.3.
fn announce_by_arp(address: Ipv4Addr, link: &LinkAddr, own: [u8; 6]) -> io::Result<()> {
    let ethernet = [&[0xff; 6][..], &own, &[8, 6]].concat();
    // Ethernet and IPv4, their lengths, and that it is a request.
    let arp = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &own, &address.octets(), &[0; 6], &address.octets()]
        .concat();
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    sendto(socket.as_raw_fd(), &[ethernet, arp].concat(), link, MsgFlags::MSG_DONTWAIT)?;
    Ok(())
}

/// RFC 4861, 7.2.6. The kernel fills in the checksum.
fn advertise_neighbour(address: Ipv6Addr, interface: u32, own: [u8; 6]) -> io::Result<()> {
    const OVERRIDE: u8 = 0x20;
    let packet =
        [&[136, 0, 0, 0, OVERRIDE, 0, 0, 0][..], &address.octets(), &[2, 1], &own].concat();
    let socket = raw_socket(address.into(), Protocol::ICMPV6)?;
    socket.set_multicast_hops_v6(255)?;
    socket.set_multicast_loop_v6(false)?;
    socket.send_to(&packet, &SocketAddrV6::new(ALL_NODES, 0, 0, interface).into()).map(drop)
}

/// A client that waits for a reply sends nothing. It does answer an acknowledgement that makes no
/// sense, with the right numbers, and our kernel then resets the connection that it does not know.
pub(super) fn tickle(local: SocketAddr, peers: impl Iterator<Item = SocketAddr>) -> io::Result<()> {
    let mut peers = peers.filter(|peer| peer.is_ipv4() == local.is_ipv4()).peekable();
    if peers.peek().is_some() {
        let socket = raw_socket(local.ip(), Protocol::TCP)?;
        // One peer that cannot be reached must not keep the others waiting.
        peers.for_each(|peer| {
            drop(
                socket
                    .send_to(&acknowledgement(local, peer), &SocketAddr::new(peer.ip(), 0).into()),
            )
        });
    }
    Ok(())
}

fn raw_socket(source: IpAddr, protocol: Protocol) -> io::Result<Socket> {
    let source = SocketAddr::new(source, 0);
    let socket = Socket::new(Domain::for_address(source), Type::RAW, Some(protocol))?;
    socket.bind(&source.into())?;
    socket.set_nonblocking(true)?;
    // It queues a packet for each neighbour that it has yet to find.
    socket.set_send_buffer_size(4 << 20).map(|()| socket)
}

fn acknowledgement(from: SocketAddr, to: SocketAddr) -> Vec<u8> {
    const ACK: u8 = 0x10;
    let ports = [from.port(), to.port()].map(u16::to_be_bytes).concat();
    // Both numbers, the header's length in words, the flags, a window, the checksum and no urgent data.
    let mut segment = [&ports[..], &[0; 8], &[5 << 4, ACK, 4, 0], &[0; 4]].concat();
    let octets = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    // The words of the two families' pseudo-headers add up alike.
    let covered =
        [&octets(from)[..], &octets(to), &[0, 6, 0, segment.len() as u8], &segment].concat();
    let sum: u32 =
        covered.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    segment[16..18].copy_from_slice(&(!((folded + (folded >> 16)) as u16)).to_be_bytes());
    segment
}
