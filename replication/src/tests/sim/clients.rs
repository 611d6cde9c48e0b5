//! The threads that serve clients: each asks, runs its request where it is told to, and notes what
//! it saw.

use super::history::Observation;
use super::{Sim, Task};
use crate::tests::object;
use crate::tests::store::{DIRECTORIES, ROOT, Store, Write};
use crate::{Answer, Consistency, Intent, Key, ObjectId, Receipt, ServerId, Ticket, Via};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::tests) enum Work {
    Read(Key),
    Write { keys: Vec<Key>, stable: bool },
    Commit(Key),
    Create { dir: Key, new: Key },
    Move { dir: Key, to: Key },

    Snapshot,
}

pub(super) struct Job {
    pub at: ServerId,
    home: ServerId,
    work: Work,
    begun_ms: u64,
    intent: Intent,
    /// At the server where it is now.
    surveyed: bool,
    seen: Vec<(Key, Vec<Write>)>,
    /// What it found was not what it had asked for.
    again: bool,
}

pub(super) enum Step {
    Ask(Via),
    Run(Ticket),
    Finish(Ticket),
    Reach(Receipt),
}

impl Work {
    fn intent(&self, store: Option<&Store>) -> Intent {
        match *self {
            Self::Read(key) => Intent::Read(vec![key]),
            Self::Write { ref keys, .. } => Intent::Write(keys.clone()),
            Self::Commit(key) => Intent::Commit(key),
            Self::Create { dir, .. } => Intent::Write(vec![dir]),
            Self::Move { dir, to } => {
                let from = store.map_or(ROOT, |store| store.parent(dir));
                Intent::Write(vec![Key::Moves, dir, from, to])
            }

            Self::Snapshot => Intent::Barrier,
        }
    }
}

impl Sim {
    pub(in crate::tests) fn submit(&mut self, at: ServerId, work: Work) -> u64 {
        self.last_id += 1;
        let id = self.last_id;
        let job = Job {
            at,
            home: at,
            intent: work.intent(None),
            work,
            begun_ms: self.now_ms,
            surveyed: false,
            seen: Vec::new(),
            again: false,
        };
        self.jobs.insert(id, job);
        self.schedule_task(0, at, Task::Client(id, Step::Ask(Via::Client)));
        id
    }

    pub(in crate::tests) fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    pub(in crate::tests) fn has_acknowledged(&self, job: u64) -> bool {
        self.history.iter().rev().any(|observation| observation.job == job)
    }

    /// Does one request, and returns how long it took.
    pub(in crate::tests) fn perform(&mut self, at: ServerId, work: Work) -> u64 {
        let (begun_ms, job) = (self.now_ms, self.submit(at, work));
        assert!(self.run_until(20_000, |sim| !sim.jobs.contains_key(&job)), "a request is stuck");
        assert!(self.has_acknowledged(job), "a request was dropped");
        self.now_ms - begun_ms
    }

    pub(super) fn random_work(&mut self) -> Work {
        let dirs: Vec<Key> = (0..=DIRECTORIES).map(object).collect();
        let (dir, other) = (self.random.pick(&dirs[1..]), self.random.pick(&dirs));
        let recent = self.known.iter().rev().take(2).chain(&dirs[1..]);
        let key = self.random.pick(&recent.copied().collect::<Vec<_>>());
        match self.random.below(20) {
            0..7 => Work::Read(key),
            7..11 => Work::Write { keys: vec![key], stable: self.random.chance(50) },
            11 | 12 => Work::Write { keys: vec![key, other], stable: true },
            13 => Work::Commit(key),
            14 => Work::Create { dir, new: object(1000 + self.last_id) },
            15..18 => Work::Move { dir, to: other },
            18 => Work::Write { keys: vec![Key::Locks(ObjectId(1))], stable: true },
            _ => Work::Snapshot,
        }
    }

    pub(super) fn take_step(&mut self, at: ServerId, id: u64, step: Step) {
        let now = self.clock(at);
        let Some(job) = self.jobs.get_mut(&id) else { return };
        let server = &mut self.servers[at.0 as usize];
        let (intent, via) = match step {
            Step::Ask(via) => (job.work.intent(server.host.store()), via),
            Step::Reach(receipt) => (Intent::Reach(receipt), Via::Client),
            Step::Run(ticket) => return self.run(at, id, ticket),
            Step::Finish(ticket) => return server.host.machine.finish(now, ticket),
        };
        job.intent = intent.clone();
        server.tickets.insert(server.host.machine.ask(now, intent, via), id);
    }

