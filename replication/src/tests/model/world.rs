//! Three servers and the cell. Time moves only when an event says so.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::tests::host::Host;
use crate::tests::store::{Change, Store, Write};
use crate::tests::{A, B, C, Flaw, object};
use crate::{Answer, Config, Consistency, Effect, Intent, Key, Message, Proposal};
use crate::{ServerId, Ticket, Time, Via, View};

pub(super) const X: Key = object(1);
pub(super) const Y: Key = object(2);
const ALL: [ServerId; 3] = [A, B, C];

/// One lapse ends every lease and makes every role idle. Three make a server silent.
const LAPSE_MS: u64 = 25;
const HEALING_LAPSES_MAX: usize = 20;

fn config() -> Config {
    Config {
        beat_ms: 10,
        retry_ms: 10,
        lease_ms: 20,
        idle_ms: LAPSE_MS,
        linger_ms: LAPSE_MS,
        silence_ms: 60,
        forwards_max: 1,
        // A location that misses two entries needs a copy by delta.
        tail_bytes: 500,
        ..Config::default()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Event {
    Write(ServerId, &'static [Key]),
    Read(ServerId, Key),
    /// These lose power, and start again from what they had synced.
    Crash(&'static [ServerId]),
    /// Cuts a server off from the others and from the cell.
    Isolate(ServerId),
    /// The others have the cell drop a server, rightly or not.
    Oust(ServerId),
    Operate(Proposal),
    /// Holds up the next message on a link, so that others cross and overtake it.
    Hold(ServerId, ServerId),
    Lapse,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    Learn(ServerId),
    Deliver(ServerId, ServerId),
    Sync(ServerId),
    Copy(ServerId),
    DeliverHeld,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Job {
    intent: Intent,
    write: Write,
    /// What had been acknowledged when it began.
    owed: BTreeSet<(Key, u64)>,
    stale: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct World {
    pub acknowledged: BTreeSet<(Key, u64)>,
    pub read_stale: bool,
    now: Time,
    view: View,
    hosts: [Host; 3],
    isolated: Option<ServerId>,
    held: Option<(ServerId, ServerId, Message<Change>)>,
    jobs: BTreeMap<(ServerId, Ticket), Job>,
    jobs_begun: u64,
}

fn has(store: &Store, (key, id): (Key, u64)) -> bool {
    store.history(key).iter().any(|write| write.id == id)
}

impl World {
    pub(super) fn new(view: View, flaw: Option<Flaw>) -> Self {
        let mut world = Self {
            acknowledged: BTreeSet::new(),
            read_stale: false,
            now: Time(0),
            hosts: ALL.map(|id| Host::new(id, config(), &view, flaw)),
            view,
            isolated: None,
            held: None,
            jobs: BTreeMap::new(),
            jobs_begun: 0,
        };
        world.carry_out_effects();
        world
    }

    fn host(&self, id: ServerId) -> &Host {
        &self.hosts[id.0 as usize]
    }

    fn host_mut(&mut self, id: ServerId) -> &mut Host {
        &mut self.hosts[id.0 as usize]
    }

    fn linked(&self, from: ServerId, to: ServerId) -> bool {
        self.isolated != Some(from) && self.isolated != Some(to)
    }

    pub(super) fn steps(&self) -> impl Iterator<Item = Step> {
        let links = ALL.into_iter().flat_map(|from| ALL.map(|to| Step::Deliver(from, to)));
        let all = ALL.map(Step::Learn).into_iter().chain(links).chain(ALL.map(Step::Sync));
        all.chain(ALL.map(Step::Copy)).chain([Step::DeliverHeld]).filter(|step| self.allows(*step))
    }

    fn allows(&self, step: Step) -> bool {
        match step {
            Step::Learn(at) => self.linked(at, at) && *self.host(at).machine.view() != self.view,
            Step::Deliver(from, to) => {
                self.linked(from, to) && self.host(from).machine.has_message(self.now, to)
            }
            Step::Sync(at) => self.host(at).syncing.is_some(),
            Step::Copy(at) => self.host(at).copying.is_some_and(|donor| self.linked(donor, at)),
            Step::DeliverHeld => self.held.is_some(),
        }
    }

    pub(super) fn take(&mut self, step: Step) {
        let now = self.now;
        match step {
            Step::Learn(at) => self.hosts[at.0 as usize].machine.learn(now, self.view.clone()),
            Step::Deliver(from, to) => {
                let message = self.host_mut(from).machine.next_message(now, to).expect("a message");
                _ = self.host_mut(to).machine.receive(now, from, message);
            }
            Step::Sync(at) => self.host_mut(at).end_sync(now),
            Step::Copy(at) => {
                let snapshot = self.host(at).copying.and_then(|it| self.host(it).memory.clone());
                self.host_mut(at).end_copy(now, snapshot);
            }
            Step::DeliverHeld => {
                let (from, to, message) = self.held.take().expect("a held message");
                _ = self.host_mut(to).machine.receive(now, from, message);
            }
        }
        self.carry_out_effects();
    }

    pub(super) fn rest(&mut self) {
        while let Some(step) = { self.steps().next() } {
            self.take(step);
        }
    }

    pub(super) fn undergo(&mut self, event: &Event) {
        let now = self.now;
        match *event {
            Event::Write(at, keys) => self.begin(at, Intent::Write(keys.to_vec())),
            Event::Read(at, key) => self.begin(at, Intent::Read(vec![key])),
            Event::Crash(servers) => {
                servers.iter().for_each(|at| self.host_mut(*at).lose_power(now, 0));
                self.jobs.retain(|(at, _), _| !servers.contains(at));
            }
            Event::Isolate(at) => self.isolated = Some(at),
            Event::Oust(at) => {
                let members = self.view.members.iter().copied().filter(|it| *it != at).collect();
                self.decide(&Proposal::Reform { epoch: self.view.epoch, members, witnessed: true });
            }
            Event::Operate(ref proposal) => self.decide(proposal),
            Event::Hold(from, to) => {
                let message = self.host_mut(from).machine.next_message(now, to);
                self.held = message.map(|message| (from, to, message));
            }
            Event::Lapse => {
                self.now = now.plus(LAPSE_MS);
                self.hosts.iter_mut().for_each(|host| host.machine.tick(self.now));
            }
        }
        self.carry_out_effects();
    }

    fn decide(&mut self, proposal: &Proposal) {
        if let Ok(view) = self.view.decide(proposal) {
            self.view = view;
        }
    }

    fn begin(&mut self, at: ServerId, intent: Intent) {
        self.jobs_begun += 1;
        let write = Write { id: self.jobs_begun, stable: true };
        let exact = !intent.writes() && self.view.consistency == Consistency::Synchronized;
        let owed = self.acknowledged.iter().filter(|it| exact && intent.keys().contains(&it.0));
        let job = Job { owed: owed.copied().collect(), intent, write, stale: false };
        self.ask(at, job, Via::Client);
    }

    fn ask(&mut self, at: ServerId, job: Job, via: Via) {
        let ticket = self.hosts[at.0 as usize].machine.ask(self.now, job.intent.clone(), via);
        self.jobs.insert((at, ticket), job);
    }

    /// Requests run only on a store that has all that was logged, as they do under a writer's lock.
    fn carry_out_effects(&mut self) {
        let mut answers = VecDeque::new();
        loop {
            match self.hosts.iter_mut().find_map(|host| Some((host.id, host.next_effect()?))) {
                Some((at, Effect::Answer(ticket, answer))) => {
                    answers.push_back((at, ticket, answer))
                }
                Some((at, Effect::Propose(proposal))) if self.linked(at, at) => {
                    self.decide(&proposal)
                }
                Some(_) => {}
                None => {
                    let Some((at, ticket, answer)) = answers.pop_front() else { return };
                    self.take_answer(at, ticket, answer);
                }
            }
        }
    }

    fn take_answer(&mut self, at: ServerId, ticket: Ticket, answer: Answer) {
        let job = self.jobs.remove(&(at, ticket)).expect("an answer is to a request");
        match answer {
            Answer::Execute => self.execute(at, ticket, job),
            Answer::Forward(to) if self.linked(at, to) => self.ask(to, job, Via::Peer),
            Answer::Retry => self.ask(at, job, Via::Client),
            Answer::Done(_) if job.intent.writes() => {
                self.acknowledged.extend(job.intent.keys().iter().map(|key| (*key, job.write.id)));
            }
            Answer::Done(_) => self.read_stale |= job.stale,
            Answer::Forward(_) | Answer::Unknown | Answer::Surveyed => {}
        }
    }

    fn execute(&mut self, at: ServerId, ticket: Ticket, mut job: Job) {
        let host = &mut self.hosts[at.0 as usize];
        let store = host.store().expect("requests run only on a whole copy");
        job.stale = !job.owed.iter().all(|write| has(store, *write));
        if job.intent.writes() {
            host.record(self.now, ticket, store.draft(job.write, job.intent.keys()), Vec::new());
        }
        host.machine.finish(self.now, ticket);
        self.jobs.insert((at, ticket), job);
    }

    /// Neither two in one epoch, nor two that hold leases.
    pub(super) fn has_one_primary_at_most(&self) -> bool {
        let clash = |(one, other): (ServerId, ServerId)| {
            let (one, other) = (&self.host(one).machine, &self.host(other).machine);
            let rivals = one.view().epoch == other.view().epoch
                || one.is_serving(self.now) && other.is_serving(self.now);
            rivals && [X, Y].into_iter().any(|key| one.is_primary(key) && other.is_primary(key))
        };
        ![(A, B), (A, C), (B, C)].into_iter().any(clash)
    }

    /// Whichever holders the cell may next accept, one of them has each such update on disk.
    pub(super) fn keeps_acknowledged(&self) -> bool {
        self.acknowledged.iter().all(|write| {
            let lacks = |holder: &&ServerId| {
                !self.host(**holder).disk.as_ref().is_some_and(|disk| has(&disk.store, *write))
            };
            self.view.holders.iter().filter(lacks).count() < self.view.holders_needed
        })
    }

    pub(super) fn is_undamaged(&self) -> bool {
        self.hosts.iter().all(|host| host.damage.is_none())
    }

    /// Whether, with links mended and time passing, the machines alone bring all back together.
    pub(super) fn heals(mut self) -> bool {
        self.isolated = None;
        let healed = (0..HEALING_LAPSES_MAX).any(|_| {
            self.rest();
            self.has_converged() || {
                self.undergo(&Event::Lapse);
                false
            }
        });
        healed && self.is_undamaged() && self.keeps_acknowledged() && !self.read_stale
    }

    fn has_converged(&self) -> bool {
        let hosts = || self.view.locations.iter().map(|id| self.host(*id));
        let first = hosts().next().and_then(Host::store);
        hosts().all(|host| host.machine.is_serving(self.now) && host.store() == first)
            && first.is_some_and(|store| self.acknowledged.iter().all(|it| has(store, *it)))
            && self.jobs.keys().all(|(at, _)| !self.view.locations.contains(at))
    }
}
