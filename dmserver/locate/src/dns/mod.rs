//! Locations and addresses from DNS.

mod records;
mod resolver;

use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::proto::rr::RecordType;
use names::{CellPath, Host};
use tokio::time::timeout;

pub(crate) use records::Service;
#[cfg(any(fuzzing, clippy))]
pub use records::read_txt;
pub(crate) use resolver::Dns;

use crate::cache::RETRY_AFTER;
use crate::failover::or_else;
use crate::location::{Listing, Location};
use crate::{LocateError, NFS_PORT, Target};

/// What RFC 6641, section 3, puts before a domain's name.
pub const DOMAIN_ROOT_SERVICE: &str = "_nfs-domainroot._tcp.";
/// Short enough that a first caller is still waiting when it has passed.
const ADDRESS_WAIT: Duration = Duration::from_secs(1);

impl Dns {
    /// The name's `NFSv4` TXT records, or failing those its SRV records.
    pub(crate) async fn look_up(&self, name: &str) -> Result<Listing, LocateError> {
        let outcome = or_else(self.text_listing(name), self.service_listing(name)).await;
        outcome.map_err(|error| match error {
            LocateError::NotFound(_) => {
                LocateError::NotFound(format!("{name} has no NFSv4 TXT record and no SRV server"))
            }
            other => other,
        })
    }

    async fn text_listing(&self, name: &str) -> Result<Listing, LocateError> {
        let (records, ttl) = self.records(name, RecordType::TXT).await?;
        let locations = Vec::from_iter(records.iter().filter_map(records::text_location));
        if locations.is_empty() {
            return Err(LocateError::NotFound(format!("{name} has no NFSv4 TXT record")));
        }
        Listing::new(locations, ttl)
    }

    async fn service_listing(&self, name: &str) -> Result<Listing, LocateError> {
        let (services, ttl) = self.services(name).await?;
        if services.is_empty() {
            return Err(LocateError::NotFound(format!("{name} says that it has no server")));
        }
        let path = exported_path(name)?;
        let locations = services.into_iter().map(|service| match service? {
            Service { host, port: NFS_PORT, rank } => {
                Ok(Location::new(Target { host, path: path.clone() }, rank))
            }
            Service { host, port, .. } => {
                Err(format!("{host} is on port {port}, and a referral can lead only to {NFS_PORT}"))
            }
        });
        Listing::new(locations, ttl)
    }

    /// Empty if the only target is `.`, which says that the service is not offered (RFC 2782).
    pub(crate) async fn services(
        &self,
        name: &str,
    ) -> Result<(Vec<Result<Service, String>>, Duration), LocateError> {
        let (records, ttl) = self.records(name, RecordType::SRV).await?;
        Ok((records.iter().filter_map(records::service).collect(), ttl))
    }

    /// Resolves host names, since the Linux client can do so only with a helper. While DNS is down,
    /// a name keeps the addresses that it had in the `earlier` answer.
    pub(crate) async fn add_addresses(&self, listing: &mut Listing, earlier: &[Location]) {
        let (ttl, locations) = (listing.ttl, listing.locations.iter_mut());
        let outcomes = join_all(locations.map(|it| self.add_address(it, ttl, earlier))).await;
        listing.ttl = outcomes.iter().map(|(ttl, _)| *ttl).min().unwrap_or(ttl);
        listing.remarks.extend(outcomes.into_iter().filter_map(|(_, remark)| remark).min());
    }

    /// Returns how long the location holds, and a remark if its name did not resolve.
    async fn add_address(
        &self,
        location: &mut Location,
        ttl: Duration,
        earlier: &[Location],
    ) -> (Duration, Option<String>) {
        let host = &location.target.host;
        if matches!(host, Host::Address(_)) {
            return (ttl, None);
        }
        match timeout(ADDRESS_WAIT, self.addresses(host)).await {
            Ok(Ok((addresses, address_ttl))) => {
                location.addresses = addresses;
                (ttl.min(address_ttl), None)
            }
            Ok(Err(LocateError::NotFound(_))) => (
                ttl.min(RETRY_AFTER),
                Some(format!("{host} has no address here, so clients get its name")),
            ),
            Ok(Err(_)) | Err(_) => {
                let known = earlier.iter().find(|known| known.target.host == *host);
                location.addresses = known.map(|known| known.addresses.clone()).unwrap_or_default();
                (RETRY_AFTER, Some(format!("DNS does not answer for {host}")))
            }
        }
    }
}

/// An SRV record has no room for a path, so its name implies one.
pub(crate) fn exported_path(service_name: &str) -> Result<CellPath, LocateError> {
    let Some(domain) = service_name.strip_prefix(DOMAIN_ROOT_SERVICE) else {
        return Ok(CellPath::default());
    };
    let path = format!("/.domainroot/{domain}").parse::<CellPath>();
    path.map_err(|cause| LocateError::Unusable(cause.to_string()))
}
