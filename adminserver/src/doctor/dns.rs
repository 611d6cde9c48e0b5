//! Whether a domain's records lead to this cell, and only to it.

use std::net::IpAddr;

use celldb::Database;
use names::Host;

use super::finding;
use crate::api::Finding;

pub(super) fn check(database: &Database, domain: &Host) -> Vec<Finding> {
    let remedy = format!(
        "put what `glamour-admin dns-records {domain}` prints into the zone, in place of the old records"
    );
    let published = match locate::published_servers(&domain.bare()) {
        Ok(published) => published,
        Err(cause) => return vec![finding(cause.to_string(), remedy)],
    };
    let resolved =
        database.members().flat_map(|it| it.endpoints.nfs().resolve().unwrap_or_default());
    let own = Vec::from_iter(resolved.map(|it| it.ip()));
    let fault = |address: &IpAddr| match own.contains(address) {
        _ if database.addresses.contains_key(address) => None,
        true if database.addresses.is_empty() => None,
        true => Some(format!("has the address {address}, which does not fail over")),
        false => Some(format!("has the address {address}, which is not the cell's")),
    };
    let check = |(host, addresses): (Host, Vec<IpAddr>)| {
        let fault = if addresses.is_empty() {
            "has no address".into()
        } else {
            addresses.iter().find_map(fault)?
        };
        Some(finding(format!("{domain} lists {host}, which {fault}"), &remedy))
    };
    published.into_iter().filter_map(check).collect()
}
