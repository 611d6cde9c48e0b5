//! Where the daemon listens.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::str::FromStr;

use nfs4d::Rules;
use rustix::io::Errno;

pub(crate) const NFS_PORT: u16 = 2049;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listen(SocketAddr);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {}", explain(cause))]
pub(crate) struct ListenError {
    address: SocketAddr,
    cause: io::Error,
}

fn explain(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is in use; stop the other server, or choose another address with --listen"
                .into()
        }
        io::ErrorKind::AddrNotAvailable => "this machine has no such address".into(),
        _ => cause.to_string(),
    }
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase().replace("localhost", "127.0.0.1");
        let with_default_port =
            || Some((text.trim_matches(['[', ']']).parse::<IpAddr>().ok()?, NFS_PORT).into());
        let address = text.parse().ok().or_else(with_default_port);
        address
            .map(Self)
            .ok_or("give an IP address with or without a port, as in 192.0.2.1 or [::1]:2049")
    }
}

pub(crate) fn bind(given: &[Listen], rules: &Rules) -> Result<Vec<TcpListener>, ListenError> {
    let bind = |address| onc_rpc::bind(address).map_err(|cause| ListenError { address, cause });
    if !given.is_empty() {
        return given.iter().map(|&Listen(address)| bind(address)).collect();
    }
    let (v4, v6) = match rules.admit_only_loopback() {
        true => (Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST),
        false => (Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED),
    };
    let v4 = bind((v4, NFS_PORT).into())?;
    match bind((v6, NFS_PORT).into()) {
        Err(error) if lacks_ipv6(&error.cause) => Ok(vec![v4]),
        v6 => Ok(vec![v4, v6?]),
    }
}

fn lacks_ipv6(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL))
}
