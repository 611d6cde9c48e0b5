//! Which peers are alive. Each server asks the others itself, so this needs no leader.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use celldb::{Server, ServerId};
use nfs4_proto::{NFS_PROGRAM, NFS_VERSION, PROC_NULL};
use onc_rpc::{Client, Procedure};
use peer::Address;
use xdr_codec::Encoder;

use crate::Member;
use crate::messages::Ping;

const INTERVAL: Duration = Duration::from_millis(500);
/// In a large cell, so that a server sends at most 50 pings a second.
const INTERVAL_PER_PEER: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_secs(2);

/// A peer as this server last saw it. One that has not been asked yet is taken to be well.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// Since when, and why, it has not answered its peers.
    pub silent: Option<(Instant, String)>,
    /// It does not answer NFS either.
    pub is_down: bool,
    /// The revision of the database that it serves.
    pub revision: u64,
    pub requests_per_second: u64,
    answered: Option<Instant>,
    /// When the ping was sent that gave `revision`.
    revision_asked: Option<Instant>,
}

impl Health {
    pub fn is_silent(&self) -> bool {
        self.silent.is_some()
    }
}

impl Member {
    pub fn health(&self, server: ServerId) -> Health {
        self.health.lock().get(&server).cloned().unwrap_or_default()
    }

    /// Whether a peer that answers serves a later revision of the database than this one.
    pub(crate) fn is_behind(&self, revision: u64) -> bool {
        let is_ahead = |health: Health| !health.is_silent() && health.revision > revision;
        self.peers().iter().any(|peer| is_ahead(self.health(peer.id)))
    }

    /// Whether the cell may have filesets or snapshots that this server does not serve. After a start
    /// or a pause that is so until it has heard from most of the servers that are not silent.
    pub(crate) fn may_be_behind(&self) -> bool {
        let peers = self.peers();
        let is_fresh = |health: &&Health| {
            health.revision_asked.is_some_and(|at| at.elapsed() < 2 * interval(peers.len()))
        };
        let alive =
            Vec::from_iter(peers.iter().map(|it| self.health(it.id)).filter(|it| !it.is_silent()));
        2 * alive.iter().filter(is_fresh).count() < alive.len() || self.is_behind(self.served.get())
    }

    /// Asks a peer now, where the last half second matters.
    pub fn check_health(&self, peer: &Server) -> Health {
        let (before, asked) = (self.health(peer.id), Instant::now());
        let reply = self.call(peer.id, &Ping { roster_revision: self.roster_revision() }, TIMEOUT);

        let health = match reply {
            Ok(pong) => {
                pong.roster.into_iter().for_each(|roster| self.learn(roster));
                let (revision, requests_per_second) = (pong.revision, pong.requests_per_second);
                Health {
                    silent: None,
                    is_down: false,
                    revision,
                    requests_per_second,
                    answered: Some(Instant::now()),
                    revision_asked: Some(asked),
                }
            }
            Err(cause) => {
                let since = before.silent.as_ref().map_or_else(Instant::now, |&(since, _)| since);
                Health {
                    silent: Some((since, cause.to_string())),
                    // A server that is cut off from its peers may still be serving its clients.
                    is_down: !answers_nfs(&peer.endpoints.nfs()),
                    ..before.clone()
                }
            }
        };
        self.update_health(peer.id, asked, |known| *known = health.clone());
        health
    }

    /// For a call that is made more often than a ping, and so knows sooner. `None` if it was answered.
    pub(crate) fn note_silence(&self, peer: ServerId, asked: Instant, cause: Option<String>) {
        self.update_health(peer, asked, |known| match cause {
            Some(cause) => _ = known.silent.get_or_insert((Instant::now(), cause)),
            None => {
                (known.silent, known.is_down, known.answered) = (None, false, Some(Instant::now()))
            }
        });
    }

    fn update_health(&self, peer: ServerId, asked: Instant, change: impl FnOnce(&mut Health)) {
        let mut all = self.health.lock();
        let Some(known) = all.get_mut(&peer) else { return };
        let (was_silent, mut new) = (known.is_silent(), known.clone());
        change(&mut new);
        // A call can fail long after a later one has been answered.
        if new.is_silent()
            && !was_silent
            && known.answered.is_some_and(|at| at > asked && at.elapsed() < INTERVAL)
        {
            return;
        }
        *known = new;
        let silent = known.silent.clone();
        drop(all);
        let name = || self.database().server_name(peer);
        match silent {
            Some((_, cause)) if !was_silent => {
                tracing::warn!("server {} does not answer: {cause}", name());
                self.give_up_on(peer);
            }
            None if was_silent => tracing::info!("server {} answers again", name()),
            _ => {}
        }
    }
}

/// Gives each peer that has none a thread that watches it.
pub(crate) fn watch_peers(member: &Arc<Member>) {
    for id in member.peers().into_iter().map(|peer| peer.id) {
        if let Entry::Vacant(entry) = member.health.lock().entry(id) {
            let member = member.clone();
            if thread::Builder::new().name("ping".into()).spawn(move || watch(&member, id)).is_ok()
            {
                entry.insert(Health::default());
            }
        }
    }
}

fn watch(member: &Member, id: ServerId) {
    while !member.is_removed() {
        let peers = member.peers();
        let Some(peer) = peers.iter().find(|peer| peer.id == id) else { break };
        member.check_health(peer);
        thread::sleep(interval(peers.len()));
    }
    member.forget_peer(id);
}

fn interval(peers: usize) -> Duration {
    INTERVAL.max(INTERVAL_PER_PEER * peers as u32)
}

pub fn answers_nfs(address: &Address) -> bool {
    let null = Procedure { program: NFS_PROGRAM, version: NFS_VERSION, number: PROC_NULL };
    address
        .connect(TIMEOUT / 2)
        .is_ok_and(|stream| Client::new(stream).call(null, Encoder::new()).is_ok())
}
