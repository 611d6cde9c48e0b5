//! Bringing a location's store up to its journal, and judging whether the result can be trusted.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use celldb::{Copies, Database, JobId, ServerId};
use fileset::managed::{Shared, Storage};
use fileset::{Error, FilesetId, Store};
use replication::{Epoch, Stamp};

use super::compare::scrub_snapshot;
use super::journal::{Contents, History, Journal, Record, Summary};
use super::ledger::{Entry, Ledger, Payload, payload_of};
use crate::panics;

pub(super) type Failure = Box<dyn std::error::Error + Send + Sync>;

/// This server's copy.
pub(super) struct Local {
    pub shared: Shared,
    pub reader: Box<dyn Store>,
}

/// What a location finds on its disk.
pub(super) struct Found {
    pub local: Option<Local>,
    pub summary: Summary,
    pub history: History,
    pub tail: Vec<Entry>,
    /// The copy is to be set aside before it is filled: its metadata is damaged, or an earlier
    /// placement of the fileset has left it.
    pub is_unusable: bool,
}

impl Local {
    pub(super) fn open(
        storage: &Storage,
        id: FilesetId,
        journal: &Arc<Journal>,
    ) -> Result<Self, Failure> {
        let journal = journal.clone();
        let sync = move || journal.sync().map_err(|cause| Error::Io(cause.to_string()));
        let shared = storage.share(id, Arc::new(sync)).map_err(|it| it.cause)?;
        Ok(Self { reader: Box::new(shared.store(None)), shared })
    }

    /// The payload is in the journal already. Returns whether it has left a file without a name.
    pub(super) fn apply(&self, payload: &Payload, journal: &Journal) -> Result<bool, Failure> {
        let applied = panics::contain(|| self.apply_uncontained(payload, journal));
        let applied =
            applied.unwrap_or_else(|panic| Err(format!("applying an update {panic}").into()));
        // The next replay starts from the database, so the store must keep nothing newer in memory.
        applied.inspect_err(|cause| self.shared.abandon(Error::Io(cause.to_string())))
    }

    fn apply_uncontained(&self, payload: &Payload, journal: &Journal) -> Result<bool, Failure> {
        match *payload {
            Payload::Deed { ref bytes, .. } => {
                panics::panic_if_asked("applying", bytes);
                return Ok(self.shared.repeat(bytes)?);
            }
            // It is on disk at once, and must not be there without its entry.
            Payload::Snapshot(id) => journal.sync().map(|()| self.shared.snapshot(id))??,
            Payload::ForgetSnapshot(id) => {
                journal.sync().map(|()| self.shared.forget_snapshot(id))??
            }
            Payload::Tenures(..) => {}
        }
        Ok(false)
    }
}

impl Found {
    pub(super) fn nothing(founded: JobId) -> Self {
        let summary = Summary {
            founded,
            epoch: Epoch(0),
            position: None,
            deeds: 0,
            ledger: Ledger::default(),
        };
        let history = History::default();
        Self { local: None, summary, history, tail: Vec::new(), is_unusable: false }
    }

    /// It gives a position only if the disk has everything that this location has ever synced.
    pub(super) fn on_disk(
        storage: &Storage,
        (id, me): (FilesetId, ServerId),
        copies: &Copies,
        journal: &Arc<Journal>,
    ) -> Result<Self, Failure> {
        let (mut found, view) = (Self::nothing(copies.founded), &copies.view);
        let is_newer = |cause: &Failure| {
            cause.downcast_ref().map(std::io::Error::kind) == Some(ErrorKind::Unsupported)
        };
        let read = found.read(storage, id, journal);
        let is_damaged = storage.is_damaged(id) && !view.depends_on(me);
        match read {
            _ if is_damaged => {
                found.give_up_position();
                (found.local, found.is_unusable) = (None, true);
                tracing::error!(
                    "fileset {id}: the metadata of this location is damaged, so it will be copied again from another"
                );
            }
            // A holder's journal may have what the next epoch needs, so it waits for the fault to pass.
            Err(cause) if !view.goes_on_without(me) || is_newer(&cause) => return Err(cause),
            Err(cause) => {
                found.give_up_position();
                tracing::warn!("fileset {id}: this location will be copied again, since {cause}");
            }
            Ok(()) if found.summary.position.is_some() => {}
            Ok(()) if view.has_appointed(me) => {
                found.make_do(storage, (id, me), copies, journal)?
            }
            Ok(()) => {}
        }
        Ok(found)
    }

    fn give_up_position(&mut self) {
        let position = self.summary.position.take();
        self.history.last_position = position.or(self.history.last_position.take());
        self.tail.clear();
    }

    /// After a failure it has as much as could be read.
    fn read(
        &mut self,
        storage: &Storage,
        id: FilesetId,
        journal: &Arc<Journal>,
    ) -> Result<(), Failure> {
        let Some(dir) = storage.journal_dir(id) else { return Ok(()) };
        self.local = Some(Local::open(storage, id, journal)?);
        let Contents { records, damage } = journal.open(&dir)?;
        if founder_of(&records).is_some_and(|founded| founded != self.summary.founded) {
            self.is_unusable = true;
            return Ok(());
        }
        self.replay(journal, records)?;
        if let Some(damage) = damage {
            tracing::error!(
                "fileset {id}: its journal {damage}, so this location no longer counts as current, and will be copied again from another"
            );
            self.give_up_position();
            self.local.iter().try_for_each(|local| local.shared.write_out())?;
            journal.restart(&dir, self.summary.clone(), self.history.clone())?;
        }
        Ok(())
    }

