//! This server as a member of one cell: its copy of the database, and its links to the others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use celldb::{Database, Server, ServerId, Standing};
use parking_lot::Mutex;
use peer::{
    Address, CallError, Credential, Fingerprint, Gate, KeyError, Link, Message, PrivateKey, Refusal,
};

use crate::{CellKeys, Health, Roster, Watched};

pub struct Member {
    pub id: ServerId,
    pub cell: CellKeys,
    database: Watched<Database>,
    /// The revision that clients see.
    pub(crate) served: Watched<u64>,
    /// At least as new as the database's, so that a server that has been away can still recognise
    /// the leader that is to bring it up to date.
    roster: Mutex<Arc<Roster>>,
    trust: Mutex<Trust>,
    pub(crate) health: Mutex<HashMap<ServerId, Health>>,
    pub(crate) removed: Watched<bool>,
    /// What is wrong with this server's copy of the database.
    pub trouble: Watched<Option<String>>,
    /// Equal on all servers whose databases are equal.
    pub digest: Watched<Option<String>>,
    /// Tells the node that there is work.
    pub(crate) wake: Arc<Watched<bool>>,
}

/// What is made from one certificate.
struct Trust {
    credential: Credential,
    gate: Gate,
    links: HashMap<ServerId, (Address, Arc<Link>)>,
}

impl Trust {
    fn new(cell: &CellKeys, key: &PrivateKey) -> Result<Self, KeyError> {
        let credential = cell.authority.certify_server(key)?;
        Ok(Self {
            gate: Gate::new(&cell.authority, &credential)?,
            credential,
            links: HashMap::new(),
        })
    }
}

impl Member {
    pub(crate) fn new(
        id: ServerId,
        cell: CellKeys,
        key: PrivateKey,
        roster: Roster,
        wake: Arc<Watched<bool>>,
    ) -> Result<Self, KeyError> {
        let trust = Mutex::new(Trust::new(&cell, &key)?);
        let (database, served, health, removed, trouble, digest) = Default::default();
        Ok(Self {
            id,
            cell,
            database,
            served,
            roster: Mutex::new(roster.into()),
            trust,
            health,
            removed,
            trouble,
            digest,
            wake,
        })
    }

    pub fn database(&self) -> Database {
        self.database.get()
    }

    pub fn wait_for_database(
        &self,
        timeout: Duration,
        will_do: impl FnMut(&Database) -> bool,
    ) -> Option<Database> {
        self.database.wait(timeout, will_do)
    }

    /// Whether clients see this revision, after waiting for that if need be.
    pub fn await_served(&self, revision: u64, timeout: Duration) -> bool {
        self.served.wait(timeout, |&served| served >= revision).is_some()
    }

    /// Gives the server a new version of the database to work toward.
    pub fn publish(&self, database: Database) {
        let mut roster = self.roster.lock();
        if database.revision > roster.revision && !database.servers.values().eq(&roster.servers) {
            let servers = database.servers.values().cloned().collect();
            *roster = Arc::new(Roster { revision: database.revision, servers });
        }
        drop(roster);
        if database.servers.get(&self.id).is_some_and(|own| own.standing == Standing::Removed) {
            self.removed.set(true);
        }
        self.database.set(database);
        self.wake.set(true);
    }

    pub fn is_removed(&self) -> bool {
        self.removed.get()
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.lock().clone()
    }

    /// The newest revision whose servers this one knows.
    pub fn roster_revision(&self) -> u64 {
        self.roster().revision.max(self.database.get().revision)
    }

    pub fn learn(&self, roster: Roster) {
        let known = self.database.get().revision;
        let mut current = self.roster.lock();
        if roster.revision > known.max(current.revision) {
            *current = Arc::new(roster);
            self.wake.set(true);
        }
    }

    /// The server that holds a key, unless none does.
    pub fn recognise(&self, key: Fingerprint) -> Option<Result<ServerId, Refusal>> {
        let roster = self.roster();
        let server = roster.servers.iter().find(|server| server.key == key)?;
        Some(if server.standing == Standing::Removed {
            Err(Refusal::Removed)
        } else {
            Ok(server.id)
        })
    }

    /// The other servers.
    pub fn peers(&self) -> Vec<Server> {
        let is_peer =
            |server: &&Server| server.id != self.id && server.standing != Standing::Removed;
        self.roster().servers.iter().filter(is_peer).cloned().collect()
    }

    pub fn gate(&self) -> Gate {
        self.trust.lock().gate.clone()
    }

    pub fn call<M: Message>(
        &self,
        server: ServerId,
        message: &M,
        timeout: Duration,
    ) -> Result<M::Reply, CallError> {
        self.call_with(server, message, &Bytes::new(), timeout).map(|(reply, _)| reply)
    }

    /// As [`Member::call`], with a payload each way.
    pub(crate) fn call_with<M: Message>(
        &self,
        server: ServerId,
        message: &M,
        payload: &Bytes,
        timeout: Duration,
    ) -> Result<(M::Reply, Bytes), CallError> {
        let result = self.link(server)?.call_with(message, payload, timeout);
        if matches!(result, Err(CallError::Refused(Refusal::Removed))) {
            self.removed.set(true);
            self.wake.set(true);
        }
        result
    }

    /// Calls all the peers that answer, at once.
    pub fn call_peers<M>(
        &self,
        message: &M,
        timeout: Duration,
    ) -> Vec<(ServerId, Result<M::Reply, CallError>)>
    where
        M: Message<Reply: Send> + Sync,
    {
        let peers =
            self.peers().into_iter().map(|peer| peer.id).filter(|&id| !self.health(id).is_silent());
        std::thread::scope(|scope| {
            let calls = Vec::from_iter(
                peers.map(|id| scope.spawn(move || (id, self.call(id, message, timeout)))),
            );
            calls.into_iter().filter_map(|call| call.join().ok()).collect()
        })
    }

    /// Unlike [`Member::call`], a call through it does not notice that this server has been removed.
    pub fn link(&self, id: ServerId) -> Result<Arc<Link>, Refusal> {
        let roster = self.roster();
        let server = roster
            .servers
            .iter()
            .find(|server| server.id == id && server.standing != Standing::Removed);
        let server =
            server.ok_or_else(|| Refusal::Unavailable("that server is not in the cell".into()))?;
        let (mut trust, address) = (self.trust.lock(), &server.endpoints.peer);
        if let Some((_, link)) = trust.links.get(&id).filter(|(known, _)| known == address) {
            return Ok(link.clone());
        }
        let link = Link::remote(address.clone(), &trust.credential, Some(server.key));
        let link = Arc::new(link.map_err(|cause| Refusal::Refused(cause.to_string()))?);
        trust.links.insert(id, (address.clone(), link.clone()));
        Ok(link)
    }

    /// Ends the calls to a server that clients or a failover are waiting for.
    pub(crate) fn give_up_on(&self, id: ServerId) {
        let link = self.trust.lock().links.get(&id).map(|(_, link)| link.clone());
        link.inspect(|link| link.give_up());
    }

    pub(crate) fn forget_peer(&self, id: ServerId) {
        self.trust.lock().links.remove(&id);
        self.health.lock().remove(&id);
    }
}
