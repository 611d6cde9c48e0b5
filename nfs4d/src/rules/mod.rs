//! Who may mount: rules such as `192.0.2.0/24(ro,all_squash)`, with the options of exports(5).

mod text;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use onc_rpc::{Credential, GssService, Transport};

pub use text::RuleError;

use crate::IdMaps;

pub(crate) const NOBODY: u32 = 65534;
const DEFAULT_FLAVORS: [Flavor; 2] = [Flavor::Sys, Flavor::None];
const ANY_TRANSPORT: [Transport; 3] = [Transport::Plain, Transport::Tls, Transport::MutualTls];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flavor {
    None,
    Sys,
    Kerberos(GssService),
}

impl Flavor {
    pub(crate) fn of(credential: &Credential) -> Self {
        match credential {
            Credential::None => Self::None,
            Credential::Sys(_) => Self::Sys,
            Credential::Gss(gss) => Self::Kerberos(gss.service),
        }
    }
}

/// Displays as text that parses to the same rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    network: IpNet,
    pub(crate) read_only: bool,
    pub(crate) root_squash: bool,
    pub(crate) all_squash: bool,
    pub(crate) anon_uid: u32,
    pub(crate) anon_gid: u32,
    /// Requests must come from a port below 1024, which only the client's root can use.
    pub(crate) secure: bool,
    /// In order of preference.
    pub(crate) flavors: Vec<Flavor>,
    pub(crate) transports: Vec<Transport>,
    /// A caller's groups are those that this server knows for its uid.
    pub(crate) manage_gids: bool,
}

/// The rule with the longest prefix applies to a client; among equals, the first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules {
    list: Vec<Rule>,
    pub(crate) ids: IdMaps,
    /// They are a fileset's, and not the cell's.
    pub(crate) are_own: bool,
}

impl Rules {
    /// Without any rule, only loopback is admitted.
    pub fn new(rules: Vec<Rule>) -> Self {
        if !rules.is_empty() {
            return Self::of(rules);
        }
        let v4 = IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8).trunc();
        Self::of(vec![Rule::new(v4), Rule::new(IpAddr::from(Ipv6Addr::LOCALHOST).into())])
    }

    fn of(list: Vec<Rule>) -> Self {
        Self { list, ids: IdMaps::default(), are_own: false }
    }

    pub fn for_fileset(self, ids: IdMaps, are_own: bool) -> Self {
        Self { ids, are_own, ..self }
    }

    pub fn admit_only_loopback(&self) -> bool {
        let is_loopback = |net: IpNet| net.network().is_loopback() && net.broadcast().is_loopback();
        self.list.iter().all(|rule| is_loopback(rule.network))
    }

    /// Admits whatever any of the sets admits. For directories that only lead to filesets, where
    /// nothing but admission matters.
    pub fn union<'a>(sets: impl Iterator<Item = &'a Self>) -> Self {
        let mut distinct: Vec<&Self> = Vec::new();
        sets.for_each(|set| distinct.extend((!distinct.contains(&set)).then_some(set)));
        let widen = |rule: &Rule| {
            let around = distinct
                .iter()
                .flat_map(|set| &set.list)
                .filter(|other| other.network.contains(&rule.network));
            around.fold(rule.clone(), Rule::widened_by)
        };
        match distinct[..] {
            [only] => Self::of(only.list.clone()),
            _ => Self::of(distinct.iter().flat_map(|set| &set.list).map(widen).collect()),
        }
    }

    pub(crate) fn for_address(&self, address: IpAddr) -> Option<&Rule> {
        let matching = self.list.iter().filter(|rule| rule.network.contains(&address));
        matching.rev().max_by_key(|rule| rule.network.prefix_len())
    }
}

impl Rule {
    pub(crate) fn new(network: IpNet) -> Self {
        Self {
            network,
            read_only: false,
            root_squash: true,
            all_squash: false,
            anon_uid: NOBODY,
            anon_gid: NOBODY,
            secure: true,
            flavors: DEFAULT_FLAVORS.to_vec(),
            transports: ANY_TRANSPORT.into(),
            manage_gids: false,
        }
    }

    /// The first address that it admits.
    pub fn first_host(&self) -> IpAddr {
        self.network.hosts().next().unwrap_or(self.network.addr())
    }

    fn widened_by(mut self, other: &Self) -> Self {
        self.secure &= other.secure;
        self.flavors = distinct([self.flavors, other.flavors.clone()].concat());
        self.transports = distinct([self.transports, other.transports.clone()].concat());
        self
    }

    /// A client that shows a certificate is no worse than one that does not.
    pub fn admits(&self, transport: Transport) -> bool {
        let lesser = if transport == Transport::MutualTls { Transport::Tls } else { transport };
        self.transports.iter().any(|it| [transport, lesser].contains(it))
    }

    pub fn needs_kerberos(&self) -> bool {
        self.flavors.iter().all(|it| matches!(it, Flavor::Kerberos(_)))
    }

    /// The same options, for one address.
    pub(crate) fn narrowed_to(&self, address: IpAddr) -> Self {
        Self { network: address.into(), ..self.clone() }
    }
}

fn distinct<T: PartialEq>(all: Vec<T>) -> Vec<T> {
    let mut kept = Vec::new();
    all.into_iter().for_each(|it| kept.extend((!kept.contains(&it)).then_some(it)));
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(texts: &[&str]) -> Rules {
        Rules::new(texts.iter().map(|text| text.parse().unwrap()).collect())
    }

    fn applied(rules: &Rules, address: &str) -> Option<String> {
        rules.for_address(address.parse().unwrap()).map(Rule::to_string)
    }

    #[test]
    fn the_most_specific_rule_applies() {
        let rules = rules(&["192.0.2.0/24(ro)", "192.0.2.7", "192.0.2.0/24"]);
        assert_eq!(applied(&rules, "192.0.2.7").unwrap(), "192.0.2.7");
        assert_eq!(applied(&rules, "192.0.2.8").unwrap(), "192.0.2.0/24(ro)");
        assert_eq!(applied(&rules, "127.0.0.1"), None);
        assert!(!rules.admit_only_loopback());
    }

    #[test]
    fn a_narrow_rule_of_one_set_does_not_shut_out_what_another_admits() {
        let sets = [rules(&["192.0.2.0/24(insecure)"]), rules(&["192.0.2.7(sec=sys)", "::1"])];
        let union = Rules::union(sets.iter());
        assert_eq!(applied(&union, "192.0.2.7").unwrap(), "192.0.2.7(insecure)");
        assert_eq!(applied(&union, "::1").unwrap(), "::1");
        assert_eq!(applied(&union, "198.51.100.1"), None);
    }

    #[test]
    fn without_rules_only_loopback_is_admitted() {
        assert!(applied(&rules(&[]), "127.0.0.9").is_some());
        assert!(applied(&rules(&[]), "::1").is_some());
        assert_eq!(applied(&rules(&[]), "192.0.2.1"), None);
        assert!(rules(&[]).admit_only_loopback());
        assert!(!rules(&["127.0.0.0/7"]).admit_only_loopback());
    }
}
