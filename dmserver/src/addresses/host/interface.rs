//! Finds the interface on whose network an address lies.

use std::net::IpAddr;

use ipnet::IpNet;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::{LinkAddr, SockaddrStorage};

pub(super) struct Interface {
    pub name: String,
    pub index: u32,
    /// `None` unless it is an Ethernet.
    pub link: Option<LinkAddr>,
}

fn ip_of(address: &SockaddrStorage) -> Option<IpAddr> {
    let v4 = address.as_sockaddr_in().map(|it| it.ip().into());
    v4.or_else(|| address.as_sockaddr_in6().map(|it| it.ip().into()))
}

fn network_of(entry: &InterfaceAddress) -> Option<IpNet> {
    IpNet::with_netmask(ip_of(entry.address.as_ref()?)?, ip_of(entry.netmask.as_ref()?)?).ok()
}

impl Interface {
    pub(super) fn facing(address: IpAddr) -> Result<Self, String> {
        let all = Vec::from_iter(
            getifaddrs().map_err(|cause| format!("cannot list its interfaces: {cause}"))?,
        );
        let networks = all.iter().filter_map(|entry| Some((network_of(entry)?, entry)));
        let around =
            networks.filter(|(network, _)| network.contains(&address) && network.addr() != address);
        let Some((_, entry)) = around.max_by_key(|(network, _)| network.prefix_len()) else {
            return Err(format!(
                "none of its interfaces is on the network of {address}; where ARP cannot move an address, give glamourd an --address-command"
            ));
        };
        // An address's label may follow the name, after a colon.
        let name = entry.interface_name.split(':').next().unwrap_or_default();
        let link = all
            .iter()
            .filter(|it| it.interface_name == name)
            .find_map(|it| it.address.as_ref()?.as_link_addr());
        match link
            .filter(|_| entry.flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING))
        {
            Some(link) => Ok(Self {
                name: name.into(),
                index: link.ifindex() as u32,
                link: (link.hatype() == libc::ARPHRD_ETHER).then_some(*link),
            }),
            None => Err(format!("its interface {name} is down")),
        }
    }
}
