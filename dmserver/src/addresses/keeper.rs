//! One spell of holding a service address: from getting its lease to losing it.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nfs4d::Term;
use peer::Blob;

use super::door::Door;
use super::host::Presence;
use super::post::{Estate, Post};
use super::watch::Watch;
use crate::clock::now;

const TICK: Duration = Duration::from_millis(20);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(400);
/// When the network is told, from the start. Packets get lost, Linux answers two stray ones a second
/// on a connection, and a machine whose daemon is stopped answers ARP for up to three seconds.
const ANNOUNCEMENTS_MS: [u64; 8] = [0, 100, 600, 1200, 1800, 2400, 3500, 5000];
/// Packing it takes a while when there are many clients.
const LEGACY_INTERVAL: Duration = Duration::from_millis(250);
const REST_AFTER_FAILURE: Duration = Duration::from_secs(10);

struct Keeper<'a> {
    watch: &'a Watch,
    address: IpAddr,
    term: Term,
    door: Arc<Door>,
    /// The connections of earlier holders, until they have been dealt with.
    inherited: BTreeSet<SocketAddr>,
    /// The versions of the door's peers and of the legacy that the estate has.
    lodged: Option<(u64, u64)>,
    legacy: (Blob, Option<Instant>),
}

impl Watch {
    pub(super) fn start_keeper(self: &Arc<Self>, post: &mut Post) {
        if post.kept_for.is_none()
            && self.node().nfs().is_some()
            && post.claim(now()).is_some_and(|it| it.is_holding)
        {
            let (address, term, door) =
                (post.record().ip(), post.record().current_term(), post.door.clone());
            let keep = move |watch: &Arc<Self>| {
                let (inherited, lodged, legacy) = (BTreeSet::new(), None, (Blob(Vec::new()), None));
                Keeper { watch, address, term, door, inherited, lodged, legacy }.run();
            };
            post.kept_for = self.spawn(keep).then_some(term.number);
        }
    }
}

impl Keeper<'_> {
    fn with_post<T>(&self, work: impl FnOnce(&mut Post) -> T) -> T {
        work(
            self.watch
                .state
                .lock()
                .posts
                .get_mut(&self.address)
                .expect("a post outlives its keeper"),
        )
    }

    fn tell_others(&self) {
        self.watch.announce(&mut self.watch.state.lock());
    }

    fn run(mut self) {
        let address = self.address;
        self.inherit();
        self.door.open(self.term);
        let cidr = self.with_post(|post| post.record().cidr);
        let result = self.watch.node().hosting().raise(cidr, &|| self.door.is_open());
        let result = result.and_then(|presence| self.hold(&presence));
        self.door.shut();
        let will = Blob(self.watch.node().await_nfs().will(self.term).into());
        self.leave_estate(Some(will));
        self.with_post(|post| {
            (post.kept_for, post.is_up) = (None, false);
            match result {
                Ok(()) if post.record().term == self.term.number && post.claim(now()).is_some() => {
                    tracing::warn!("let go of {address}: most of the servers that could take it over do not answer");
                }
                Ok(()) => tracing::info!("let go of {address}"),
                Err(cause) => {
                    tracing::error!("cannot hold {address}: {cause}");
                    (post.obstacle, post.next_check) = (Some(cause), Instant::now() + REST_AFTER_FAILURE);
                }
            }
            post.guard_itself(now());
        });
        self.tell_others();
    }

    fn inherit(&mut self) {
        let nfs = self.watch.node().await_nfs();
        nfs.learn_term(self.term);
        self.inherited.extend(self.door.peers());
        let (estate, last) = self.with_post(|post| (post.estate.clone(), post.record().last_term));
        let Some(Estate { edition, peers, legacy, will }) = estate else { return };
        self.legacy.0 = legacy.clone();
        nfs.inherit(self.term.service, legacy.0.into());
        if let Some(will) = will.filter(|_| last == Some(edition.0)) {
            nfs.execute_will(self.term, will.0.into());
        }
        self.inherited.extend(peers);
    }

    fn hold(&mut self, presence: &Presence) -> Result<(), String> {
        tracing::info!("serving NFS on {}", self.address);
        self.with_post(|post| post.is_up = true);
        self.tell_others();
        let (started, mut renewed) = (Instant::now(), Instant::now());
        let mut announcements = ANNOUNCEMENTS_MS.map(Duration::from_millis).into_iter().peekable();
        while self.door.is_open() {
            if announcements.next_if(|&due| started.elapsed() >= due).is_some() {
                self.announce(presence);
                if announcements.peek().is_none() {
                    (self.inherited, self.lodged) = Default::default();
                }
            }
            // Asked again: a daemon that wakes from a pause must not put back what another now holds.
            if renewed.elapsed() >= RENEWAL_INTERVAL && self.door.is_open() {
                renewed = presence.renew().map(|()| Instant::now())?;
            }
            self.lodge_estate();
            if self.watch.node().await_nfs().is_spent(self.term) {
                self.with_post(|post| {
                    if post.spent.replace(self.term.number) != post.spent {
                        post.next_proposal = Instant::now();
                    }
                });
            }
            self.watch.changed.wait_for(&mut self.watch.state.lock(), TICK);
        }
        self.door.shut();
        Ok(())
    }

    fn announce(&mut self, presence: &Presence) {
        // A slower guardian may have known of more.
        self.inherited
            .extend(self.with_post(|post| post.estate.clone()).into_iter().flat_map(|it| it.peers));
        let back = BTreeSet::from_iter(self.door.peers());
        if let Err(cause) = presence.announce(self.inherited.difference(&back).copied()) {
            tracing::warn!("cannot tell the network that {} is here: {cause}", self.address);
        }
    }

    fn lodge_estate(&mut self) {
        let nfs = self.watch.node().await_nfs();
        let is_due = self.legacy.1.is_none_or(|packed| packed.elapsed() >= LEGACY_INTERVAL);
        let known = self.lodged.map(|(_, legacy)| legacy);
        let versions = (
            self.door.version(),
            known.filter(|_| !is_due).unwrap_or_else(|| nfs.legacy_version()),
        );
        if self.lodged.replace(versions) == Some(versions) {
            return;
        }
        if known != Some(versions.1) {
            self.legacy = (Blob(nfs.legacy(self.term.service).into()), Some(Instant::now()));
        }
        self.leave_estate(None);
        self.tell_others();
    }

    fn leave_estate(&self, will: Option<Blob>) {
        let peers = &BTreeSet::from_iter(self.door.peers()) | &self.inherited;
        self.with_post(|post| {
            let last = post.estate.as_ref().map(|it| it.edition).unwrap_or_default();
            if last.0 > self.term.number {
                // A later holder has been at work while this one was away.
                return post.estate.iter_mut().for_each(|it| it.peers.extend(&peers));
            }
            let edition =
                (self.term.number, fileset::Timestamp::now().as_nanos()).max((last.0, last.1 + 1));
            post.estate = Some(Estate { edition, peers, legacy: self.legacy.0.clone(), will });
        });
    }
}
