//! Taking in the messages of a fileset's other locations.
//!
//! One thread reads a peer's messages for all filesets, so it must never wait for a disk. Messages
//! with entries therefore wait here for a thread of their own fileset.

use std::time::{Duration, Instant};

use celldb::ServerId;
use replication::Message;

use super::Group;
use super::group::Core;
use super::ledger::{Entry, Payload};
use crate::clock::now;

/// More than the writers' windows let them send. Beyond it entries are dropped, and pulled later.
const WAITING_MAX_BYTES: u64 = 96 << 20;
/// When the store has been at work for so long, a message's heading does not wait with its entries.
const HEADING_DELAY_MAX: Duration = Duration::from_millis(20);

type Messages = Vec<(ServerId, Message<Payload>)>;

#[derive(Default)]
pub(super) struct Mailbox {
    messages: Messages,
    size_bytes: u64,
    /// Set while a thread is emptying it, to when that thread last took messages.
    taken_at: Option<Instant>,
}

impl Mailbox {
    /// If there are none, the thread that asks must leave the next to another.
    fn take(&mut self) -> Messages {
        (self.size_bytes, self.taken_at) = (0, (!self.messages.is_empty()).then(Instant::now));
        std::mem::take(&mut self.messages)
    }
}

impl Group {
    /// Never waits for a disk.
    pub(super) fn deliver(&self, from: ServerId, message: Message<Payload>) {
        if message.entries.is_empty() {
            return self.receive_heading(from, message);
        }
        let mut mailbox = self.mailbox.lock();
        let is_held_up = mailbox.taken_at.is_some_and(|at| at.elapsed() > HEADING_DELAY_MAX);
        let heading = is_held_up.then(|| message.heading());
        if mailbox.size_bytes < WAITING_MAX_BYTES {
            mailbox.size_bytes += message.entries.iter().map(Entry::size_bytes).sum::<u64>();
            mailbox.messages.push((from, message));
        }
        if mailbox.taken_at.is_none() {
            mailbox.taken_at = Some(Instant::now());
            self.spawn(Self::empty_mailbox);
        }
        drop(mailbox);
        heading.into_iter().for_each(|heading| self.receive_heading(from, heading));
    }

    fn receive_heading(&self, from: ServerId, message: Message<Payload>) {
        let mut core = self.core.lock();
        self.receive(&mut core, from, message);
        self.act(&mut core);
    }

    fn receive(&self, core: &mut Core, from: ServerId, message: Message<Payload>) {
        if core.ended.is_none()
            && let Err(cause) = core.machine.receive(now(), from, message)
        {
            tracing::debug!("fileset {}: ignoring a message: {cause}", self.id);
        }
    }

    /// The last sync is made on this thread, which saves waking another.
    fn empty_mailbox(&self) {
        let mut is_sync_due = false;
        loop {
            let messages = self.mailbox.lock().take();
            if messages.is_empty() {
                break;
            }
            if is_sync_due {
                self.spawn(Self::run_syncs);
            }
            is_sync_due = self.receive_entries(messages);
        }
        if is_sync_due {
            self.run_syncs();
        }
    }

    /// Returns whether the caller is to sync the log.
    fn receive_entries(&self, messages: Messages) -> bool {
        let _order = self.order.lock();
        let mut core = self.core.lock();
        if core.ended.is_some() {
            return false;
        }
        messages.into_iter().for_each(|(from, message)| self.receive(&mut core, from, message));
        let is_sync_due = self.act_but_for_sync(&mut core);
        drop(core);
        if let Err(cause) = self.apply_queued() {
            self.fail(cause);
        }
        let mut core = self.core.lock();
        core.changes.finish();
        self.note_calm(&core);
        is_sync_due
    }
}
