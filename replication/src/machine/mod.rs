//! The machine's state. Each file beside this one is one part of the protocol.

mod admit;
mod catch_up;
mod epoch;
mod exchange;
mod finish;
mod roles;
mod stream;
mod survey;
mod watch;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use self::admit::Request;
use self::catch_up::CatchUp;
use self::epoch::Phase;
use self::stream::{Inbox, Syncing};
use crate::peer::Peer;
use crate::queue::Queue;
use crate::tail::Tail;
use crate::{Config, Consistency, Effect, Epoch, Key, Payload, Position, ServerId, Stamp, Stored};
use crate::{Incarnation, Ticket, Time, View};

/// One server's part in replicating one fileset.
///
/// After any call that takes the time, the driver drains [`next_effect`](Self::next_effect), and
/// offers [`next_message`](Self::next_message) each link that has room.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Machine<P> {
    me: ServerId,
    incarnation: Incarnation,
    config: Config,
    now: Time,
    effects: VecDeque<Effect<P>>,

    view: View,
    phase: Phase,
    /// The last epoch that this incarnation has entered as a member.
    entered: Epoch,
    peers: BTreeMap<ServerId, Peer>,
    /// Leases granted in earlier epochs, with their ends.
    owed: BTreeMap<ServerId, Time>,
    /// The end of any lease granted before this server restarted.
    forgotten_until: Time,
    /// No member is called silent before then.
    patient_until: Time,
    propose_at: Time,
    chores_at: Time,

    /// False while the store is not at any position.
    whole: bool,
    applied: Position,
    durable: Position,
    durable_epoch: Epoch,
    syncing: Option<Syncing>,
    slow_disk: bool,
    urgent: Stamp,
    /// Where this server's stream stood when the epoch started.
    epoch_start: Stamp,
    tail: Tail<P>,
    inbox: Inbox<P>,
    catch_up: CatchUp,

    requests: BTreeMap<Ticket, Request>,
    last_ticket: Ticket,
    queues: BTreeMap<Key, Queue>,
    /// The keys whose queues may not be calm, so that the others cost nothing.
    restless: BTreeSet<Key>,

    /// Another location has sent a read here since the last chores.
    is_read_elsewhere: bool,
    unanswered: Vec<(ServerId, Stamp)>,
    halted: Position,

    #[cfg(test)]
    pub(crate) flaw: Option<crate::tests::Flaw>,
}

impl<P: Payload> Machine<P> {
    /// `stored` must be on disk: a log that was merely read back is synced first.
    pub fn new(
        (me, incarnation): (ServerId, Incarnation),
        config: Config,
        view: View,
        stored: Stored<P>,
        now: Time,
    ) -> Self {
        let position = stored.position.clone().unwrap_or_default();
        // A voter whose disk shows no epoch may have lost it.
        let has_granted =
            stored.epoch > Epoch(0) || stored.position.is_none() && view.voters.contains(&me);
        let mut machine = Self {
            me,
            incarnation,
            config,
            now,
            effects: VecDeque::new(),
            view,
            phase: Phase::Outside,
            entered: Epoch(0),
            peers: BTreeMap::new(),
            owed: BTreeMap::new(),
            forgotten_until: if has_granted { now.plus(config.promise_ms()) } else { now },
            patient_until: now.plus(config.silence_ms),
            propose_at: now,
            chores_at: now,
            whole: stored.position.is_some(),
            applied: position.clone(),
            durable: position,
            durable_epoch: stored.epoch,
            syncing: None,
            slow_disk: false,
            urgent: Stamp::default(),
            epoch_start: Stamp::default(),
            tail: Tail::new(stored.tail),
            inbox: Inbox::new(),
            catch_up: CatchUp::default(),
            requests: BTreeMap::new(),
            last_ticket: Ticket(0),
            queues: BTreeMap::new(),
            restless: BTreeSet::new(),

            is_read_elsewhere: false,
            unanswered: Vec::new(),
            halted: Position::default(),
            #[cfg(test)]
            flaw: None,
        };
        machine.meet_peers();
        machine.check_disk();
        machine.enter_epoch();
        machine.advance(now);
        machine
    }

    /// Lets time pass. The driver calls it at least once a beat.
    pub fn tick(&mut self, now: Time) {
        self.advance(now);
    }

    pub fn next_effect(&mut self) -> Option<Effect<P>> {
        self.effects.pop_front()
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    /// Whether this location is a member of a started epoch, and holds a lease.
    pub fn is_serving(&self, now: Time) -> bool {
        let grants = self.fellows().filter(|peer| now < peer.now.lease_until).count();
        self.is_active() && grants + 1 >= self.view.quorum
    }

    /// Until then, or the next input, any read may run without `ask`. It is right if no `Apply` or
    /// `Copy` comes, and no update is recorded, while it runs.
    pub fn reads_freely_until(&self) -> Time {
        if self.view.consistency == Consistency::Ordered && self.whole {
            return Time(u64::MAX);
        }
        let ends = || self.fellows().map(|peer| peer.now.lease_until).chain([Time(u64::MAX)]);
        let is_granted =
            |end: &Time| ends().filter(|other| other >= end).count() >= self.view.quorum;
        let is_calm = self.is_active() && self.queues.is_empty();
        ends().filter(|end| is_calm && is_granted(end)).max().unwrap_or_default()
    }

    /// What this location has on disk. `None` while its copy is incomplete.
    pub fn durable(&self) -> Option<&Position> {
        self.whole.then_some(&self.durable)
    }

    /// The size of the entries that the machine holds.
    #[cfg(test)]
    pub(crate) fn held_bytes(&self) -> u64 {
        self.tail.size_bytes() + self.inbox.size_bytes()
    }

    /// Does all that has become possible. Every input ends here.
    fn advance(&mut self, now: Time) {
        self.set_clock(now);
        self.form();
        if self.is_active() {
            self.reply_to_asks();
            self.win_claims();
        }
        self.serve_requests();
        if self.is_active() {
            self.hand_over();
            self.halt_for_barriers();
        }
        self.catch_up();
        self.trim();
        if self.now >= self.chores_at {
            self.do_chores();
        }
        self.sync_if_awaited();
    }

    fn set_clock(&mut self, now: Time) {
        // After a pause of our own, the silence of others says nothing about them.
        if now > self.now.plus(self.config.silence_ms / 2) {
            self.patient_until = now.plus(self.config.silence_ms);
        }
        self.now = self.now.max(now);
    }

    fn do_chores(&mut self) {
        self.chores_at = self.now.plus(self.config.beat_ms);
        if self.is_active() {
            self.release_idle();
        }
        self.sync();
        self.watch();
    }

    fn emit(&mut self, effect: Effect<P>) {
        self.effects.push_back(effect);
    }

    /// The other members.
    fn fellows(&self) -> impl Iterator<Item = &Peer> {
        self.view.members.iter().filter_map(|member| self.peers.get(member))
    }

    fn tell_members(&mut self) {
        for (server, peer) in &mut self.peers {
            peer.due |= self.view.members.contains(server);
        }
    }
}
