//! Where a server listens for its peers.

use std::fmt;
use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use names::{Host, TextError};

pub const PEER_PORT: u16 = 2050;

/// `HOST` or `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub host: Host,
    pub port: u16,
}

impl Address {
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok((self.host.bare(), self.port).to_socket_addrs()?.collect())
    }

    /// Tries each of the host's addresses for up to `timeout`.
    pub fn connect(&self, timeout: Duration) -> io::Result<TcpStream> {
        let none = Err(io::Error::other("the host has no address"));
        let attempt = |address| TcpStream::connect_timeout(&address, timeout);
        let stream = self
            .resolve()?
            .into_iter()
            .fold(none, |stream, address| stream.or_else(|_| attempt(address)))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(stream)
    }
}

impl FromStr for Address {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        if let Ok(host) = text.parse() {
            return Ok(Self { host, port: PEER_PORT });
        }
        let parts = text
            .rsplit_once(':')
            .and_then(|(host, port)| Some((host.parse().ok()?, port.parse().ok()?)));
        let (host, port) = parts
            .ok_or_else(|| TextError::new(text, "a server's address", "write HOST or HOST:PORT"))?;
        Ok(Self { host, port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

names::serde_as_text!(Address);
