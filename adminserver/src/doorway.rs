//! Accepts TCP connections from anyone, up to a number in all and a number for each host.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};

const CONNECTIONS_MAX: usize = 256;
const CONNECTIONS_PER_HOST_MAX: usize = 32;
/// Without descriptors, `accept` fails at once for as long as a connection waits.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
struct Seats(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Given back on drop.
struct Seat(Seats, IpAddr);

impl Seats {
    fn take(&self, host: IpAddr) -> Option<Seat> {
        let mut taken = self.0.lock();
        let has_room = taken.values().sum::<usize>() < CONNECTIONS_MAX
            && taken.get(&host).is_none_or(|&count| count < CONNECTIONS_PER_HOST_MAX);
        has_room.then(|| {
            *taken.entry(host).or_default() += 1;
            Seat(self.clone(), host)
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let Self(Seats(taken), host) = self;
        let mut taken = taken.lock();
        taken.entry(*host).and_modify(|count| *count -= 1);
        taken.retain(|_, count| *count > 0);
    }
}

/// Runs `serve` for each connection that there is room for, and closes the others.
pub(crate) async fn accept<F>(listener: TcpListener, serve: impl Fn(TcpStream) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let seats = Seats::default();
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let Some(seat) = seats.take(from.ip()) else { continue };
        let _ = stream.set_nodelay(true);
        let served = serve(stream);
        tokio::spawn(async move {
            served.await;
            drop(seat);
        });
    }
}

/// Runs the tasks that `start` spawns on one thread of their own, for as long as the process lasts.
/// So a flood takes at most one processor, and none of the cell's threads.
pub(crate) fn run_apart(name: &str, start: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().thread_name(name).enable_all().build()?;
    {
        let _inside = runtime.enter();
        start()?;
    }
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

pub(crate) fn adopt(listener: std::net::TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_host_cannot_take_every_seat_and_all_hosts_only_so_many() {
        let seats = Seats::default();
        let fill = |host| {
            Vec::from_iter(std::iter::from_fn(|| seats.take(IpAddr::from([192, 0, 2, host]))))
        };
        let mut hosts = Vec::from_iter((0..20).map(fill));
        assert_eq!(hosts[0].len(), CONNECTIONS_PER_HOST_MAX);
        assert_eq!(hosts.iter().map(Vec::len).sum::<usize>(), CONNECTIONS_MAX);
        hosts[0].pop();
        assert_eq!(fill(99).len(), 1);
        drop(hosts);
        assert!(seats.0.lock().is_empty());
    }
}
