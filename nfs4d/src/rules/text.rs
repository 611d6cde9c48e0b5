//! How a rule is spelt.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use onc_rpc::{GssService, Transport};

use super::{ANY_TRANSPORT, DEFAULT_FLAVORS, Flavor, NOBODY, Rule, distinct};

const FLAVORS: [(&str, Flavor); 5] = [
    ("sys", Flavor::Sys),
    ("none", Flavor::None),
    ("krb5", Flavor::Kerberos(GssService::Authentication)),
    ("krb5i", Flavor::Kerberos(GssService::Integrity)),
    ("krb5p", Flavor::Kerberos(GssService::Privacy)),
];
const TRANSPORTS: [(&str, Transport); 3] =
    [("none", Transport::Plain), ("tls", Transport::Tls), ("mtls", Transport::MutualTls)];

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

impl Rule {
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
        let is_any_transport = self.transports == ANY_TRANSPORT;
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

#[cfg(test)]
mod tests {
    use super::*;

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
}
