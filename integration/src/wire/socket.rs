//! Connections from a chosen address or port.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::ops::Range;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

const RESERVED_PORTS: Range<u16> = 600..1024;

/// Connects as the `secure` rule requires. This needs `CAP_NET_BIND_SERVICE`.
pub fn connect_from_reserved_port(server: SocketAddr) -> io::Result<TcpStream> {
    let taken = |error: &io::Error| {
        matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable)
    };
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    RESERVED_PORTS
        .map(|port| try_connect((any, port).into(), server))
        .find(|attempt| !attempt.as_ref().is_err_and(taken))
        .unwrap_or_else(|| Err(io::Error::new(ErrorKind::AddrInUse, "no reserved port is free")))
}

/// Connects from a chosen address. Closing resets the connection, so `local` is free again at once.
pub fn connect_from(local: SocketAddr, server: SocketAddr) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    // A process that another test is starting keeps a closed socket open until it execs.
    crate::wait_until("the port is free", || {
        outcome = try_connect(local, server);
        !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
    });
    outcome
}

fn try_connect(local: SocketAddr, server: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(server), Type::STREAM, None)?;
    // Without this, connections in TIME_WAIT use up the few ports that there are.
    socket.set_reuse_address(true)?;
    socket.set_linger(Some(Duration::ZERO))?;
    socket.bind(&local.into())?;
    socket.connect(&server.into())?;
    Ok(socket.into())
}
