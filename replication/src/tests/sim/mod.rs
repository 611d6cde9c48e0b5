//! Servers, links, disks, clients and the cell, in virtual time. One seed decides everything.

mod clients;
mod faults;
mod history;
mod random;
mod seeds;

use std::collections::BTreeMap;

pub(super) use self::clients::Work;
use self::clients::{Job, Step};
use self::history::Observation;
use self::random::Random;
use super::Flaw;
use super::host::{Host, Image, SavedDisk};
use super::store::Change;
use crate::{Config, Effect, Epoch, Key, Message, Proposal, ServerId, Ticket, Time, View};

const TICK_MS: u64 = 50;

pub(super) struct Sim {
    pub now_ms: u64,
    pub view: View,
    pub servers: Vec<Server>,
    /// All messages sent, and those of them that carried entries.
    pub messages: u64,
    pub messages_with_entries: u64,
    pub copies: u64,
    pub history: Vec<Observation>,
    config: Config,
    random: Random,
    events: BTreeMap<(u64, u64), (ServerId, Event)>,
    last_id: u64,
    loss_percent: u64,
    /// The most by which a message, a sync or a step of a request is late.
    jitter_ms: u64,
    jobs: BTreeMap<u64, Job>,
    /// The objects that clients may have handles for.
    known: Vec<Key>,
    /// The epoch in which a disk last came back empty or older.
    lost_disk: Option<Epoch>,
}

pub(super) struct Server {
    pub host: Host,
    /// One way, to each server.
    pub delays_ms: Vec<u64>,
    pub cut_until_ms: Vec<u64>,
    pub sync_ms: u64,
    /// It is off or paused until then.
    pub still_until_ms: u64,
    off: bool,
    /// Counts losses of power, and then also copies: the times at which its store may go back.
    life: u64,
    setbacks: u64,
    fast_percent: u64,
    booted_ms: u64,
    tickets: BTreeMap<Ticket, u64>,
    saved_disk: Option<SavedDisk>,
}

enum Event {
    Tick,
    Boot,
    Arrive(ServerId, Box<Message<Change>>),
    Learn(View),
    Decide(Proposal),
    /// Is void unless the server is still in this life.
    InLife(u64, Task),
}

enum Task {
    Synced,
    Copied(Option<Image>),

    Client(u64, Step),
}

impl Sim {
    /// All is well, with 1 ms between servers.
    pub(super) fn new(
        seed: u64,
        count: u64,
        config: Config,
        view: View,
        flaw: Option<Flaw>,
    ) -> Self {
        let server = |id| Server {
            host: Host::new(ServerId(id), config, &view, flaw),
            delays_ms: vec![1; count as usize],
            cut_until_ms: vec![0; count as usize],
            sync_ms: 1,
            still_until_ms: 0,
            off: false,
            life: 0,
            setbacks: 0,
            fast_percent: 0,
            booted_ms: 0,
            tickets: BTreeMap::new(),
            saved_disk: None,
        };
        let mut sim = Self {
            now_ms: 0,
            servers: (0..count).map(server).collect(),
            view,
            messages: 0,
            messages_with_entries: 0,
            copies: 0,
            history: Vec::new(),
            config,
            random: Random(seed),
            events: BTreeMap::new(),
            last_id: 0,
            loss_percent: 0,
            jitter_ms: 0,
            jobs: BTreeMap::new(),
            known: Vec::new(),
            lost_disk: None,
        };
        (0..count).for_each(|id| sim.schedule(id, ServerId(id), Event::Tick));
        sim
    }

    pub(super) fn server(&mut self, id: ServerId) -> &mut Server {
        &mut self.servers[id.0 as usize]
    }

    pub(super) fn clock(&self, id: ServerId) -> Time {
        let server = &self.servers[id.0 as usize];
        Time(self.now_ms.saturating_sub(server.booted_ms) * (100 + server.fast_percent) / 100)
    }

    pub(super) fn run_for(&mut self, span_ms: u64) {
        self.run_until(span_ms, |_| false);
    }

    /// Returns whether `reached` came true in time.
    pub(super) fn run_until(&mut self, span_ms: u64, reached: impl Fn(&Self) -> bool) -> bool {
        let end_ms = self.now_ms + span_ms;
        while !reached(self) {
            let Some(next) = self.events.first_entry().filter(|it| it.key().0 <= end_ms) else {
                self.now_ms = end_ms;
                return false;
            };
            self.now_ms = next.key().0;
            let (at, event) = next.remove();
            self.happen(at, event);
        }
        true
    }

    /// Whether every location is a serving member, with the same store in memory and on disk.
    pub(super) fn is_settled(&self) -> bool {
        let host = |id: &ServerId| &self.servers[id.0 as usize].host;
        let first = self.view.locations.first().map(host).and_then(Host::store);
        let settled = |id: &ServerId| {
            let Host { machine, disk, .. } = host(id);
            *machine.view() == self.view
                && machine.is_serving(self.clock(*id))
                && host(id).store() == first
                && disk.as_ref().map(|image| &image.store) == first
        };
        self.view.members == self.view.locations && self.view.locations.iter().all(settled)
    }

    /// Puts a proposal to the cell, and returns whether it was accepted.
    pub(super) fn decide(&mut self, proposal: &Proposal) -> bool {
        let Ok(view) = self.view.decide(proposal) else { return false };
        for id in 0..self.servers.len() as u64 {
            let late_ms = 1 + self.jitter() * if self.random.chance(10) { 30 } else { 1 };
            self.schedule(late_ms, ServerId(id), Event::Learn(view.clone()));
        }
        self.view = view;
        true
    }