    fn run(&mut self, at: ServerId, id: u64, ticket: Ticket) {
        let now = self.clock(at);
        let span_ms = self.jitter() / 4;
        self.schedule_task(span_ms, at, Task::Client(id, Step::Finish(ticket)));
        let (Some(job), host) = (self.jobs.get_mut(&id), &mut self.servers[at.0 as usize].host)
        else {
            return;
        };
        let empty = Store::default();
        let store = host.store().unwrap_or(&empty);
        let mut keys = job.intent.keys().to_vec();
        let born = if let Work::Create { new, .. } = job.work { vec![new] } else { Vec::new() };
        keys.extend(&born);
        keys.sort();
        keys.dedup();
        job.seen = keys.iter().map(|key| (*key, store.history(*key).to_vec())).collect();
        job.again = job.intent != job.work.intent(Some(store));
        let refused = matches!(job.work, Work::Move { dir, to } if store.is_within(to, dir));
        if !job.intent.writes() || job.again || refused {
            return;
        }
        let write = Write { id, stable: !matches!(job.work, Work::Write { stable: false, .. }) };
        let mut change = store.draft(write, &keys);
        change.moved = if let Work::Move { dir, to } = job.work { Some((dir, to)) } else { None };
        change.snapshot = (job.work == Work::Snapshot).then(|| store.digest());
        job.seen.iter_mut().for_each(|(_, history)| history.push(write));
        host.record(now, ticket, change, born);
    }

    pub(super) fn take_answer(&mut self, at: ServerId, ticket: Ticket, answer: Answer) {
        let id = self.server(at).tickets[&ticket];
        if answer != Answer::Execute {
            self.server(at).tickets.remove(&ticket);
        }
        match answer {
            Answer::Execute => {
                self.check_sole_primary(at, id);
                let span_ms = self.jitter() / 4;
                self.schedule_task(span_ms, at, Task::Client(id, Step::Run(ticket)));
            }
            Answer::Forward(to) => self.travel(id, at, to, Step::Ask(Via::Peer)),
            Answer::Retry | Answer::Surveyed => self.ask_again(at, id),
            Answer::Unknown => _ = self.jobs.remove(&id),
            Answer::Done(receipt) => self.take_done(at, id, receipt),
        }
    }

    fn ask_again(&mut self, at: ServerId, id: u64) {
        let via = if self.jobs[&id].home == at { Via::Client } else { Via::Peer };
        self.schedule_task(0, at, Task::Client(id, Step::Ask(via)));
    }

    fn travel(&mut self, id: u64, from: ServerId, to: ServerId, step: Step) {
        if !self.passes(from, to) || self.server(to).off {
            self.jobs.remove(&id);
            return;
        }
        self.jobs.entry(id).and_modify(|job| (job.at, job.surveyed) = (to, false));
        let delay_ms = self.delay_ms(from, to);
        self.schedule_task(delay_ms, to, Task::Client(id, step));
    }

    fn take_done(&mut self, at: ServerId, id: u64, receipt: Receipt) {
        let job = &self.jobs[&id];
        if matches!(job.intent, Intent::Reach(_)) {
            return self.check_own_write_is_here(at, id);
        }
        if job.again {
            return self.ask_again(at, id);
        }
        if let Work::Read(key) | Work::Commit(key) = job.work
            && self.known.contains(&key)
            && job.seen[0].1.is_empty()
            && self.view.consistency == Consistency::Synchronized
            && !job.surveyed
        {
            return self.survey(at, id);
        }
        self.acknowledge(at, id, receipt);
    }

    /// A handle that the store does not know may be of an object that was just born elsewhere.
    fn survey(&mut self, at: ServerId, id: u64) {
        self.jobs.entry(id).and_modify(|job| job.surveyed = true);
        let now = self.clock(at);
        let server = self.server(at);
        server.tickets.insert(server.host.machine.ask(now, Intent::Survey, Via::Client), id);
    }

    fn acknowledge(&mut self, at: ServerId, id: u64, receipt: Receipt) {
        let job = &self.jobs[&id];
        let observe = |(key, seen): &(Key, Vec<Write>)| Observation {
            job: id,
            key: *key,
            seen: seen.clone(),
            begun_ms: job.begun_ms,
            ended_ms: self.now_ms,
            epoch: receipt.epoch,
            commits: matches!(job.work, Work::Commit(_)),
            reads_at: matches!(job.work, Work::Read(_))
                .then(|| (at, self.servers[at.0 as usize].setbacks)),
        };
        self.history.extend(job.seen.iter().map(observe));
        if let Work::Create { new, .. } = job.work {
            self.known.push(new);
        }
        if job.home != at && matches!(job.work, Work::Create { .. }) {
            self.travel(id, at, job.home, Step::Reach(receipt));
        } else {
            self.jobs.remove(&id);
        }
    }

    fn check_own_write_is_here(&mut self, at: ServerId, id: u64) {
        let Some(Job { work: Work::Create { new, .. }, .. }) = self.jobs.remove(&id) else {
            return;
        };
        let store = self.server(at).host.store();
        assert!(store.is_some_and(|it| !it.history(new).is_empty()), "a receipt was not reached");
    }

    fn check_sole_primary(&self, at: ServerId, id: u64) {
        let intent = &self.jobs[&id].intent;
        let rivals = self.servers.iter().filter(|server| server.host.id != at && !server.off);
        for rival in rivals.map(|server| &server.host).filter(|_| intent.writes()) {
            let shared = intent.keys().iter().any(|key| rival.machine.is_primary(*key));
            assert!(!shared || !rival.machine.is_serving(self.clock(rival.id)), "two primaries");
        }
    }
}
