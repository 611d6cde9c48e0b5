//! Where the daemon listens.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::str::FromStr;

use celldb::NFS_PORT;
use peer::PEER_PORT;
use rustix::io::Errno;

const DNS_PORT: u16 = 53;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listen(SocketAddr);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {}", explain(cause, flag))]
pub(crate) struct ListenError {
    pub flag: &'static str,
    pub address: SocketAddr,
    pub cause: io::Error,
}

fn explain(cause: &io::Error, flag: &str) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => {
            format!(
                "the port is in use; stop the other server, or choose another address with {flag}"
            )
        }
        io::ErrorKind::AddrNotAvailable => "this machine has no such address".into(),
        io::ErrorKind::PermissionDenied => {
            format!(
                "a port below 1024 needs root or CAP_NET_BIND_SERVICE; give another with {flag}"
            )
        }
        _ => cause.to_string(),
    }
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text, Some(NFS_PORT))
            .map(Self)
            .ok_or("give an IP address with or without a port, as in 192.0.2.1 or [::1]:2049")
    }
}

pub(crate) fn http_address(text: &str) -> Result<SocketAddr, &'static str> {
    parse(text, None).ok_or("give an IP address and a port, as in 127.0.0.1:8049")
}

pub(crate) fn dns_address(text: &str) -> Result<SocketAddr, &'static str> {
    match parse(text, Some(DNS_PORT)) {
        // A datagram would be answered from the machine's first address, whichever it was sent to.
        Some(address) if address.ip().is_unspecified() => {
            Err("give one of this machine's addresses, and repeat --dns for others")
        }
        address => address
            .ok_or("give an IP address with or without a port, as in 192.0.2.1 or [::1]:5353"),
    }
}

fn parse(text: &str, default_port: Option<u16>) -> Option<SocketAddr> {
    let text = text.trim().to_ascii_lowercase().replace("localhost", "127.0.0.1");
    let with_default_port =
        || Some((text.trim_matches(['[', ']']).parse::<IpAddr>().ok()?, default_port?).into());
    text.parse().ok().or_else(with_default_port)
}

fn bind(address: SocketAddr) -> Result<TcpListener, ListenError> {
    onc_rpc::bind(address).map_err(|cause| ListenError { flag: "--listen", address, cause })
}

/// `serves_others` is asked only if no address is given.
pub(crate) fn bind_nfs(
    given: &[Listen],
    serves_others: impl FnOnce() -> bool,
) -> Result<Vec<TcpListener>, ListenError> {
    if !given.is_empty() {
        return given.iter().map(|&Listen(address)| bind(address)).collect();
    }
    let (v4, v6) = match serves_others() {
        true => (Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED),
        false => (Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST),
    };
    let v4 = bind((v4, NFS_PORT).into())?;
    match bind((v6, NFS_PORT).into()) {
        Err(error) if lacks_ipv6(&error.cause) => Ok(vec![v4]),
        v6 => Ok(vec![v4, v6?]),
    }
}

/// Peers use one port on each of the NFS addresses. A daemon that is on an unusual NFS port is
/// likely to share its address with others, so it takes a free port if the usual one is taken.
pub(crate) fn bind_peers(
    nfs: &[SocketAddr],
    remembered: Option<u16>,
) -> Result<Vec<TcpListener>, ListenError> {
    let on_port = |port: u16| {
        let first = bind((nfs[0].ip(), port).into())?;
        let port = first.local_addr().map_or(port, |address| address.port());
        let others =
            BTreeSet::from_iter(nfs.iter().map(SocketAddr::ip).filter(|&ip| ip != nfs[0].ip()));
        std::iter::once(Ok(first))
            .chain(others.into_iter().map(|ip| bind((ip, port).into())))
            .collect()
    };
    if nfs[0].port() == NFS_PORT {
        return on_port(PEER_PORT);
    }
    on_port(remembered.unwrap_or(PEER_PORT)).or_else(|_: ListenError| on_port(0))
}

fn lacks_ipv6(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL))
}
