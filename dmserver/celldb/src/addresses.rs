//! What the database says of service addresses.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use names::TextError;
use nfs4d::{ServiceId, Term};
use serde::{Deserialize, Serialize};

use crate::{Database, ServerId, Standing};

/// An address with or without the length of its network's prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cidr(pub IpNet);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServiceAddress {
    pub cidr: Cidr,
    pub id: ServiceId,
    /// Where the operator wants it.
    pub home: ServerId,
    pub holder: ServerId,
    /// Grows with each holder, also if the address is removed and added again.
    pub term: u64,
    /// The one before, with no other in between.
    pub last_term: Option<u64>,
    /// A majority of them grants the holder's lease, and one of them takes over.
    pub guardians: BTreeSet<ServerId>,
}

/// What servers propose by themselves, each for the term that they know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reassignment {
    Holder(ServerId),
    /// Only from a holder with a lease, and for one server at a time. Then any majority of the old
    /// guardians meets any of the new.
    Guardians {
        from: BTreeSet<ServerId>,
        to: BTreeSet<ServerId>,
    },
}

/// As many as vote in Raft, which a takeover needs too.
const GUARDIANS: usize = 5;

impl FromStr for Cidr {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let refuse = |advice| TextError::new(text, "a service address", advice);
        let bare = text.trim().replace(['[', ']'], "");
        let net = bare.parse().or_else(|_| bare.parse::<IpAddr>().map(IpNet::from));
        let net: IpNet =
            net.map_err(|_| refuse("write it as in 192.0.2.50/24 or 2001:db8::50/64"))?;
        let is_special = match net {
            IpNet::V4(net) => {
                net.addr().is_broadcast()
                    || net.prefix_len() < 31
                        && [net.network(), net.broadcast()].contains(&net.addr())
            }
            IpNet::V6(net) => {
                net.addr().is_unicast_link_local()
                    || net.addr().to_ipv4_mapped().is_some()
                    || net.prefix_len() < 127 && net.addr() == net.network()
            }
        };
        if net.prefix_len() == 0 {
            return Err(refuse("give the prefix length of its network, as in /24"));
        }
        if is_special || net.addr().is_unspecified() || net.addr().is_multicast() {
            return Err(refuse("give one host's address, which clients can reach"));
        }
        Ok(Self(net))
    }
}

impl fmt::Display for Cidr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

names::serde_as_text!(Cidr);

impl ServiceAddress {
    pub fn ip(&self) -> IpAddr {
        self.cidr.0.addr()
    }

    pub fn current_term(&self) -> Term {
        Term { service: self.id, number: self.term }
    }

    /// In a new term.
    pub fn held_by(&self, holder: ServerId, database: &Database) -> Self {
        Self { holder, term: database.next_term(), last_term: Some(self.term), ..self.clone() }
    }

    pub fn is_majority(&self, counts: impl Fn(ServerId) -> bool) -> bool {
        self.guardians.iter().filter(|&&it| counts(it)).count() * 2 > self.guardians.len()
    }

    /// The servers that have a part in it.
    pub fn circle(&self) -> BTreeSet<ServerId> {
        self.guardians.iter().copied().chain([self.holder, self.home]).collect()
    }
}

impl Database {
    /// A number that no term has had.
    pub fn next_term(&self) -> u64 {
        self.revision + 1
    }

    /// Whether the service address has gone on to a later term.
    pub fn is_superseded(&self, term: Term) -> bool {
        self.addresses.values().any(|it| it.id == term.service && it.term > term.number)
    }

    /// How many of the filesets that the address is there for a server has current. Being witness counts for nothing.
    pub fn data_at(&self, address: &ServiceAddress, server: ServerId) -> usize {
        let served = self.filesets.values().filter(|it| {
            [address.home, address.holder].iter().any(|&at| it.location_on(at).is_some())
        });
        served.filter(|it| it.offered().any(|at| at.server == server)).count()
    }

    /// The servers in the order in which they should take the address.
    pub fn heirs(
        &self,
        address: &ServiceAddress,
        among: impl Iterator<Item = ServerId>,
    ) -> Vec<ServerId> {
        let is_member =
            |it: &ServerId| self.servers.get(it).is_some_and(|it| it.standing == Standing::Member);
        let mut heirs = Vec::from_iter(among.filter(|it| *it != address.holder).filter(is_member));
        heirs.sort_by_cached_key(|&server| {
            let load = self.addresses.values().filter(|it| it.holder == server).count();
            let data = std::cmp::Reverse(self.data_at(address, server));
            (self.is_draining(server), data, server != address.home, load, self.server_name(server))
        });
        heirs
    }

    /// Two servers cannot tell a dead peer from a cut link, so then the holder needs no other.
    pub fn wanted_guardians(&self, address: &ServiceAddress) -> BTreeSet<ServerId> {
        let members = BTreeSet::from_iter(
            self.members().filter(|it| it.standing == Standing::Member).map(|it| it.id),
        );
        match members.len() {
            ..3 => [address.holder].into(),
            3..=GUARDIANS => members,
            _ => {
                let mut ranked = Vec::from_iter(members);
                ranked.sort_by_cached_key(|&it| {
                    let is_apart = it != address.holder && it != address.home;
                    (
                        is_apart,
                        std::cmp::Reverse(self.data_at(address, it)),
                        !address.guardians.contains(&it),
                    )
                });
                ranked.into_iter().take(GUARDIANS).collect()
            }
        }
    }
}
