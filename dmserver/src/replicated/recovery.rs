//! Bringing a location's store up to its journal.

use std::sync::Arc;

use celldb::{Database, JobId};
use fileset::managed::{Shared, Storage};
use fileset::{Error, FilesetId, Store};
use replication::{Epoch, Position};

use super::journal::{Journal, Record, Summary};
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
    pub tail: Vec<Entry>,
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
        Self { local: None, summary, tail: Vec::new() }
    }

    /// `is_founder` says that no other location has ever had a copy, so that this one is right
    /// whatever it has.
    pub(super) fn on_disk(
        storage: &Storage,
        (id, founded): (FilesetId, JobId),
        journal: &Arc<Journal>,
        is_founder: bool,
    ) -> Result<Self, Failure> {
        let Some(dir) = storage.journal_dir(id) else { return Ok(Self::nothing(founded)) };
        let local = Local::open(storage, id, journal)?;
        let replayed = replay(&local, journal, journal.open(&dir)?)?;
        let mut found =
            replayed.filter(|it| it.summary.founded == founded).unwrap_or(Self::nothing(founded));
        if found.summary.position.is_none() && is_founder && !storage.image(id)?.is_importing()? {
            (found.summary.position, found.summary.deeds) = (Some(Position::default()), 0);
            // A shared fileset always has a journal's directory, by which it is known.
            crate::state_dir::make_private_dir(&dir)?;
            local.shared.count_from(Some(0))?;
            journal.restart(&dir, found.summary.clone())?;
        }
        Ok(Self { local: Some(local), ..found })
    }
}

/// `None` if there is no journal. One that does not lead on from the store gives no position.
fn replay(
    local: &Local,
    journal: &Journal,
    records: Vec<Record>,
) -> Result<Option<Found>, Failure> {
    let Some(Record::Fresh(first) | Record::Continued(first)) = records.first() else {
        return Ok(None);
    };
    let (mut summary, mut tail, mut missing) = (first.clone(), Vec::new(), Vec::new());
    let saved = local.shared.saved_deeds()?.filter(|&saved| saved >= summary.deeds);
    for record in records {
        let is_missing = saved.is_some_and(|saved| summary.deeds >= saved);
        summary.follow(&record);
        if let Record::Entry(entry) = record {
            missing.extend(payload_of(&entry).filter(|_| is_missing).cloned());
            tail.push(entry);
        }
    }
    if summary.position.is_some() && saved.is_some_and(|saved| saved <= summary.deeds) {
        missing.iter().try_for_each(|payload| local.apply(payload, journal).map(drop))?;
    } else {
        (summary.position, tail) = (None, Vec::new());
    }
    Ok(Some(Found { local: None, summary, tail }))
}

/// Makes the last location of a fileset an ordinary managed one, unless it is that already.
pub(crate) fn dissolve(
    storage: &Storage,
    database: &Database,
    id: FilesetId,
) -> Result<(), Failure> {
    let Some(dir) = storage.journal_dir(id).filter(|dir| dir.exists()) else { return Ok(()) };
    let journal = Arc::<Journal>::default();
    let records = journal.open(&dir)?;
    if let Some(Record::Fresh(summary) | Record::Continued(summary)) = records.first()
        && database.may_yet_move(summary.founded)
    {
        return Err("this server has yet to hear of its other locations".into());
    }
    if storage.image(id)?.is_importing()? {
        return Err("its last location was in the middle of being copied".into());
    }
    let local = Local::open(storage, id, &journal)?;
    replay(&local, &journal, records)?;
    local.shared.count_from(None)?;
    Ok(remove_journal(storage, id)?)
}

pub(crate) fn remove_journal(storage: &Storage, id: FilesetId) -> std::io::Result<()> {
    storage.journal_dir(id).filter(|dir| dir.exists()).map_or(Ok(()), std::fs::remove_dir_all)
}
