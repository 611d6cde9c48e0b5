//! The text of an LDAP reference. Its options are spelled as those of ldapsearch(1).

use std::collections::HashMap;
use std::fmt;
use std::num::NonZeroU16;
use std::str::FromStr;

use names::{Host, TextError};

use crate::reference::refuse;
use crate::words::{self, quote};

const SERVERS_MAX: usize = 4;
const NO_PASSWORD: &str =
    "administrators can read references, so keep the password in a file and give -D DN -y FILE";

/// `ldap[s]://HOST[:PORT][,...]/KEY [-b BASE] [-p PORT] [-ZZ] [--ca-file FILE] [-D DN -y FILE]`
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LdapReference {
    servers: Vec<(Host, Option<NonZeroU16>)>,
    port: Option<NonZeroU16>,
    pub(super) key: String,
    pub(super) base: Option<String>,
    pub(super) security: Security,
    pub(super) ca_file: Option<String>,
    pub(super) bind: Option<Bind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Security {
    Plain,
    StartTls,
    Tls,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Bind {
    pub(super) dn: String,
    pub(super) password_file: String,
}

impl LdapReference {
    pub(crate) fn reads_local_files(&self) -> bool {
        self.ca_file.is_some() || self.bind.is_some()
    }

    pub(super) fn servers(&self) -> impl Iterator<Item = (&Host, u16)> {
        let usual = if self.security == Security::Tls { 636 } else { 389 };
        let port = move |own: Option<NonZeroU16>| own.or(self.port).map_or(usual, u16::from);
        self.servers.iter().map(move |(host, own)| (host, port(*own)))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut words = words::split(text).collect::<Result<Vec<_>, _>>()?.into_iter();
        let url = words.next().unwrap_or_default();
        let parts = url.split_once("://").and_then(|(it, rest)| Some((it, rest.split_once('/')?)));
        let (scheme, (hosts, key)) =
            parts.filter(|(_, (_, key))| !key.is_empty()).ok_or("write ldap://HOST/KEY")?;
        let mut options = options(words)?;
        let reference = Self {
            servers: servers(hosts)?,
            port: options.remove("-p").map(|text| port(&text)).transpose()?,
            key: key.into(),
            base: options.remove("-b"),
            security: security(scheme, options.contains_key("-ZZ"))?,
            ca_file: options.remove("--ca-file"),
            bind: bind(options.remove("-D"), options.remove("-y"))?,
        };
        if reference.ca_file.is_some() && reference.security == Security::Plain {
            return Err("--ca-file needs TLS: write ldaps://, or add -ZZ".into());
        }
        Ok(reference)
    }
}

fn options(mut words: impl Iterator<Item = String>) -> Result<HashMap<String, String>, String> {
    let mut options = HashMap::new();
    while let Some(word) = words.next() {
        let (flag, value) = match word.as_str() {
            // ldapsearch's -Z goes on without TLS if it must. That is never done here.
            "-Z" | "-ZZ" => ("-ZZ", String::new()),
            flag @ ("-b" | "-p" | "-D" | "-y" | "--ca-file") => {
                let value = words.next().filter(|value| !value.is_empty() && !value.starts_with('-'));
                (flag, value.ok_or_else(|| format!("{flag} needs a value"))?)
            }
            flag if flag.starts_with("-w") || flag == "-W" => return Err(NO_PASSWORD.into()),
            _ => return Err("its options are -b, -p, -ZZ, --ca-file, -D and -y, and a value with spaces needs quotes".into()),
        };
        if matches!(flag, "-y" | "--ca-file") && !value.starts_with('/') {
            return Err(format!("{flag} needs the full path of a file that every server has"));
        }
        if options.insert(flag.to_owned(), value).is_some() {
            return Err(format!("{flag} is given twice"));
        }
    }
    Ok(options)
}

fn servers(hosts: &str) -> Result<Vec<(Host, Option<NonZeroU16>)>, String> {
    if hosts.contains('@') {
        return Err(NO_PASSWORD.into());
    }
    if hosts.split(',').count() > SERVERS_MAX {
        return Err(format!("it names more than {SERVERS_MAX} servers"));
    }
    let server = |text: &str| match (text.parse::<Host>(), text.rsplit_once(':')) {
        (Ok(host), _) => Ok((host, None)),
        (Err(cause), None) => Err(cause.to_string()),
        (Err(_), Some((host, number))) => {
            Ok((host.parse::<Host>().map_err(|cause| cause.to_string())?, Some(port(number)?)))
        }
    };
    hosts.split(',').map(server).collect()
}

fn port(text: &str) -> Result<NonZeroU16, &'static str> {
    text.parse().map_err(|_| "a port is a number from 1 to 65535")
}

fn security(scheme: &str, start_tls: bool) -> Result<Security, &'static str> {
    match (scheme.to_ascii_lowercase().as_str(), start_tls) {
        ("ldap", false) => Ok(Security::Plain),
        ("ldap", true) => Ok(Security::StartTls),
        ("ldaps", false) => Ok(Security::Tls),
        ("ldaps", true) => Err("use ldaps:// or -ZZ, not both"),
        _ => Err("write ldap://HOST/KEY"),
    }
}

fn bind(dn: Option<String>, file: Option<String>) -> Result<Option<Bind>, &'static str> {
    match (dn, file) {
        (Some(dn), Some(password_file)) => Ok(Some(Bind { dn, password_file })),
        (None, None) => Ok(None),
        _ => Err("-D DN and -y FILE go together"),
    }
}

impl FromStr for LdapReference {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        Self::parse(text).map_err(|cause| refuse(text, cause))
    }
}

impl fmt::Display for LdapReference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.security == Security::Tls { "ldaps" } else { "ldap" };
        let servers = Vec::from_iter(self.servers.iter().map(|(host, port)| match port {
            Some(port) => format!("{host}:{port}"),
            None => host.to_string(),
        }));
        write!(f, "{scheme}://{}/{}", servers.join(","), quote(&self.key))?;
        self.base.iter().try_for_each(|base| write!(f, " -b {}", quote(base)))?;
        self.port.iter().try_for_each(|port| write!(f, " -p {port}"))?;
        if self.security == Security::StartTls {
            f.write_str(" -ZZ")?;
        }
        self.ca_file.iter().try_for_each(|file| write!(f, " --ca-file {}", quote(file)))?;
        self.bind.iter().try_for_each(|Bind { dn, password_file }| {
            write!(f, " -D {} -y {}", quote(dn), quote(password_file))
        })
    }
}
