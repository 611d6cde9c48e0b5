//! Who may mount: rules such as `192.0.2.0/24(ro,all_squash)`, with the options of exports(5).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;
use onc_rpc::{Credential, GssService, Transport};

use crate::IdMaps;

pub(crate) const NOBODY: u32 = 65534;
const DEFAULT_FLAVORS: [Flavor; 2] = [Flavor::Sys, Flavor::None];
const FLAVORS: [(&str, Flavor); 5] = [
    ("sys", Flavor::Sys),
    ("none", Flavor::None),
    ("krb5", Flavor::Kerberos(GssService::Authentication)),
    ("krb5i", Flavor::Kerberos(GssService::Integrity)),
    ("krb5p", Flavor::Kerberos(GssService::Privacy)),
];
const TRANSPORTS: [(&str, Transport); 3] =
    [("none", Transport::Plain), ("tls", Transport::Tls), ("mtls", Transport::MutualTls)];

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

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("{0:?} is not an IP address or a network such as 192.0.2.0/24")]
    Network(String),
    #[error("the options must be in parentheses at the end, as in 192.0.2.0/24(ro)")]
    Parentheses,
    #[error("a space stands before the options; write ADDRESS(OPTIONS) without one")]
    Space,
    #[error(
        "{0:?} is not an option; there are ro, rw, root_squash, no_root_squash, all_squash, \
         anonuid=, anongid=, secure, insecure, manage_gids, sec= and xprtsec="
    )]
    Option(String),
    #[error("{0:?} is not a numeric user or group id")]
    Id(String),
    #[error("sec={0:?} is not supported; use sys, none, krb5, krb5i or krb5p, with colons between")]
    Flavor(String),
    #[error("xprtsec={0:?} is not supported; use none, tls or mtls, with colons between")]
    Transport(String),
    #[error(
        "{0}= is given twice; a rule has one set of options for all that it lists, with colons between"
    )]
    Repeated(String),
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
            transports: TRANSPORTS.map(|it| it.1).into(),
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

    fn apply(&mut self, option: &str) -> Result<(), RuleError> {
        let value = option.split_once('=').map(|(key, value)| (key.trim(), value.trim()));
        match (option, value) {
            ("ro" | "rw", _) => self.read_only = option == "ro",
            ("root_squash" | "no_root_squash", _) => self.root_squash = option == "root_squash",
            ("all_squash" | "no_all_squash", _) => self.all_squash = option == "all_squash",
            ("secure" | "insecure", _) => self.secure = option == "secure",
            ("manage_gids", _) => self.manage_gids = true,
            // Common in /etc/exports, and they ask for what is always so.
            ("sync" | "no_subtree_check", _) => {}
            (_, Some(("anonuid", id))) => self.anon_uid = parse_id(id)?,
            (_, Some(("anongid", id))) => self.anon_gid = parse_id(id)?,
            (_, Some(("sec", list))) => {
                self.flavors = parse_list(&FLAVORS, list).map_err(RuleError::Flavor)?
            }
            (_, Some(("xprtsec", list))) => {
                self.transports = parse_list(&TRANSPORTS, list).map_err(RuleError::Transport)?
            }
            _ => return Err(RuleError::Option(option.into())),
        }
        Ok(())
    }

    fn options(&self) -> Vec<String> {
        let is_any_transport = self.transports == TRANSPORTS.map(|it| it.1);
        let options = [
            (self.read_only, "ro".into()),
            (!self.root_squash, "no_root_squash".into()),
            (self.all_squash, "all_squash".into()),
            (self.anon_uid != NOBODY, format!("anonuid={}", self.anon_uid)),
            (self.anon_gid != NOBODY, format!("anongid={}", self.anon_gid)),
            (!self.secure, "insecure".into()),
            (self.flavors != DEFAULT_FLAVORS, format!("sec={}", spell(&FLAVORS, &self.flavors))),
            (!is_any_transport, format!("xprtsec={}", spell(&TRANSPORTS, &self.transports))),
            (self.manage_gids, "manage_gids".into()),
        ];
        options.into_iter().filter_map(|(differs, text)| differs.then_some(text)).collect()
    }
}

