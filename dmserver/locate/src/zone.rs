//! The DNS records that publish a cell under a domain's name (RFC 6641).

use std::collections::HashMap;
use std::net::IpAddr;

use hashlink::LinkedHashSet;
use names::{Host, Label};

use crate::dns::DOMAIN_ROOT_SERVICE;

const TTL_SECONDS: u32 = 300;
/// Leaves room for a suffix within the 63 bytes that DNS allows.
const LABEL_BYTES_MAX: usize = 50;
/// Leaves room for a server's label within the 253 bytes that DNS allows.
pub const DOMAIN_BYTES_MAX: usize = 180;

/// One way to reach a server. A server with several addresses is listed once for each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ZoneServer {
    pub name: Label,
    pub host: Host,
    pub port: u16,
}

/// Lines for a zone file (RFC 1035, section 5). Names are absolute, so they fit under any `$ORIGIN`.
///
/// A `domain` that can have no such records, such as an address, gets only a comment that says so.
pub fn zone_records(domain: &Host, servers: &[ZoneServer]) -> String {
    if !matches!(domain, Host::Name(name) if name.len() <= DOMAIN_BYTES_MAX) {
        return format!("; {domain} is not a domain name of at most {DOMAIN_BYTES_MAX} bytes\n");
    }
    let (mut services, mut addresses) = (LinkedHashSet::new(), LinkedHashSet::new());
    for (ZoneServer { host, port, .. }, target) in servers.iter().zip(zone_targets(domain, servers))
    {
        if let Host::Address(address) = host {
            addresses.replace(address_record(&target, *address));
        }
        services.replace(format!(
            "{DOMAIN_ROOT_SERVICE}{domain}. {TTL_SECONDS} IN SRV 0 1 {port} {target}.\n"
        ));
    }
    services.into_iter().chain(addresses).collect()
}

/// For each server, the target of its SRV record, which must be a name (RFC 2782).
pub fn zone_targets(domain: &Host, servers: &[ZoneServer]) -> Vec<String> {
    let mut labels = HashMap::new();
    let targets = servers.iter().map(|server| match &server.host {
        Host::Name(name) => name.clone(),
        Host::Address(_) => format!("{}.nfs.{domain}", dns_label(&server.name, &mut labels)),
    });
    targets.collect()
}

fn address_record(name: &str, address: IpAddr) -> String {
    let kind = if address.is_ipv4() { "A" } else { "AAAA" };
    let is_local = address.is_loopback() || address.is_unspecified();
    let remark = if is_local { " ; no other machine can reach this: see --advertise" } else { "" };
    format!("{name}. {TTL_SECONDS} IN {kind} {address}{remark}\n")
}

/// A server's name may be any text. This is the nearest host label that no other server has.
fn dns_label<'a>(name: &'a Label, taken: &mut HashMap<String, &'a Label>) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '-' };
    let text = String::from_iter(name.as_str().chars().map(plain).take(LABEL_BYTES_MAX));
    let stem = Some(text.trim_matches('-')).filter(|stem| !stem.is_empty()).unwrap_or("server");
    let (mut label, mut number) = (stem.to_owned(), 1);
    while *taken.entry(label.clone()).or_insert(name) != name {
        number += 1;
        label = format!("{stem}-{number}");
    }
    label
}
