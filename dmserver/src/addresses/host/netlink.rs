//! Adds one address to one interface, and removes it.
//!
//! The two messages are made here and not by a crate, since the warden needs one as plain bytes.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};

/// So a daemon that is stopped or hangs leaves nothing behind for long.
const LIFETIME_SECONDS: u32 = 2;
const HEADER_BYTES: usize = 16;

pub(super) struct Netlink {
    pub socket: OwnedFd,
    addition: Vec<u8>,
    pub removal: Vec<u8>,
}

impl Netlink {
    /// The address comes without a network of its own, and is never preferred as a source.
    pub(super) fn open(interface: u32, address: IpAddr) -> io::Result<Self> {
        let (family, bits, octets) = match address {
            IpAddr::V4(address) => (libc::AF_INET, 32, address.octets().to_vec()),
            IpAddr::V6(address) => (libc::AF_INET6, 128, address.octets().to_vec()),
        };
        let which = [
            &[family as u8, bits, 0, 0][..],
            &interface.to_ne_bytes(),
            &attribute(libc::IFA_LOCAL, &octets),
        ]
        .concat();
        // Preferred, valid, and two time stamps that the kernel ignores.
        let lifetimes = [0, LIFETIME_SECONDS, 0, 0].map(u32::to_ne_bytes).concat();
        let flags = (libc::IFA_F_NODAD | libc::IFA_F_NOPREFIXROUTE).to_ne_bytes();
        let how = [attribute(libc::IFA_CACHEINFO, &lifetimes), attribute(libc::IFA_FLAGS, &flags)]
            .concat();
        Ok(Self {
            socket: socket_with(
                AddressFamily::NETLINK,
                SocketType::RAW,
                SocketFlags::CLOEXEC,
                None,
            )?,
            addition: message(
                libc::RTM_NEWADDR,
                libc::NLM_F_CREATE | libc::NLM_F_REPLACE,
                &[&which[..], &how].concat(),
            ),
            removal: message(libc::RTM_DELADDR, 0, &which),
        })
    }

    /// If it is there already, its lifetime starts again.
    pub(super) fn add(&self) -> io::Result<()> {
        Ok(self.ask(&self.addition)?)
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        match self.ask(&self.removal) {
            Err(Errno::ADDRNOTAVAIL | Errno::NODEV) => Ok(()),
            result => Ok(result?),
        }
    }

    /// The kernel has answered by the time that `send` returns.
    fn ask(&self, request: &[u8]) -> Result<(), Errno> {
        send(&self.socket, request, SendFlags::empty())?;
        let mut answer = [0; HEADER_BYTES + 4];
        recv(&self.socket, &mut answer, RecvFlags::DONTWAIT)?;
        let [.., a, b, c, d] = answer;
        match i32::from_ne_bytes([a, b, c, d]) {
            0 => Ok(()),
            code => Err(Errno::from_raw_os_error(-code)),
        }
    }
}

/// `value` must be a multiple of four bytes long.
fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat()
}

fn message(kind: u16, flags: i32, body: &[u8]) -> Vec<u8> {
    let length = (HEADER_BYTES + body.len()) as u32;
    let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
    [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body].concat()
}