impl FromStr for Rule {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        let (network, options) = match text.trim().split_once('(') {
            Some((network, rest)) => {
                (network, rest.strip_suffix(')').ok_or(RuleError::Parentheses)?)
            }
            None => (text.trim(), ""),
        };
        // In /etc/exports the space would give the options to the whole world. Do not guess.
        if network.ends_with(char::is_whitespace) {
            return Err(RuleError::Space);
        }
        let mut rule = Self::new(parse_network(network)?);
        let mut options = options.split(',').map(str::trim).filter(|option| !option.is_empty());
        // In /etc/exports, each `sec=` has the options that follow it. The last alone could admit too much.
        for key in ["sec", "xprtsec"] {
            let is_it = |option: &&str| option.split_once('=').is_some_and(|it| it.0.trim() == key);
            if options.clone().filter(is_it).count() > 1 {
                return Err(RuleError::Repeated(key.into()));
            }
        }
        options.try_for_each(|option| rule.apply(option))?;
        Ok(rule)
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.network.prefix_len() == self.network.max_prefix_len() {
            write!(f, "{}", self.network.addr())?;
        } else {
            write!(f, "{}", self.network)?;
        }
        let options = self.options();
        if options.is_empty() { Ok(()) } else { write!(f, "({})", options.join(",")) }
    }
}

fn parse_network(text: &str) -> Result<IpNet, RuleError> {
    let bare = text.replace(['[', ']'], "");
    let (address, prefix) = bare.split_once('/').map_or((&*bare, None), |(a, p)| (a, Some(p)));
    let network = address.parse().ok().and_then(|address: IpAddr| match prefix {
        None => Some(address.to_canonical().into()),
        Some(mask) if mask.contains('.') => IpNet::with_netmask(address, mask.parse().ok()?).ok(),
        Some(bits) => IpNet::new(address, bits.parse().ok()?).ok(),
    });
    network.map(|network| network.trunc()).ok_or_else(|| RuleError::Network(text.into()))
}

/// The largest value means "leave unchanged" to chown(2).
fn parse_id(text: &str) -> Result<u32, RuleError> {
    text.parse().ok().filter(|&id| id != u32::MAX).ok_or_else(|| RuleError::Id(text.into()))
}

/// The error is the word that is not in the table.
fn parse_list<T: Copy + PartialEq>(table: &[(&str, T)], list: &str) -> Result<Vec<T>, String> {
    let find = |word: &str| table.iter().find(|it| it.0 == word).map(|it| it.1).ok_or(word.into());
    list.split(':').map(find).collect::<Result<_, _>>().map(distinct)
}

fn spell<T: PartialEq>(table: &[(&str, T)], values: &[T]) -> String {
    let word = |value: &T| table.iter().find(|it| it.1 == *value).map(|it| it.0);
    Vec::from_iter(values.iter().filter_map(word)).join(":")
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
    fn rules_display_in_one_spelling() {
        for (text, shown) in [
            ("192.0.2.7", "192.0.2.7"),
            (" 192.0.2.7/24(rw, root_squash,sync) ", "192.0.2.0/24"),
            ("192.0.2.0/255.255.255.0()", "192.0.2.0/24"),
            ("[2001:DB8::]/32(ro,insecure)", "2001:db8::/32(ro,insecure)"),
            ("::ffff:192.0.2.7(sec=sys,xprtsec=none:tls:mtls)", "192.0.2.7(sec=sys)"),
            (
                "::1(manage_gids,xprtsec=mtls,sec=krb5p:krb5:krb5p)",
                "::1(sec=krb5p:krb5,xprtsec=mtls,manage_gids)",
            ),
            ("::/0(all_squash,anonuid=5,anongid=6)", "::/0(all_squash,anonuid=5,anongid=6)"),
        ] {
            let rule: Rule = text.parse().unwrap();
            assert_eq!(rule.to_string(), shown);
            assert_eq!(shown.parse(), Ok(rule));
        }
    }

    #[test]
    fn a_bad_rule_names_its_fault() {
        for (text, error) in [
            ("host.example", RuleError::Network("host.example".into())),
            ("192.0.2.0/33", RuleError::Network("192.0.2.0/33".into())),
            ("192.0.2.1 (ro)", RuleError::Space),
            ("192.0.2.1(ro", RuleError::Parentheses),
            ("192.0.2.1(async)", RuleError::Option("async".into())),
            ("192.0.2.1(anonuid=4294967295)", RuleError::Id("4294967295".into())),
            ("192.0.2.1(sec=sys:krb4)", RuleError::Flavor("krb4".into())),
            ("::1(sec=krb5p,rw,sec=sys,ro)", RuleError::Repeated("sec".into())),
            ("::1(xprtsec=mtls,xprtsec=none)", RuleError::Repeated("xprtsec".into())),
            ("192.0.2.1(xprtsec=ssl)", RuleError::Transport("ssl".into())),
        ] {
            assert_eq!(text.parse::<Rule>(), Err(error));
        }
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
