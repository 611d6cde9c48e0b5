//! `--dns`: an authoritative name server for one domain, which leads clients to servers that are
//! alive and lightly loaded. It never recurses, and needs no quorum.
//!
//! `survey` finds the ways into the cell, `zone` makes records of them, `answer` looks a query up
//! in those, and `sockets` carries the messages.

mod answer;
mod hosts;
mod sockets;
mod survey;
#[cfg(test)]
mod tests;
mod zone;

use std::net::{TcpListener, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use hickory_server::net::xfer::Protocol;
use parking_lot::Mutex;

pub use zone::Domain;
use zone::Zone;

use crate::{Cell, doorway};

/// As often as peers are pinged.
const ZONE_LIFETIME: Duration = Duration::from_millis(500);

pub struct Responder {
    cell: Arc<Cell>,
    domain: Domain,
    /// Where it listens.
    addresses: Vec<std::net::IpAddr>,
    hosts: Arc<hosts::Hosts>,
    zone: Mutex<Option<(Instant, Zone)>>,
    queries: AtomicUsize,
}

impl Responder {
    /// Serves until the process ends.
    pub fn start(
        cell: Arc<Cell>,
        domain: Domain,
        sockets: Vec<(UdpSocket, TcpListener)>,
    ) -> std::io::Result<()> {
        let addresses = sockets.iter().map(|(udp, _)| udp.local_addr().map(|it| it.ip()));
        let addresses = addresses.collect::<Result<_, _>>()?;
        let hosts = hosts::Hosts::watch(cell.member.clone())?;
        let (zone, queries) = Default::default();
        let responder = Arc::new(Self { cell, domain, addresses, hosts, zone, queries });
        doorway::run_apart("dns", || {
            sockets.into_iter().try_for_each(|(udp, tcp)| sockets::serve(&responder, udp, tcp))
        })
    }

    fn respond(&self, query: &[u8], from: std::net::SocketAddr, by: Protocol) -> Option<Vec<u8>> {
        // It would give out addresses for ever, and resolvers turn to another that is silent.
        if self.cell.member.is_removed() {
            return None;
        }
        let mut kept = self.zone.lock();
        kept.take_if(|(made, _)| made.elapsed() > ZONE_LIFETIME);
        let (_, zone) = kept.get_or_insert_with(|| {
            let database = self.cell.member.database();
            let entrances = survey::entrances(&self.cell, &database, &self.hosts);
            let serial = database.revision as u32;
            (Instant::now(), Zone::new(&self.domain, serial, &self.addresses, &entrances))
        });
        answer::respond(zone, query, from, by, self.queries.fetch_add(1, Ordering::Relaxed))
    }
}
