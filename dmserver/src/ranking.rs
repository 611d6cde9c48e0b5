//! The order in which a referral lists a fileset's servers.

use std::net::IpAddr;

use celldb::{Server, ServerId};

/// A server that is alive and holds the fileset.
pub(crate) struct Candidate<'a> {
    pub server: &'a Server,
    pub requests_per_second: u64,
}

/// Those at the client's site come first, and among equals the least busy. The client is at the
/// site of whichever of `all` lists the narrowest subnet around it. A server without a site is one
/// by itself.
pub(crate) fn rank(
    all: &[Server],
    mut candidates: Vec<Candidate>,
    client: IpAddr,
    limit: usize,
) -> Vec<ServerId> {
    let nearest = celldb::nearest_to(client, all.iter());
    let is_near = |server: &Server| nearest.iter().any(|near| near.shares_site_with(server));
    candidates.sort_by_key(|candidate| (!is_near(candidate.server), candidate.requests_per_second));
    candidates.iter().take(limit).map(|candidate| candidate.server.id).collect()
}

#[cfg(test)]
mod tests {
    use celldb::Endpoints;
    use peer::Fingerprint;

    use super::*;

    fn server(id: u64, site: &str, subnet: &str) -> Server {
        let endpoints = Endpoints {
            peer: "::1".parse().unwrap(),
            advertise: "::1".parse().unwrap(),
            nfs_port: 2049,
        };
        let server =
            Server::new(ServerId(id), "s".parse().unwrap(), Fingerprint::of(b""), endpoints);
        Server { site: site.parse().ok(), subnets: Vec::from_iter(subnet.parse().ok()), ..server }
    }

    #[test]
    fn the_clients_site_comes_first_and_then_the_least_load() {
        let all = [
            server(0, "east", "192.0.2.0/25"),
            server(1, "east", ""),
            server(2, "west", "192.0.2.0/24"),
            server(3, "", "198.51.100.0/24"),
            server(4, "", ""),
        ];
        let order = |client: &str, limit| {
            let loads = all.iter().zip([0, 40, 30, 20, 10]).skip(1);
            let candidates = loads
                .map(|(server, requests_per_second)| Candidate { server, requests_per_second });
            Vec::from_iter(
                rank(&all, candidates.collect(), client.parse().unwrap(), limit)
                    .iter()
                    .map(|id| id.0),
            )
        };
        assert_eq!(order("192.0.2.1", 9), [1, 4, 3, 2]);
        assert_eq!(order("192.0.2.200", 9), [2, 4, 3, 1]);
        assert_eq!(order("198.51.100.1", 9), [3, 4, 2, 1]);
        assert_eq!(order("203.0.113.1", 2), [4, 3]);
    }
}
