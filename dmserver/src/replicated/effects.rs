//! Gives a group's machine its inputs, and carries out the effects that it asks for.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use bytes::Bytes;
use celldb::{Copies, Fileset};
use replication::{Body, Effect, Machine, Proposal, Servers, Time, View};

use super::Group;
use super::group::{Core, Terms};
use super::ledger::{Entry, Payload};
use super::records::Record;
use super::recovery::Failure;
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

    /// The caller has `order`.
    pub(super) fn apply(
        &self,
        entry: Entry,
        earlier: &dyn Fn() -> Vec<Bytes>,
    ) -> Result<(), Failure> {
        if let Some(Payload::Restructure(request, moment)) = entry.payload() {
            self.local()?.shared.log(earlier)?;
            return self
                .apply_restructure((request, *moment), Record::Entry(entry.clone()).encode());
        }
        let is_snapshot = matches!(entry.payload(), Some(Payload::Snapshot(_)));
        if self.local()?.apply(entry, earlier)? {
            self.chores.reaper.rouse();
        }
        if is_snapshot {
            self.publish_edition();
        }
        Ok(())
    }

    /// Carries out what the machine asks for. Updates that the store is to take wait in the queue.
    pub(super) fn act(&self, core: &mut Core) {
        if self.act_but_for_sync(core) {
            self.spawn(Self::run_syncs);
        }
    }

    /// As [`Group::act`]. Returns whether the caller is to see to [`Group::run_syncs`].
    pub(super) fn act_but_for_sync(&self, core: &mut Core) -> bool {
        while let Some(effect) = core.machine.next_effect() {
            match effect {
                // A write that was running is in the store, so the log must have its entry too.
                Effect::Log(entry) => core.log(Record::Entry(entry)),
                _ if core.ended.is_some() => {}
                Effect::Answer(ticket, answer) => {
                    core.answers.insert(ticket, (answer, self.terms(core.machine.view())));
                    core.waiters.get(&ticket).map(|waiter| waiter.notify_one());
                }
                Effect::Apply(entry) => self.take_entry(core, entry),
                Effect::Sync(epoch) => core.request_sync(epoch),
                Effect::Propose(Proposal::Reform { .. }) if self.is_leaving.load(SeqCst) => {}
                Effect::Propose(proposal) => self.propose(core, proposal),
                Effect::Copy(donor) => self.spawn(move |group| group.fetch(donor)),
                // The disk keeps less than the machine, and is trimmed by checkpoints.
                Effect::Trim(_) => {}
            }
        }
        self.note_calm(core);
        let has_tenures = !core.summary.ledger.tenures.is_empty() || !core.doubtful.is_empty();
        self.has_tenures.store(has_tenures, SeqCst);
        let (machine, now) = (&core.machine, now());
        if core.ended.is_none() && machine.is_serving(now) {
            self.served_at_ms.store(now.0, SeqCst);
        }
        // One that has been unplaced still sends, or the others would wait out its lease.
        let due = machine.view().servers().filter(|&to| machine.has_message(now, to));
        due.filter(|_| core.ended.is_none())
            .for_each(|to| self.hub.link(to).offer(self.id, machine, now));
        core.queue.take_sync_due()
    }

    fn terms(&self, view: &View) -> Terms {
        // A view that format set 1 has stored has no ranking.
        let ranking = if view.ranking.is_empty() { &view.members } else { &view.ranking };
        let rank = ranking.iter().position(|&server| server == self.me).unwrap_or_default();
        Terms { epoch: view.epoch, rank: rank as u64, ranks: ranking.len().max(1) as u64 }
    }

    fn take_entry(&self, core: &mut Core, entry: Entry) {
        if let Body::Update { keys, born, .. } = &entry.body {
            keys.iter().chain(born).for_each(|&key| core.changes.begin(key));
            self.note_busy();
        }
        core.log(Record::Entry(entry));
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
