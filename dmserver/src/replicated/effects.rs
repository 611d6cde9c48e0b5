//! Gives a group's machine its inputs, and carries out the effects that it asks for.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use celldb::{Copies, Fileset, ServerId};
use replication::{
    Body, Consistency, Effect, Epoch, Machine, Message, Position, Proposal, Servers, Time, View,
};

use super::Group;
use super::group::{Core, Terms};
use super::journal::Record;
use super::ledger::{Entry, Payload};
use super::recovery::Failure;
use super::request::PATIENCE;
use crate::clock::now;

impl Group {
    pub(super) fn learn(&self, record: &Fileset) {
        let Some(Copies { view, .. }) =
            record.copies.as_ref().filter(|it| it.founded == self.founded)
        else {
            return;
        };
        let mut core = self.core.lock();
        if view.revision < core.machine.view().revision {
            return;
        }
        if view.has_appointed(self.me)
            && view.epoch > core.machine.view().epoch
            && core.machine.durable().is_none()
        {
            drop(core);
            return self.restart("the fileset is to go on from this copy's last consistent state");
        }
        let copies = record.locations.iter().chain(&record.leaving).map(|it| it.server);
        let absent = copies.filter(|server| !view.members.contains(server));
        // A location may go on serving until an epoch has started without it.
        let is_out = |server| !core.machine.view().holders.contains(&server);
        let known = |server| core.absent.get(&server).copied().filter(|_| is_out(server));
        let since = |server| known(server).unwrap_or_else(Instant::now);
        core.absent = absent.map(|server| (server, since(server))).collect();
        self.log_departures(&core, view);
        core.machine.learn(now(), view.clone());
        self.act(&mut core);
    }

    fn log_departures(&self, core: &Core, new: &View) {
        let departed = core.machine.view().members.difference(&new.members);
        for &server in departed.filter(|it| new.locations.contains(it)) {
            let (name, seen) = (
                self.hub.member.database().server_name(server),
                core.machine.complaint_about(server).map(|it| format!(": {it}")),
            );
            tracing::info!(
                "fileset {}: {name} leaves the view{}",
                self.id,
                seen.unwrap_or_default()
            );
        }
    }

    pub(super) fn tick(&self) {
        let mut core = self.core.lock();
        if core.ended.is_none() {
            core.machine.tick(now());

            self.act(&mut core);
        }
    }

    /// For any input but a message with entries.
    pub(super) fn input<T>(&self, input: impl FnOnce(&mut Machine<Payload>, Time) -> T) -> T {
        let mut core = self.core.lock();
        let result = input(&mut core.machine, now());
        self.act(&mut core);
        result
    }

    pub(super) fn receive(&self, from: ServerId, mut message: Message<Payload>) {
        let order =
            (!message.entries.is_empty()).then(|| self.order.try_lock_for(PATIENCE / 2)).flatten();
        if order.is_none() && !message.entries.is_empty() {
            // Threads must not pile up behind a disk that hangs. The machine asks for the entries again.
            (message.entries, message.pulled) = (Vec::new(), None);
        }
        let mut core = self.core.lock();
        if core.ended.is_some() {
            return;
        }
        if let Err(cause) = core.machine.receive(now(), from, message) {
            tracing::debug!("fileset {}: ignoring a message: {cause}", self.id);
        }
        let payloads = self.act(&mut core);
        drop(core);
        if payloads.is_empty() {
            return;
        }
        if let Err(cause) = payloads.iter().try_for_each(|payload| self.apply(payload)) {
            self.fail(cause);
        }
        let mut core = self.core.lock();
        core.unapplied.clear();
        self.act(&mut core);
        drop(order);
    }

    /// The caller has `order`.
    pub(super) fn apply(&self, payload: &Payload) -> Result<(), Failure> {
        if self.local()?.apply(payload, &self.journal)? {
            self.chores.reaper.rouse();
        }
        if matches!(payload, Payload::Snapshot(_)) {
            self.publish_edition();
        }
        Ok(())
    }

