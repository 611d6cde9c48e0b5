//! The autofs map entry that mounts a domain's tree (RFC 6641, and section 3.1 of the rNFS paper).

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesOrdered;
use names::{CellPath, Host};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::dns::{DOMAIN_ROOT_SERVICE, Dns, Service, exported_path};
use crate::failover::or_else;
use crate::location::best_first;
use crate::{LocateError, NFS_PORT, Settings};

/// Two round trips to anywhere, or a near server and one lost SYN.
const PROBE_LIMIT: Duration = Duration::from_millis(1500);
const SERVERS_MAX: usize = 32;

/// The map entry, without a line ending, for the best of the domain's servers that answers.
///
/// `domain` may be anything that a user can put in a path. Blocks, so do not call it from a task.
pub fn automount_entry(domain: &str) -> Result<String, LocateError> {
    automount_entry_with(domain, Settings::default())
}

pub fn automount_entry_with(domain: &str, settings: Settings) -> Result<String, LocateError> {
    let domain = parse_domain(domain)?;
    let dns = Dns::new(settings.name_servers);
    runtime()?.block_on(async {
        let (services, path) = domain_servers(&dns, &domain).await?;
        let (host, port) = best_alive(&dns, &domain, &services).await?;
        let port = if port == NFS_PORT { String::new() } else { format!(",port={port}") };
        Ok(format!("-fstype=nfs4{port} {host}:{path}"))
    })
}

/// The servers that DNS lists for the domain, each with its addresses. Blocks.
pub fn published_servers(domain: &str) -> Result<Vec<(Host, Vec<IpAddr>)>, LocateError> {
    let (domain, dns) = (parse_domain(domain)?, Dns::new(Vec::new()));
    runtime()?.block_on(async {
        let (services, _) = domain_servers(&dns, &domain).await?;
        let resolve = async |it: &Service| {
            (it.host.clone(), dns.addresses(&it.host).await.map(|it| it.0).unwrap_or_default())
        };
        Ok(join_all(services.iter().take(SERVERS_MAX).map(resolve)).await)
    })
}

fn runtime() -> Result<tokio::runtime::Runtime, LocateError> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|cause| LocateError::Unavailable(cause.to_string()))
}

/// Programs look for `.git`, `HEAD` and the like in every directory. None of those is sent to DNS.
fn parse_domain(text: &str) -> Result<String, LocateError> {
    match text.parse() {
        Ok(Host::Name(name)) if name.contains('.') => Ok(name),
        _ => Err(LocateError::Unusable(format!("{text:?} is not a domain name like example.org"))),
    }
}

type Servers = (Vec<Service>, CellPath);

async fn domain_servers(dns: &Dns, domain: &str) -> Result<Servers, LocateError> {
    let (standard, older) = (format!("{DOMAIN_ROOT_SERVICE}{domain}"), format!("nfs.{domain}"));
    match or_else(servers_at(dns, &standard), servers_at(dns, &older)).await {
        Err(LocateError::NotFound(_)) => {
            Err(LocateError::NotFound(format!("DNS has no SRV record of {standard} or {older}")))
        }
        Ok((services, _)) if services.is_empty() => {
            Err(LocateError::NotFound(format!("{domain} says that it offers no NFS service")))
        }
        outcome => outcome,
    }
}

async fn servers_at(dns: &Dns, name: &str) -> Result<Servers, LocateError> {
    let (records, _) = dns.services(name).await?;
    let fault = records.iter().find_map(|record| record.as_ref().err().cloned());
    let services = Vec::from_iter(records.into_iter().flatten());
    match fault {
        Some(fault) if services.is_empty() => {
            Err(LocateError::Unusable(format!("{name}: {fault}")))
        }
        _ => Ok((services, exported_path(name)?)),
    }
}

/// All are probed at once, so any number of dead servers costs one time-out.
async fn best_alive(
    dns: &Dns,
    domain: &str,
    services: &[Service],
) -> Result<(Host, u16), LocateError> {
    let ranked = best_first(services, |service| service.rank).take(SERVERS_MAX);
    let mut probes =
        FuturesOrdered::from_iter(ranked.map(|it| async move { (it, reach(dns, it).await) }));
    let mut causes = Vec::new();
    while let Some((Service { host, port, .. }, outcome)) = probes.next().await {
        match outcome {
            Ok(host) => return Ok((host, *port)),
            Err(cause) => causes.push(format!("{host}:{port}: {cause}")),
        }
    }
    Err(LocateError::Unavailable(format!("no server of {domain} answers: {}", causes.join("; "))))
}

/// The server's name, or an address if only some of them answer: mount would wait on a dead one.
async fn reach(dns: &Dns, service: &Service) -> io::Result<Host> {
    let (addresses, _) = dns.addresses(&service.host).await.map_err(io::Error::other)?;
    let probe = |&address| async move {
        timeout(PROBE_LIMIT, ping((address, service.port).into())).await?.map(|()| address)
    };
    let outcomes = join_all(addresses.iter().map(probe)).await;
    let are_all_alive = outcomes.iter().all(Result::is_ok);
    let address = outcomes.into_iter().reduce(Result::or).ok_or(io::ErrorKind::NotFound)??;
    Ok(if are_all_alive { service.host.clone() } else { Host::Address(address) })
}

/// Calls NFSv4's NULL procedure (RFC 5531), since the kernel accepts connections for a hung server.
async fn ping(address: SocketAddr) -> io::Result<()> {
    const LAST_FRAGMENT: u32 = 1 << 31;
    let (xid, call, reply, rpc_version, nfs, nfs_version) = (1, 0, 1, 2, 100_003, 4);
    // The zeros are the procedure, and an empty credential and verifier.
    let words = [LAST_FRAGMENT | 40, xid, call, rpc_version, nfs, nfs_version, 0, 0, 0, 0, 0];
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(words.map(u32::to_be_bytes).as_flattened()).await?;
    let _record_mark = stream.read_u32().await?;
    if (stream.read_u32().await?, stream.read_u32().await?) != (xid, reply) {
        return Err(io::Error::other("it is not an NFS server"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_domain_name_gets_as_far_as_dns() {
        assert_eq!(parse_domain("Example.TEST.").unwrap(), "example.test");
        for text in [
            "",
            ".git",
            "HEAD",
            "*",
            "-o.x",
            "a.b,suid",
            "a.b c:/",
            "a.b\n",
            "$x.y",
            "a.b/..",
            "192.0.2.1",
        ] {
            assert!(parse_domain(text).is_err(), "{text:?}");
        }
    }
}
