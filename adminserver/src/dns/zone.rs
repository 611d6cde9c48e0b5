//! The domain's records at one moment.

use std::collections::HashMap;
use std::net::IpAddr;
use std::str::FromStr;

use celldb::NFS_PORT;
use hickory_server::proto::rr::rdata::{NS, SOA, SRV};
use hickory_server::proto::rr::{Name, RData, Record};
use locate::{DOMAIN_BYTES_MAX, DOMAIN_ROOT_SERVICE, zone_targets};
use names::Host;

use super::survey::Entrance;

pub(super) const TTL_SECONDS: u32 = 5;
/// So far above the mean is still light, or one client would take its server out of an idle cell.
const SLACK_REQUESTS_PER_SECOND: u64 = 100;

/// A name that has room for the cell's names below it.
#[derive(Clone, Debug)]
pub struct Domain {
    host: Host,
    name: Name,
}

impl FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || match text.trim().parse().ok()? {
            Host::Name(name) if name.len() <= DOMAIN_BYTES_MAX => {
                Some(Self { name: absolute(&name)?, host: Host::Name(name) })
            }
            _ => None,
        };
        parse().ok_or_else(|| {
            format!(
                "give a domain name of at most {DOMAIN_BYTES_MAX} bytes, such as files.example.org"
            )
        })
    }
}

impl std::fmt::Display for Domain {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.host.fmt(f)
    }
}

fn absolute(name: &str) -> Option<Name> {
    Name::from_labels(name.split('.').map(str::as_bytes)).ok()
}

pub(super) struct Zone {
    pub origin: Name,
    /// Every name that exists, also if only for those below it. Letter case does not count.
    names: HashMap<Name, Vec<Record>>,
}

/// An entrance, and the name by which an SRV record leads to it.
type Named<'a> = (&'a Entrance, Name);

impl Zone {
    /// `own` are the addresses of this name server.
    pub(super) fn new(domain: &Domain, serial: u32, own: &[IpAddr], all: &[Entrance]) -> Self {
        let mut zone = Self { origin: domain.name.clone(), names: HashMap::new() };
        let servers = Vec::from_iter(all.iter().map(|it| it.server.clone()));
        let named = all.iter().zip(zone_targets(&domain.host, &servers));
        let named = Vec::from_iter(named.filter_map(|(it, name)| Some((it, absolute(&name)?))));
        let below = |prefix| absolute(&format!("{prefix}{domain}")).expect("a domain leaves room");
        zone.add_authority(below("ns."), below("hostmaster."), serial, own);
        zone.add_entrances(&named);
        zone.add_services(&below(DOMAIN_ROOT_SERVICE), &named);
        zone.add_targets(&named);
        zone
    }

    /// `None` if there is no such name.
    pub(super) fn records(&self, name: &Name) -> Option<&[Record]> {
        self.names.get(name).map(Vec::as_slice)
    }

    /// No server copies the zone, so of the SOA's times only the last counts: that of a denial.
    fn add_authority(&mut self, server: Name, contact: Name, serial: u32, own: &[IpAddr]) {
        let origin = self.origin.clone();
        let soa = SOA::new(server.clone(), contact, serial, 3600, 600, 86400, TTL_SECONDS);
        self.add(&origin, RData::SOA(soa));
        self.add(&origin, RData::NS(NS(server.clone())));
        own.iter().for_each(|&address| self.add(&server, address.into()));
    }

    /// The domain's own addresses. A client takes any of them, so only the light ones are given.
    fn add_entrances(&mut self, all: &[Named]) {
        let origin = self.origin.clone();
        let usable = all.iter().filter(|(it, _)| !it.addresses.is_empty());
        // An address cannot say that the port is an unusual one.
        let offered = best(usable, |it| (it.state, it.server.port != NFS_PORT));
        for is_ipv4 in [true, false] {
            let is_of_family = |address: &&IpAddr| address.is_ipv4() == is_ipv4;
            let able =
                offered.iter().filter(|(it, _)| it.addresses.iter().any(|it| is_of_family(&it)));
            let able = Vec::from_iter(able.copied());
            let limit = light_limit(&able);
            let light = able.iter().filter(|(it, _)| it.requests_per_second <= limit);
            for &address in light.flat_map(|(it, _)| &it.addresses).filter(is_of_family) {
                self.add(&origin, address.into());
            }
        }
    }

    /// RFC 6641. The busy ones are there too, for a client that cannot reach the light ones.
    fn add_services(&mut self, name: &Name, all: &[Named]) {
        let mut offered = best(all.iter(), |it| it.state);
        offered.sort_by_key(|(it, _)| it.requests_per_second);
        let (limit, mut seen) = (light_limit(&offered), std::collections::HashSet::new());
        for (it, target) in
            offered.into_iter().filter(|(it, name)| seen.insert((name, it.server.port)))
        {
            let priority = (it.requests_per_second > limit).into();
            self.add(name, RData::SRV(SRV::new(priority, 1, it.server.port, target.clone())));
        }
    }

    /// A server's own name resolves also while it is down, since a client may have mounted by it.
    fn add_targets(&mut self, all: &[Named]) {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for named in
            all.iter().filter(|(_, name)| self.origin.zone_of(name) && *name != self.origin)
        {
            by_name.entry(&named.1).or_default().push(named);
        }
        for (it, name) in by_name.into_values().flat_map(|all| best(all.into_iter(), |it| it.state))
        {
            it.addresses.iter().for_each(|&address| self.add(name, address.into()));
        }
    }

    fn add(&mut self, name: &Name, data: RData) {
        for labels in self.origin.iter().len()..name.iter().len() {
            self.names.entry(name.trim_to(labels)).or_default();
        }
        let records = self.names.entry(name.clone()).or_default();
        if records.iter().all(|record| record.data != data) {
            records.push(Record::from_rdata(name.clone(), TTL_SECONDS, data));
        }
    }
}

/// Those of the lowest rank. So if all are silent all are given: an empty answer would fail a
/// mount that could have waited.
fn best<'a, 'b, K: Ord>(
    all: impl Iterator<Item = &'a Named<'b>> + Clone,
    rank: impl Fn(&Entrance) -> K,
) -> Vec<&'a Named<'b>> {
    let lowest = all.clone().map(|(it, _)| rank(it)).min();
    all.filter(|(it, _)| Some(rank(it)) == lowest).collect()
}

fn light_limit(all: &[&Named]) -> u64 {
    let total = all.iter().map(|(it, _)| it.requests_per_second).fold(0, u64::saturating_add);
    let mean = total / all.len().max(1) as u64;
    // Under even load, chance would otherwise leave half of them out.
    mean.saturating_add(SLACK_REQUESTS_PER_SECOND.max(mean / 10))
}
