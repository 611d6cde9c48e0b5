//! The command line.

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use adminserver::Domain;
use celldb::{Referral, Rule};
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Parser, Subcommand};
use dmserver::ExportFlag;
use names::{Host, Label, TextError};
use peer::Token;

use crate::limits::Limit;
use crate::listen::{Listen, dns_address, http_address};

const DEFAULT_LEASE_SECONDS: u32 = 90;
const EXAMPLES: &str = "\
Examples:
  glamourd --export ~/photos
  glamourd --cell example --export /srv/data --allow 192.0.2.0/24
  glamourd --name b --listen 192.0.2.2 --join TOKEN

GLAMOUR_STATE stands for --state.
GLAMOUR_LOG sets how much is logged: error, warn, info (the default), debug or trace.";

/// Serves directories over NFSv4.0, 4.1 and 4.2.
#[derive(Debug, Default, Parser)]
#[command(name = "glamourd", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub(crate) struct Flags {
    #[command(subcommand)]
    pub tool: Option<Tool>,

    /// Where identity and keys are kept [default: /var/lib/glamour for root, else ~/.local/state/glamour]
    #[arg(long, value_name = "DIR", env = "GLAMOUR_STATE")]
    pub state: Option<PathBuf>,

    /// The cell's name, remembered after the first start; of several, the one that the flags are for [default: local]
    #[arg(long, value_name = "NAME")]
    pub cell: Option<Label>,

    /// This server's name, remembered after the first start [default: the host name]
    #[arg(long, value_name = "SERVER")]
    pub name: Option<Label>,

    /// Where NFS is served, with peers on port 2050 of the same address; repeatable [default: loopback, or everywhere if --allow names other hosts; port 2049]
    #[arg(long, value_name = "ADDR[:PORT]")]
    pub listen: Vec<Listen>,

    /// What referrals call this server [default: the listening address]
    #[arg(long, value_name = "HOST")]
    pub advertise: Option<Host>,

    /// Serve DIR in place at /CELL/NAME; repeatable [default NAME: DIR's last component]
    #[arg(long, value_name = "[NAME=]DIR", value_parser = OsStringValueParser::new().try_map(export_here))]
    pub export: Vec<ExportFlag>,

    /// Who may mount: an address or network, with or without (options) as in exports(5); replaces the whole cell's rules; repeatable [default: loopback]
    #[arg(long, value_name = "RULE")]
    pub allow: Vec<Rule>,

    /// A junction at PATH in the cell to another NFS server, as in /far=server://HOST:/PATH; repeatable
    #[arg(long, value_name = "PATH=REFERENCE", value_parser = referral)]
    pub refer: Vec<Referral>,

    /// Join a cell, with a token from `glamour-admin server invite`; harmless once joined; repeatable
    #[arg(long, value_name = "TOKEN")]
    pub join: Vec<Token>,

    /// How long a silent client's locks are safe [default: 90]
    #[arg(long, value_name = "SECONDS", value_parser = lease)]
    pub lease: Option<u32>,

    /// Run `PROGRAM add CIDR` and `PROGRAM remove CIDR` to move service addresses, where ARP cannot
    #[arg(long, value_name = "PROGRAM")]
    pub address_command: Option<PathBuf>,

    /// Offer TLS to clients, with this chain of certificates in PEM; it is read again when it changes
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// The private key of --tls-cert, in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// The authorities whose clients count for xprtsec=mtls, in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_client_ca: Option<PathBuf>,

    /// Tell Kerberos clients of owners as NAME@DOMAIN, as in their idmapd.conf [default: as numbers]
    #[arg(long, value_name = "DOMAIN", value_parser = id_domain)]
    pub id_domain: Option<String>,

    /// Serve the dashboard, /metrics and /healthz in plain HTTP; off loopback, the password is in the state directory's http-token
    #[arg(long, value_name = "ADDR:PORT", value_parser = http_address)]
    pub http: Option<SocketAddr>,

    /// Answer DNS queries for the cell with live, lightly loaded addresses; repeatable [default port: 53]
    #[arg(long, value_name = "ADDR[:PORT]", value_parser = dns_address)]
    pub dns: Vec<SocketAddr>,

    /// The domain that --dns answers for [default: the cell's name]
    #[arg(long, value_name = "NAME")]
    pub dns_domain: Option<Domain>,

    /// Change connections, connections-per-host, clients-per-host, opens-per-host or stall-seconds; repeatable
    #[arg(long, value_name = "KEY=NUMBER")]
    pub limit: Vec<Limit>,

    /// Read the same settings from a TOML file; flags outrank it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