    fn schedule(&mut self, in_ms: u64, at: ServerId, event: Event) {
        self.last_id += 1;
        self.events.insert((self.now_ms + in_ms, self.last_id), (at, event));
    }

    fn schedule_task(&mut self, in_ms: u64, at: ServerId, task: Task) {
        let life = self.server(at).life;
        self.schedule(in_ms, at, Event::InLife(life, task));
    }

    fn jitter(&mut self) -> u64 {
        self.random.below(self.jitter_ms + 1)
    }

    fn happen(&mut self, at: ServerId, event: Event) {
        let (now, now_ms) = (self.clock(at), self.now_ms);
        let server = self.server(at);
        let still_ms = server.still_until_ms.saturating_sub(now_ms);
        match event {
            Event::Decide(proposal) => _ = self.decide(&proposal),
            Event::Arrive(..) if server.off => {}
            _ if still_ms > 0 => self.schedule(still_ms, at, event),
            Event::Boot => self.boot(at),
            _ if server.off => self.schedule(1, at, event),
            Event::Tick => {
                server.host.machine.tick(now);
                self.schedule(TICK_MS, at, Event::Tick);
            }
            Event::Arrive(from, message) => {
                let result = server.host.machine.receive(now, from, *message);
                assert!(matches!(result, Ok(()) | Err(crate::BadMessage::Stranger(_))));
            }
            Event::Learn(view) => self.learn(at, view),
            Event::InLife(life, task) if life == server.life => self.do_task(at, task),
            Event::InLife(..) => {}
        }
        if still_ms == 0 && !self.server(at).off {
            self.carry_out_effects(at);
            self.send_messages(at);
        }
    }

    fn learn(&mut self, at: ServerId, view: View) {
        let now = self.clock(at);
        let host = &mut self.server(at).host;
        host.machine.learn(now, view);
        // An unplaced copy is deleted at once, so the cell's rule must not have counted on it.
        if !host.machine.view().locations.contains(&at) && host.memory.is_some() {
            self.carry_out_effects(at);
            self.server(at).host.erase();
            self.cut_power(at, 1);
        }
    }

    fn do_task(&mut self, at: ServerId, task: Task) {
        let now = self.clock(at);
        let host = &mut self.server(at).host;
        match task {
            Task::Synced => host.end_sync(now),
            Task::Copied(snapshot) => host.end_copy(now, snapshot),

            Task::Client(job, step) => self.take_step(at, job, step),
        }
    }

    fn carry_out_effects(&mut self, at: ServerId) {
        while let Some(effect) = self.server(at).host.next_effect() {
            match effect {
                Effect::Answer(ticket, answer) => self.take_answer(at, ticket, answer),
                Effect::Sync(_) => {
                    let span_ms = self.server(at).sync_ms + self.jitter();
                    self.schedule_task(span_ms, at, Task::Synced);
                }
                Effect::Propose(proposal) => {
                    let span_ms = 2 + self.jitter();
                    self.schedule(span_ms, at, Event::Decide(proposal));
                }
                Effect::Copy(donor) => self.begin_copy(at, donor),
                Effect::Apply(_) | Effect::Log(_) | Effect::Trim(_) => {}
            }
        }
        let host = &self.servers[at.0 as usize].host;
        assert_eq!(host.damage, None, "at {at:?}");
        // For each stream a tail and a window, and one more window for the inbox. Requests that were
        // admitted before a window filled go beyond it, which the same again allows for.
        let Config { tail_bytes, window_bytes, .. } = self.config;
        let limit_bytes =
            self.servers.len() as u64 * (tail_bytes + window_bytes) + 2 * window_bytes;
        assert!(host.machine.held_bytes() <= limit_bytes, "{at:?} holds too much");
    }

    fn begin_copy(&mut self, at: ServerId, donor: ServerId) {
        self.copies += 1;
        self.server(at).setbacks += 1;
        let reachable = self.passes(donor, at) && !self.server(donor).off;
        let snapshot = self.server(donor).host.memory.clone().filter(|_| reachable);
        let span_ms = 10 + 10 * self.jitter();
        self.schedule_task(span_ms, at, Task::Copied(snapshot));
    }

    fn send_messages(&mut self, from: ServerId) {
        let now = self.clock(from);
        for to in (0..self.servers.len() as u64).map(ServerId) {
            while let Some(message) = self.server(from).host.machine.next_message(now, to) {
                self.messages += 1;
                self.messages_with_entries += u64::from(!message.entries.is_empty());
                if self.random.chance(self.loss_percent) {
                    // As many come twice, the second time very late, as are lost.
                    let late_ms = self.random.below(3000);
                    self.schedule(late_ms, to, Event::Arrive(from, Box::new(message.clone())));
                }
                if self.passes(from, to) {
                    let delay_ms = self.delay_ms(from, to);
                    self.schedule(delay_ms, to, Event::Arrive(from, Box::new(message)));
                }
            }
        }
    }

    fn passes(&mut self, from: ServerId, to: ServerId) -> bool {
        self.server(from).cut_until_ms[to.0 as usize] <= self.now_ms
            && !self.random.chance(self.loss_percent)
    }

    fn delay_ms(&mut self, from: ServerId, to: ServerId) -> u64 {
        self.server(from).delays_ms[to.0 as usize] + self.jitter()
    }
}
