//! Who may mount: rules such as `192.0.2.0/24(ro,all_squash)`, with the options of exports(5).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;
use nfs4_proto::Flavor;

const NOBODY: u32 = 65534;
const DEFAULT_FLAVORS: [Flavor; 2] = [Flavor::Sys, Flavor::None];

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
}

/// The rule with the longest prefix applies to a client; among equals, the first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules(Vec<Rule>);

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
         anonuid=, anongid=, secure, insecure, sec= and xprtsec="
    )]
    Option(String),
    #[error("{0:?} is not a numeric user or group id")]
    Id(String),
    #[error("sec={0:?} is not supported; use sys or none")]
    Flavor(String),
    #[error("xprtsec={0:?} is not supported; use none")]
    Transport(String),
}

impl Rules {
    /// Without any rule, only loopback is admitted.
    pub fn new(rules: Vec<Rule>) -> Self {
        if !rules.is_empty() {
            return Self(rules);
        }
        let v4 = IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8).trunc();
        Self(vec![Rule::new(v4), Rule::new(IpAddr::from(Ipv6Addr::LOCALHOST).into())])
    }

    pub fn admit_only_loopback(&self) -> bool {
        let is_loopback = |net: IpNet| net.network().is_loopback() && net.broadcast().is_loopback();
        self.0.iter().all(|rule| is_loopback(rule.network))
    }

    /// Admits whatever any of the sets admits. For directories that only lead to filesets, where
    /// nothing but admission matters.
    pub fn union<'a>(sets: impl Iterator<Item = &'a Self>) -> Self {
        let mut distinct: Vec<&Self> = Vec::new();
        sets.for_each(|set| distinct.extend((!distinct.contains(&set)).then_some(set)));
        let widen = |rule: &Rule| {
            let around = distinct
                .iter()
                .flat_map(|set| &set.0)
                .filter(|other| other.network.contains(&rule.network));
            around.fold(rule.clone(), Rule::widened_by)
        };
        match distinct[..] {
            [only] => only.clone(),
            _ => Self(distinct.iter().flat_map(|set| &set.0).map(widen).collect()),
        }
    }

    pub(crate) fn for_address(&self, address: IpAddr) -> Option<&Rule> {
        let matching = self.0.iter().filter(|rule| rule.network.contains(&address));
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
        }
    }

    /// The first address that it admits.
    pub fn first_host(&self) -> IpAddr {
        self.network.hosts().next().unwrap_or(self.network.addr())
    }

    fn widened_by(mut self, other: &Self) -> Self {
        self.secure &= other.secure;
        self.flavors.extend(Vec::from_iter(
            other.flavors.iter().filter(|flavor| !self.flavors.contains(flavor)),
        ));
        self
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
            // Common in /etc/exports, and they ask for what is always so.
            ("sync" | "no_subtree_check", _) => {}
            (_, Some(("anonuid", id))) => self.anon_uid = parse_id(id)?,
            (_, Some(("anongid", id))) => self.anon_gid = parse_id(id)?,
            (_, Some(("sec", list))) => {
                self.flavors = list.split(':').map(parse_flavor).collect::<Result<_, _>>()?;
            }
            (_, Some(("xprtsec", "none"))) => {}
            (_, Some(("xprtsec", other))) => return Err(RuleError::Transport(other.into())),
            _ => return Err(RuleError::Option(option.into())),
        }
        Ok(())
    }

    fn options(&self) -> Vec<String> {
        let flavors = self.flavors.iter().map(|&f| if f == Flavor::Sys { "sys" } else { "none" });
        let options = [
            (self.read_only, "ro".into()),
            (!self.root_squash, "no_root_squash".into()),
            (self.all_squash, "all_squash".into()),
            (self.anon_uid != NOBODY, format!("anonuid={}", self.anon_uid)),
            (self.anon_gid != NOBODY, format!("anongid={}", self.anon_gid)),
            (!self.secure, "insecure".into()),
            (self.flavors != DEFAULT_FLAVORS, format!("sec={}", Vec::from_iter(flavors).join(":"))),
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

fn parse_flavor(text: &str) -> Result<Flavor, RuleError> {
    match text {
        "sys" => Ok(Flavor::Sys),
        "none" => Ok(Flavor::None),
        other => Err(RuleError::Flavor(other.into())),
    }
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
            ("::ffff:192.0.2.7(sec=sys,xprtsec=none)", "192.0.2.7(sec=sys)"),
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
            ("192.0.2.1(sec=sys:krb5)", RuleError::Flavor("krb5".into())),
            ("192.0.2.1(xprtsec=tls)", RuleError::Transport("tls".into())),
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