/// What it can do in place of serving.
#[derive(Debug, Subcommand)]
pub(crate) enum Tool {
    /// Run a throw-away cell of three on loopback addresses, with sample filesets and the dashboard
    Demo,
}

impl Flags {
    pub(crate) fn lease(&self) -> Duration {
        Duration::from_secs(self.lease.unwrap_or(DEFAULT_LEASE_SECONDS).into())
    }
}

fn export_here(text: OsString) -> Result<ExportFlag, String> {
    export(&text, Path::new(""))
}

/// A relative DIR starts at `base`. A DIR with `=` in it needs a slash before that, or a NAME.
pub(crate) fn export(text: &OsStr, base: &Path) -> Result<ExportFlag, String> {
    let bytes = text.as_bytes();
    let equals = bytes.iter().position(|byte| b"=/".contains(byte)).filter(|&at| bytes[at] == b'=');
    let given = OsStr::from_bytes(equals.map_or(bytes, |at| &bytes[at + 1..]));
    if given.is_empty() {
        return Err("the directory is missing".into());
    }
    let directory = path(Path::new(given), base);
    let real = directory.canonicalize().unwrap_or_default();
    let name = equals
        .map(|at| OsStr::from_bytes(&bytes[..at]))
        .or(directory.file_name())
        .or(real.file_name());
    let name = name.and_then(OsStr::to_str).ok_or("it needs a name in UTF-8; write NAME=DIR")?;
    let name = name.parse().map_err(|cause| format!("{cause}; choose one with NAME=DIR"))?;
    Ok(ExportFlag { name, directory })
}

/// No shell expands a `~` that follows `NAME=` or stands in a file.
pub(crate) fn path(given: &Path, base: &Path) -> PathBuf {
    match (given.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => base.join(given),
    }
}

pub(crate) fn referral(text: &str) -> Result<Referral, String> {
    let (path, reference) =
        text.split_once('=').ok_or("write PATH=REFERENCE, as in /far=server://HOST:/PATH")?;
    let parse =
        || Ok(Referral { path: path.trim().parse()?, reference: reference.trim().parse()? });
    parse().map_err(|cause: TextError| cause.to_string())
}

pub(crate) fn id_domain(text: &str) -> Result<String, &'static str> {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
    (is_plain && (1..=253).contains(&text.len()))
        .then(|| text.into())
        .ok_or("give a domain such as example.org")
}

pub(crate) fn lease(text: &str) -> Result<u32, &'static str> {
    text.parse()
        .ok()
        .filter(|seconds| (1..=3600).contains(seconds))
        .ok_or("give a number of seconds from 1 to 3600")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_export_is_named_by_its_prefix_or_its_last_component() {
        for (text, name, directory) in [
            ("/srv/photos/", "photos", "/srv/photos"),
            ("pics=photos", "pics", "/base/photos"),
            ("/srv/a=b", "a=b", "/srv/a=b"),
            ("/usr/lib/..", "usr", "/usr/lib/.."),
        ] {
            let export = export(text.as_ref(), Path::new("/base")).unwrap();
            assert_eq!(
                (export.name.as_str(), export.directory.as_path()),
                (name, Path::new(directory))
            );
        }
    }

    #[test]
    fn an_export_without_a_usable_name_asks_for_one() {
        for text in ["/", "/srv/.hidden", "=/srv"] {
            assert!(
                export(text.as_ref(), Path::new("")).unwrap_err().contains("NAME=DIR"),
                "{text}"
            );
        }
    }
}
