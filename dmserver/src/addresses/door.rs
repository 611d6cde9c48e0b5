//! Lets the NFS calls to a service address in while this server has its lease, and no others.
//!
//! A client that is turned away is told nothing. After a reset it would connect again at once, be
//! refused, and then wait three seconds.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nfs4d::Term;
use onc_rpc::{Connection, ConnectionId};
use parking_lot::{Mutex, RwLock};
use replication::Time;

use crate::clock::now;

/// By then the client has heard from the next holder.
const MUTE_TIME: Duration = Duration::from_secs(5);

/// Of all cells.
#[derive(Default)]
pub(crate) struct Doors(RwLock<HashMap<IpAddr, Arc<Door>>>);

#[derive(Default)]
pub(crate) struct Door {
    held_until_ms: AtomicU64,
    /// Counts the changes to the list of peers.
    version: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` while it is shut.
    term: Option<Term>,
    admitted: HashMap<ConnectionId, Arc<Connection>>,
    muted: Vec<(Arc<Connection>, Instant)>,
}

impl Doors {
    /// `None` unless it is a service address.
    pub(crate) fn at(&self, address: IpAddr) -> Option<Arc<Door>> {
        self.0.read().get(&address).cloned()
    }

    pub(super) fn add(&self, address: IpAddr) -> Arc<Door> {
        self.0.write().entry(address).or_default().clone()
    }

    pub(super) fn remove(&self, address: IpAddr) {
        self.0.write().remove(&address).inspect(|door| door.reset_muted(Duration::ZERO));
    }

    pub(crate) fn disconnected(&self, connection: ConnectionId) {
        for door in self.0.read().values() {
            if door.state.lock().admitted.remove(&connection).is_some() {
                door.version.fetch_add(1, SeqCst);
            }
        }
    }
}

impl Door {
    /// Runs `call` and gives its result, unless the lease is missing before or after.
    pub(crate) fn pass<T>(
        &self,
        connection: &Arc<Connection>,
        call: impl FnOnce(Term) -> T,
    ) -> Option<T> {
        let result = call(self.admit(connection)?);
        self.admit(connection).map(|_| result)
    }

    fn admit(&self, connection: &Arc<Connection>) -> Option<Term> {
        let mut state = self.state.lock();
        if connection.is_muted() {
            return None;
        }
        if now().0 >= self.held_until_ms.load(SeqCst) {
            state.shut();
        }
        if state.term.is_none() {
            connection.mute();
            state.muted.push((connection.clone(), Instant::now()));
        } else if state.admitted.insert(connection.id, connection.clone()).is_none() {
            self.version.fetch_add(1, SeqCst);
        }
        state.term
    }

    pub(super) fn extend(&self, until: Time) {
        self.held_until_ms.store(until.0, SeqCst);
    }

    /// The kernel must not know the connections of an earlier spell: their clients use the same ports again.
    pub(super) fn open(&self, term: Term) {
        self.reset_muted(Duration::ZERO);
        self.state.lock().term = Some(term);
    }

    pub(super) fn shut(&self) {
        self.state.lock().shut();
    }

    pub(super) fn is_open(&self) -> bool {
        self.state.lock().term.is_some() && now().0 < self.held_until_ms.load(SeqCst)
    }

    pub(super) fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// The far ends of the connections, muted ones too.
    pub(super) fn peers(&self) -> Vec<SocketAddr> {
        let state = self.state.lock();
        state
            .admitted
            .values()
            .chain(state.muted.iter().map(|it| &it.0))
            .map(|it| it.peer)
            .collect()
    }

    pub(super) fn tidy(&self) {
        self.reset_muted(MUTE_TIME);
    }

    pub(super) fn reset_muted(&self, age: Duration) {
        let mut state = self.state.lock();
        state
            .muted
            .extract_if(.., |(_, since)| since.elapsed() >= age)
            .for_each(|(it, _)| it.reset());
    }
}

impl State {
    fn shut(&mut self) {
        self.term = None;
        for (_, connection) in self.admitted.drain() {
            connection.mute();
            self.muted.push((connection, Instant::now()));
        }
    }
}