    /// A journal that does not lead on from the store gives no position.
    fn replay(&mut self, journal: &Journal, records: Vec<Record>) -> Result<(), Failure> {
        let (Some(local), Some(Record::Fresh(first) | Record::Continued(first))) =
            (&self.local, records.first())
        else {
            return Ok(());
        };
        let saved = local.shared.saved_deeds()?.filter(|&saved| saved >= first.deeds);
        let (summary, mut missing) = (&mut self.summary, Vec::new());
        summary.clone_from(first);
        for record in records {
            let is_missing = saved.is_some_and(|saved| summary.deeds >= saved);
            summary.follow(&record);
            match record {
                Record::Entry(entry) => {
                    missing.extend(payload_of(&entry).filter(|_| is_missing).cloned());
                    self.tail.push(entry);
                }
                Record::History(history) => self.history = history,
                _ => {}
            }
        }
        if summary.position.is_some() && saved.is_some_and(|saved| saved <= summary.deeds) {
            return missing.iter().try_for_each(|payload| local.apply(payload, journal).map(drop));
        }
        self.give_up_position();
        Ok(())
    }

    /// Gives a position to whatever consistent state the copy has, since the fileset is to go on from it.
    fn make_do(
        &mut self,
        storage: &Storage,
        (id, me): (FilesetId, ServerId),
        copies: &Copies,
        journal: &Journal,
    ) -> Result<(), Failure> {
        let Some((dir, local)) = storage.journal_dir(id).zip(self.local.as_ref()) else {
            return Ok(());
        };
        if !fall_back(storage, id)? {
            return Ok(());
        }
        // An old journal must not be replayed over the new count. A shared fileset always has a
        // journal's directory, by which it is known.
        journal.restart(&dir, self.summary.clone(), self.history.clone())?;
        local.shared.count_from(Some(0))?;
        let mut position = self.history.last_position.take().unwrap_or_default();
        let epoch = copies.view.epoch;
        if epoch > Epoch(1) {
            // No entry has this stamp, so no other copy can be taken for an equal one, or for one
            // that only lacks entries.
            position.advance(me, Stamp { epoch: Epoch(epoch.0 + 1), number: 0 });
            self.summary.epoch = epoch;
        }
        (self.summary.position, self.summary.deeds) = (Some(position), 0);
        self.is_unusable = false;
        Ok(journal.restart(&dir, self.summary.clone(), self.history.clone())?)
    }
}

fn founder_of(records: &[Record]) -> Option<JobId> {
    match records.first()? {
        Record::Fresh(summary) | Record::Continued(summary) => Some(summary.founded),
        _ => None,
    }
}

/// Undoes a copy by delta that was interrupted. Returns whether the copy is then consistent.
fn fall_back(storage: &Storage, id: FilesetId) -> Result<bool, Failure> {
    let fallback = transfer::fallback_of(id);
    if storage.image(id)?.is_importing()? {
        if storage.origin_of(fallback).is_none() {
            return Ok(false);
        }
        storage.abandon_import(id, fallback)?;
        tracing::warn!("fileset {id}: this location has gone back to its last consistent state");
    }
    Ok(storage.destroy_snapshot(fallback).map(|()| true)?)
}

/// Makes the last location of a fileset an ordinary managed one, unless it is that already.
pub(crate) fn dissolve(
    storage: &Storage,
    database: &Database,
    id: FilesetId,
) -> Result<(), Failure> {
    let Some(dir) = storage.journal_dir(id).filter(|dir| dir.exists()) else { return Ok(()) };
    let journal = Arc::<Journal>::default();
    let Contents { records, damage } = journal.open(&dir)?;
    let founded = founder_of(&records);
    if founded.is_some_and(|founded| database.may_yet_move(founded)) {
        return Err("this server has yet to hear of its other locations".into());
    }
    if !fall_back(storage, id)? {
        return Err("its last location was in the middle of its first copy".into());
    }
    let local = Some(Local::open(storage, id, &journal)?);
    let mut found = Found { local, ..Found::nothing(founded.unwrap_or(JobId(0))) };
    found.replay(&journal, records)?;
    if let Some(damage) = damage {
        tracing::error!("fileset {id}: its journal {damage}, and later updates may be lost");
    }
    found.local.iter().try_for_each(|local| local.shared.count_from(None))?;
    let mut leftovers = storage.snapshots_of(id);
    leftovers.retain(|&it| transfer::is_temporary(id, it) || it == scrub_snapshot(id));
    leftovers.into_iter().try_for_each(|it| storage.destroy_snapshot(it))?;
    Ok(remove_journal(storage, id)?)
}

/// Takes a copy out of service, so that the fileset can be filled anew. Its files are kept under
/// another name if they can be.
pub(crate) fn set_aside(storage: &Storage, id: FilesetId) -> Result<(), Failure> {
    let note =
        |dir: PathBuf| tracing::warn!("fileset {id}: its old copy is now in {}", dir.display());
    storage.set_aside(id).map(|dir| dir.into_iter().for_each(note)).or_else(|cause| {
        tracing::warn!("{cause}; its old copy is deleted instead");
        destroy_copy(storage, id)
    })
}

pub(super) fn destroy_copy(storage: &Storage, id: FilesetId) -> Result<(), Failure> {
    remove_journal(storage, id)?;
    Ok(storage.destroy(id)?)
}

pub(crate) fn remove_journal(storage: &Storage, id: FilesetId) -> std::io::Result<()> {
    storage.journal_dir(id).filter(|dir| dir.exists()).map_or(Ok(()), std::fs::remove_dir_all)
}
