//! Puts queries to the name servers, and tells "no such record" from "no answer".

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_resolver::config::{
    LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts,
};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::system_conf::read_system_conf;
use hickory_resolver::{Hosts, TokioResolver};
use names::Host;
use parking_lot::Mutex;

use crate::LocateError;
use crate::cache::RETRY_AFTER;
use crate::failover::first_answer;
use crate::files::Stamp;

const QUERY_LIMIT: Duration = Duration::from_secs(3);
const HOSTS_FILE_TTL: Duration = Duration::from_secs(30);
const SYSTEM_FILES: [&str; 2] = ["/etc/resolv.conf", "/etc/hosts"];
/// As many as resolv.conf(5) allows.
const NAME_SERVERS_MAX: usize = 3;
const ADDRESSES_PER_FAMILY_MAX: usize = 2;

/// A stub resolver that follows changes to the system's files.
pub(crate) struct Dns {
    name_servers: Vec<IpAddr>,
    setup: Mutex<Option<Arc<Setup>>>,
}

struct Setup {
    stamps: [Option<Stamp>; 2],
    hosts: Hosts,
    /// One for each name server. Given several, a resolver lets a silent one use up all the time.
    resolvers: Result<Vec<(IpAddr, TokioResolver)>, NetError>,
}

impl Dns {
    /// With no `name_servers`, those of the system are asked.
    pub(crate) fn new(name_servers: Vec<IpAddr>) -> Self {
        Self { name_servers, setup: Mutex::default() }
    }

    /// The records at exactly `name`, with no search domain, and how long they hold.
    pub(super) async fn records(
        &self,
        name: &str,
        kind: RecordType,
    ) -> Result<(Vec<RData>, Duration), LocateError> {
        let absolute = parse_name(&format!("{name}."))?;
        let ask = |resolver: TokioResolver| {
            let name = absolute.clone();
            async move { resolver.lookup(name, kind).await }
        };
        let found = self.setup().ask(&format!("{kind} record of {name}"), ask).await?;
        let records = found.answers().iter().filter(|record| record.record_type() == kind);
        Ok((records.map(|record| record.data.clone()).collect(), until(found.valid_until())))
    }

    /// A few of the host's addresses, IPv4 first, and how long they hold.
    pub(crate) async fn addresses(
        &self,
        host: &Host,
    ) -> Result<(Vec<IpAddr>, Duration), LocateError> {
        let name = match host {
            Host::Address(address) => return Ok((vec![*address], Duration::MAX)),
            Host::Name(name) => parse_name(name)?,
        };
        let setup = self.setup();
        let listed = setup.listed_addresses(&name);
        if !listed.is_empty() {
            return Ok((few(&listed), HOSTS_FILE_TTL));
        }
        let ask = |resolver: TokioResolver| {
            let name = name.clone();
            async move { resolver.lookup_ip(name).await }
        };
        let found = setup.ask(&format!("address of {host}"), ask).await?;
        Ok((few(&Vec::from_iter(found.iter())), until(found.valid_until())))
    }

    fn setup(&self) -> Arc<Setup> {
        let stamps = SYSTEM_FILES.map(|path| Stamp::of(path.as_ref()));
        let mut setup = self.setup.lock();
        setup.take_if(|setup| setup.stamps != stamps);
        let read = || {
            let hosts = Hosts::from_system().unwrap_or_default();
            Arc::new(Setup { stamps, hosts, resolvers: self.resolvers() })
        };
        setup.get_or_insert_with(read).clone()
    }

    fn resolvers(&self) -> Result<Vec<(IpAddr, TokioResolver)>, NetError> {
        let given =
            Vec::from_iter(self.name_servers.iter().copied().map(NameServerConfig::udp_and_tcp));
        let (config, options) = match given.is_empty() {
            true => read_system_conf()?,
            false => (ResolverConfig::from_name_servers(given), ResolverOpts::default()),
        };
        let (domain, search, servers) = config.into_parts();
        let resolver = |server: NameServerConfig| {
            let address = server.ip;
            let config = ResolverConfig::from_parts(domain.clone(), search.clone(), vec![server]);
            let builder =
                TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
            Ok((address, builder.with_options(tuned(options.clone())).build()?))
        };
        servers.into_iter().take(NAME_SERVERS_MAX).map(resolver).collect()
    }
}

impl Setup {
    async fn ask<T, F: Future<Output = Result<T, NetError>>>(
        &self,
        what: &str,
        query: impl Fn(TokioResolver) -> F,
    ) -> Result<T, LocateError> {
        let resolvers = self.resolvers.as_ref().map_err(|cause| {
            LocateError::Unavailable(format!("cannot use {}: {cause}", SYSTEM_FILES[0]))
        })?;
        let mut attempts = Vec::new();
        for (server, resolver) in resolvers {
            let answer = query(resolver.clone());
            attempts
                .push(async move { answer.await.map_err(|cause| failure(what, *server, &cause)) });
        }
        first_answer(attempts).await
    }

    fn listed_addresses(&self, name: &Name) -> Vec<IpAddr> {
        let listed = |kind| self.hosts.lookup_static_host(&Query::query(name.clone(), kind));
        let found =
            Vec::from_iter([RecordType::A, RecordType::AAAA].into_iter().filter_map(listed));
        let records = found.iter().flat_map(|found| found.answers());
        records.filter_map(|record| record.data.ip_addr()).collect()
    }
}

fn tuned(mut options: ResolverOpts) -> ResolverOpts {
    options.timeout = QUERY_LIMIT;
    // A lost datagram is sent again within one attempt.
    options.attempts = 0;
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    options.use_hosts_file = ResolveHosts::Never;
    options.negative_max_ttl = Some(RETRY_AFTER);
    options
}

fn failure(what: &str, server: IpAddr, cause: &NetError) -> LocateError {
    if cause.is_no_records_found() {
        return LocateError::NotFound(format!("DNS has no {what}"));
    }
    LocateError::Unavailable(format!("name server {server} gave no {what}: {cause}"))
}

fn parse_name(name: &str) -> Result<Name, LocateError> {
    Name::from_ascii(name)
        .map_err(|cause| LocateError::NotFound(format!("{name} cannot be in DNS: {cause}")))
}

fn until(expiry: Instant) -> Duration {
    expiry.saturating_duration_since(Instant::now())
}

fn few(addresses: &[IpAddr]) -> Vec<IpAddr> {
    let family = |is_ipv4| {
        addresses.iter().filter(move |it| it.is_ipv4() == is_ipv4).take(ADDRESSES_PER_FAMILY_MAX)
    };
    family(true).chain(family(false)).map(IpAddr::to_canonical).collect()
}