    /// Carries out what the machine asks for, but for the updates that the store is to take.
    pub(super) fn act(&self, core: &mut Core) -> Vec<Payload> {
        let (mut payloads, mut is_answered) = (Vec::new(), false);
        while let Some(effect) = core.machine.next_effect() {
            match effect {
                // A write that was running is in the store, so the journal must have it too.
                Effect::Log(entry) => self.journal.append(Record::Entry(entry), &mut core.summary),
                _ if core.ended.is_some() => {}
                Effect::Answer(ticket, answer) => {
                    core.answers.insert(ticket, (answer, self.terms(core.machine.view())));
                    is_answered = true;
                }
                Effect::Apply(entry) => payloads.extend(self.take_entry(core, entry)),
                Effect::Sync(epoch) => self.sync(core, epoch),
                Effect::Propose(Proposal::Reform { .. }) if self.is_leaving.load(SeqCst) => {}
                Effect::Propose(proposal) => self.propose(core, proposal),
                Effect::Copy(donor) => self.spawn(move |group| group.fetch(donor)),
                // The journal keeps less than the machine, and is trimmed a file at a time.
                Effect::Trim(_) => {}
            }
        }
        if is_answered {
            self.answered.notify_all();
        }
        self.note_calm(core);
        let has_tenures = !core.summary.ledger.tenures.is_empty() || !core.doubtful.is_empty();
        self.has_tenures.store(has_tenures, SeqCst);
        let (machine, now) = (&core.machine, now());
        if core.ended.is_none() && machine.is_serving(now) {
            self.served_at_ms.store(now.0, SeqCst);
        }
        let due = machine.view().servers().filter(|&to| machine.has_message(now, to));
        // One that has been unplaced still sends, or the others would wait out its lease.
        due.filter(|_| core.ended.is_none()).for_each(|to| self.hub.link(to).kick(self.id));
        payloads
    }

    fn terms(&self, view: &View) -> Terms {
        let rank = view.members.iter().position(|&member| member == self.me).unwrap_or_default();
        Terms { epoch: view.epoch, rank: rank as u64, ranks: view.members.len().max(1) as u64 }
    }

    fn take_entry(&self, core: &mut Core, entry: Entry) -> Option<Payload> {
        let payload = match &entry.body {
            Body::Update { payload: Payload::Tenures(..), .. } => None,
            Body::Update { keys, born, payload, .. } => {
                core.unapplied.extend(keys.iter().chain(born));
                core.applied += 1;
                Some(payload.clone())
            }
            _ => None,
        };
        self.journal.append(Record::Entry(entry), &mut core.summary);
        payload
    }

    pub(super) fn note_calm(&self, core: &Core) {
        let is_settled =
            core.unapplied.is_empty() || core.machine.view().consistency == Consistency::Ordered;
        let until = if is_settled && self.takes_part(core) {
            core.machine.reads_freely_until().0
        } else {
            0
        };
        if until < self.calm_until_ms.swap(until, SeqCst) {
            self.disturbances.fetch_add(1, SeqCst);
        }
    }

    fn sync(&self, core: &mut Core, epoch: Epoch) {
        if epoch != core.summary.epoch {
            self.journal.append(Record::Epoch(epoch), &mut core.summary);
        }
        self.note_agreed(core);
        self.spawn(|group| match group.journal.sync() {
            Ok(()) => group.input(Machine::synced),
            Err(cause) => group.fail(cause.into()),
        });
    }

    /// Returns whether the journal has a new record.
    pub(super) fn note_agreed(&self, core: &mut Core) -> bool {
        let agreed = core.machine.agreed_position().filter(|_| core.ended.is_none());
        let is_new =
            |new: &Position| core.history.agreed.as_ref().is_none_or(|old| !old.covers(new));
        let Some(agreed) = agreed.filter(is_new) else { return false };
        core.history.agreed.get_or_insert_default().merge(&agreed);
        self.journal.append(Record::History(core.history.clone()), &mut core.summary);
        true
    }

    pub(super) fn reform(&self, view: &View, members: Servers) -> Proposal {
        let witnessed = view.witness.is_some_and(|it| !self.hub.member.health(it).is_silent());
        Proposal::Reform { epoch: view.epoch, members, witnessed }
    }

    /// The machine proposes again if nothing comes of it.
    pub(super) fn propose(&self, core: &mut Core, proposal: Proposal) {
        if !std::mem::replace(&mut core.is_proposing, true) {
            self.spawn(move |group| {
                let (hub, about) = (&group.hub, (group.id, group.founded));
                if let Err(cause) = hub.reporter().propose(&hub.member, about, proposal) {
                    tracing::debug!("fileset {}: its view stays as it is: {cause}", group.id);
                }
                group.core.lock().is_proposing = false;
            });
        }
    }
}
