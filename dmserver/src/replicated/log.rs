//! Getting a location's records into its store's log, in the machine's order, and onto the disk.
//!
//! The machine must never wait for a disk, so its records go into a queue. They leave it with the
//! next update or sync. A record that changes the store stays at the front until the store has taken
//! it, and whoever has put it there holds the group's `order` until then.

use std::collections::VecDeque;

use bytes::Bytes;
use fileset::Result;
use replication::{Epoch, Position};

use super::Group;
use super::group::Core;
use super::ledger::{Entry, Payload};
use super::records::{History, Record, Summary};
use super::recovery::{Failure, Local};
use crate::clock::now;

/// While a location is away, so much is kept on disk for it. It then needs no copy by delta even if
/// all the others restart meanwhile.
const KEPT_FOR_ABSENT_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct LogQueue {
    records: VecDeque<Record>,
    /// The machine waits for a sync that no thread has begun.
    is_sync_due: bool,
    /// An entry or an epoch has come since the machine's last sync began.
    has_news: bool,
    /// Another group may be using the log.
    is_closed: bool,
}

fn changes_store(record: &Record) -> bool {
    matches!(record, Record::Entry(it) if it.payload().is_some_and(Payload::changes_store))
}

impl LogQueue {
    fn push(&mut self, record: Record) {
        if !self.is_closed {
            self.has_news |= !matches!(record, Record::History(_));
            self.records.push_back(record);
        }
    }

    /// Takes the records that come before the first which changes the store.
    fn take_plain(&mut self) -> Vec<Record> {
        std::iter::from_fn(|| self.records.pop_front_if(|it| !changes_store(it))).collect()
    }

    /// Takes the records up to and including the first which changes the store.
    pub(super) fn take_through_change(&mut self) -> Vec<Record> {
        let mut records = self.take_plain();
        records.extend(self.records.pop_front());
        records
    }

    fn next_change(&self) -> Option<&Entry> {
        match self.records.iter().find(|it| changes_store(it))? {
            Record::Entry(entry) => Some(entry),
            _ => None,
        }
    }

    pub(super) fn take_sync_due(&mut self) -> bool {
        std::mem::take(&mut self.is_sync_due)
    }

    pub(super) fn clear(&mut self) {
        self.records.clear();
    }
}

pub(super) fn encode_all(records: Vec<Record>) -> Vec<Bytes> {
    records.iter().map(Record::encode).collect()
}

impl Core {
    /// Also brings the summary up to date.
    pub(super) fn log(&mut self, record: Record) {
        self.summary.follow(&record);
        self.queue.push(record);
    }

    pub(super) fn request_sync(&mut self, epoch: Epoch) {
        if epoch != self.summary.epoch {
            self.log(Record::Epoch(epoch));
        }
        self.queue.is_sync_due = true;
    }

    /// Logs how far the entries are now agreed and dispensable. Returns whether either has changed.
    pub(super) fn log_history(&mut self) -> bool {
        if self.ended.is_some() || self.machine.durable().is_none() {
            return false;
        }
        let mut history = self.history.clone();
        if let Some(agreed) = self.machine.agreed_position() {
            history.agreed.get_or_insert_default().merge(&agreed);
        }
        if !self.is_kept_for_absent(&history.dispensable) {
            history.dispensable.merge(&self.machine.dispensable());
        }
        let is_new = history != self.history;
        if is_new {
            self.history = history.clone();
            self.log(Record::History(history));
        }
        is_new
    }

    /// Whether a location that is away could go on from the entries after `start`, and they are few.
    fn is_kept_for_absent(&self, start: &Position) -> bool {
        self.machine.view().left_at.values().any(|left_at| left_at.covers(start))
            && self.machine.bytes_beyond(start) <= KEPT_FOR_ABSENT_BYTES
    }
}

impl Group {
    fn take_plain_records(&self) -> Vec<Bytes> {
        let records = self.core.lock().queue.take_plain();
        encode_all(records)
    }

    /// Has the store take every change that is in the queue. The caller has `order`.
    pub(super) fn apply_queued(&self) -> std::result::Result<(), Failure> {
        let mut next = self.core.lock().queue.next_change().cloned();
        while let Some(entry) = next {
            self.apply(entry, &|| self.take_plain_records())?;
            let queue = &mut self.core.lock().queue;
            queue.records.pop_front();
            next = queue.next_change().cloned();
        }
        Ok(())
    }

    /// Returns when every record that was in the queue is on disk. The caller has `order`, or else
    /// knows that no change is among those records.
    pub(super) fn flush(&self) -> Result<()> {
        let local = self.local()?;
        if !self.core.lock().queue.records.is_empty() {
            local.shared.log(|| self.take_plain_records())?;
        }
        local.shared.sync()
    }

    /// As [`Group::flush`], for a caller without `order`.
    pub(super) fn sync_log(&self) -> Result<()> {
        let has_change = self.core.lock().queue.next_change().is_some();
        if has_change {
            drop(self.order.lock());
        }
        self.flush()
    }

    /// Makes the sync that the machine has asked for, and any that it asks for in turn. All updates
    /// that come during one share the next.
    pub(super) fn run_syncs(&self) {
        loop {
            let mut core = self.core.lock();
            // The last sync may have covered more than the machine knew.
            if std::mem::take(&mut core.queue.has_news) {
                core.log_history();
                drop(core);
                if let Err(cause) = self.sync_log() {
                    return self.fail(cause.into());
                }
                self.renew_room();
                core = self.core.lock();
            }
            core.machine.synced(now());
            if !self.act_but_for_sync(&mut core) {
                return;
            }
        }
    }

    /// Puts the copy on disk with a new summary and no tail. The caller has `order`.
    pub(super) fn restart_log(
        &self,
        change: impl FnOnce(&mut Summary, &mut History),
    ) -> std::result::Result<(), Failure> {
        let mut core = self.core.lock();
        let (mut summary, mut history) = (core.summary.clone(), core.history.clone());
        core.queue.clear();
        drop(core);
        change(&mut summary, &mut history);
        let storage = &self.hub.node().storage;
        if storage.store(self.id).is_some() {
            let records = Record::encode_state(summary.clone(), history.clone());
            Local::open(storage, self.id)?.shared.replace_records(Some(records))?;
        }
        let mut core = self.core.lock();
        (core.summary, core.history) = (summary, history);
        Ok(())
    }

    /// When it returns, the group adds nothing more to the log. The caller has `order`.
    pub(super) fn close_log(&self) {
        // What fails to be written is lost as in a crash, and the next group finds a prefix.
        self.flush().ok();
        let queue = &mut self.core.lock().queue;
        (queue.records, queue.is_closed) = (VecDeque::new(), true);
    }
}
