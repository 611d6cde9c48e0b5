//! The service addresses of one cell on this server: follows the database, and keeps their time.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Once};
use std::thread;
use std::time::{Duration, Instant};

use celldb::{Database, ServerId};
use nfs4d::Term;
use parking_lot::{Condvar, Mutex};

use super::lease::SILENCE_MS;
use super::post::Post;
use crate::clock::now;
use crate::messages::AddressReport;
use crate::panics::exit_for_restart;
use crate::reporter::Running;
use crate::{Member, Node, Reporter};

const TICK: Duration = Duration::from_millis(25);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Watch {
    pub(super) member: Arc<Member>,
    running: Running,
    pub(super) state: Mutex<State>,
    /// Tells keepers, and whoever waits for one, that a post has changed.
    pub(super) changed: Condvar,
    /// Tells the pulses that [`State::news`] has grown.
    pub(super) has_news: Condvar,
    /// The server is stopping, and takes no address.
    pub(super) is_leaving: AtomicBool,
    started: Once,
}

#[derive(Default)]
pub(super) struct State {
    pub posts: BTreeMap<IpAddr, Post>,
    /// Counts what the others should hear before the next regular pulse.
    pub news: u64,
    /// The peers that have a thread.
    pub pulsing: BTreeSet<ServerId>,
}

impl Watch {
    pub(crate) fn new(member: Arc<Member>, running: Running) -> Arc<Self> {
        let (state, changed, has_news, is_leaving) = Default::default();
        Arc::new(Self {
            member,
            running,
            state,
            changed,
            has_news,
            is_leaving,
            started: Once::new(),
        })
    }

    pub(super) fn node(&self) -> &Node {
        &self.running.wait().0
    }

    pub(super) fn reporter(&self) -> &dyn Reporter {
        &*self.running.wait().1
    }

    /// A cell without addresses costs no thread. The doors are there when it returns.
    pub(crate) fn start_if_needed(self: &Arc<Self>) {
        let database = self.member.database();
        if !database.addresses.is_empty() {
            self.started.call_once(|| {
                self.learn(&database);
                if !(self.spawn(Self::keep_time) && self.spawn(|watch| watch.follow_terms())) {
                    exit_for_restart("it cannot start the threads of its service addresses");
                }
            });
        }
    }

    pub(super) fn spawn(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) -> bool {
        let watch = self.clone();
        let spawned = thread::Builder::new().name("addresses".into()).spawn(move || work(&watch));
        spawned.inspect_err(|cause| tracing::error!("cannot start a thread: {cause}")).is_ok()
    }

    pub(super) fn announce(&self, state: &mut State) {
        state.news += 1;
        self.has_news.notify_all();
        self.changed.notify_all();
    }

    fn keep_time(self: &Arc<Self>) {
        let (mut database, mut last) = (Database::default(), now());
        loop {
            let newer = self.member.wait_for_database(TICK, |it| it.revision != database.revision);
            let newer = if self.member.is_removed() { Some(Database::default()) } else { newer };
            database = newer.inspect(|newer| self.learn(newer)).unwrap_or(database);
            self.look_for_obstacles();
            let unfitness = self.node().why_unfit(&self.member);
            let (mut state, now) = (self.state.lock(), now());
            let has_paused = now.0 > std::mem::replace(&mut last, now).0 + SILENCE_MS / 2;
            for post in state.posts.values_mut() {
                if has_paused {
                    post.lease.wake(now);
                }
                self.consider_yielding(post, unfitness.as_ref(), &database);
                post.guard_itself(now);
                post.door.tidy();
                self.start_keeper(post);
                self.consider_succession(post, &database);
            }
            for (address, _) in
                state.posts.extract_if(.., |_, it| it.is_removed && it.kept_for.is_none())
            {
                self.node().hosting().stop_listening(address);
                self.node().doors.remove(address);
            }
            self.start_pulses(&mut state);
            if self.member.is_removed() && state.posts.is_empty() {
                return;
            }
        }
    }

    fn learn(&self, database: &Database) {
        let (mut state, now) = (self.state.lock(), now());
        let mut has_changed = false;
        for record in database.addresses.values() {
            let new = || {
                Post::new(self.member.id, record.clone(), self.node().doors.add(record.ip()), now)
            };
            let post = state.posts.entry(record.ip()).or_insert_with(new);
            has_changed |= post.record() != record;
            post.lease.learn(record.clone(), now);
        }
        for (address, post) in &mut state.posts {
            post.is_removed = !database.addresses.contains_key(address);
            has_changed |= post.is_removed;
            post.follow_lease();
        }
        if has_changed {
            self.announce(&mut state);
        }
    }

    fn look_for_obstacles(&self) {
        let is_due = |post: &&Post| post.next_check <= Instant::now();
        let due = Vec::from_iter(
            self.state.lock().posts.values().filter(is_due).map(|it| it.record().ip()),
        );
        for address in due {
            let obstacle = self.node().hosting().check(address).err();
            if let Some(post) =
                self.state.lock().posts.get_mut(&address).filter(|it| is_due(&&**it))
            {
                if post.record().holder == self.member.id && obstacle != post.obstacle {
                    obstacle
                        .iter()
                        .for_each(|cause| tracing::error!("cannot hold {address}: {cause}"));
                }
                (post.obstacle, post.next_check) = (obstacle, Instant::now() + CHECK_INTERVAL);
            }
        }
    }

    /// On a thread of its own, since the NFS server may wait for a disk.
    fn follow_terms(&self) {
        let (nfs, mut known) = (self.node().await_nfs(), Database::default());
        while !self.member.is_removed() {
            let newer =
                self.member.wait_for_database(FOLLOW_INTERVAL, |it| it.revision != known.revision);
            if let Some(database) = newer {
                for gone in
                    known.addresses.values().filter(|it| !database.addresses.contains_key(&it.ip()))
                {
                    nfs.learn_term(Term { service: gone.id, number: gone.term + 1 });
                }
                database.addresses.values().for_each(|it| nfs.learn_term(it.current_term()));
                known = database;
            }
            nfs.follow_filesets();
        }
    }

    pub(crate) fn reports(&self) -> Vec<AddressReport> {
        let report = |(&address, post): (&IpAddr, &Post)| AddressReport {
            address,
            is_serving: post.is_up && post.door.is_open(),
            obstacle: post.why_unable().cloned(),
        };
        self.state.lock().posts.iter().map(report).collect()
    }

    /// Whether this server answers at the address, after waiting for that if need be.
    pub(crate) fn await_serving(&self, address: IpAddr, timeout: Duration) -> Result<bool, String> {
        let mut state = self.state.lock();
        let is_up = |state: &State| {
            state.posts.get(&address).is_some_and(|it| it.is_up && it.door.is_open())
        };
        self.changed.wait_while_for(&mut state, |state| !is_up(state), timeout);
        state.posts.get(&address).and_then(|it| it.obstacle.clone()).map_or(Ok(is_up(&state)), Err)
    }

    /// Returns when no address is up here, or at the deadline.
    pub(crate) fn stop(&self, deadline: Instant) {
        self.is_leaving.store(true, SeqCst);
        let mut state = self.state.lock();
        for post in state.posts.values_mut() {
            (post.obstacle, post.next_check) =
                (Some("it is stopping".into()), deadline + Duration::from_secs(3600));
            post.follow_lease();
        }
        self.announce(&mut state);
        let is_busy = |state: &mut State| state.posts.values().any(|it| it.kept_for.is_some());
        self.changed.wait_while_until(&mut state, is_busy, deadline);
    }
}
