//! Starting a location from what its store has, and judging whether that can be trusted.

use std::path::PathBuf;

use bytes::Bytes;
use celldb::{Copies, Database, JobId, ServerId};
use fileset::managed::{ReplicationRecord, Shared, Storage};
use fileset::{Error, FilesetId, Store};
use replication::{Epoch, Stamp};

use super::compare::scrub_snapshot;
use super::ledger::{Entry, Payload};
use super::old_journal;
use super::records::{History, Record, Recorded, Summary};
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
    pub(super) fn open(storage: &Storage, id: FilesetId) -> Result<Self, Failure> {
        let shared = storage.share(id).map_err(|it| it.cause)?;
        Ok(Self { reader: Box::new(shared.store(None)), shared })
    }

    /// Makes the change of any entry but a restructuring, and logs the entry after the `earlier` records.
    /// Returns whether that
    /// has left a file without a name.
    pub(super) fn apply(
        &self,
        entry: Entry,
        earlier: &dyn Fn() -> Vec<Bytes>,
    ) -> Result<bool, Failure> {
        let applied = panics::contain(|| self.apply_uncontained(entry, earlier));
        Ok(applied.unwrap_or_else(|panic| {
            let cause = Error::Io(format!("applying an update {panic}"));
            self.shared.abandon(cause.clone());
            Err(cause)
        })?)
    }

    fn apply_uncontained(
        &self,
        entry: Entry,
        earlier: &dyn Fn() -> Vec<Bytes>,
    ) -> fileset::Result<bool> {
        let (shared, payload) = (&self.shared, entry.payload().cloned());
        let own = Record::Entry(entry).encode();
        let all = || [earlier(), vec![own.clone()]].concat();
        // A change to the catalog reaches the database at once, and its own record with it.
        let own_after_earlier = || shared.log(earlier).map(|()| Some(own.clone()));
        match payload {
            Some(Payload::Update { redo, .. }) => {
                panics::panic_if_asked("applying", &redo.edits);
                return shared.repeat(&redo, all);
            }
            Some(Payload::Snapshot(id)) => shared.snapshot(id, own_after_earlier()?)?,
            Some(Payload::ForgetSnapshot(id)) => {
                shared.forget_snapshot(id, own_after_earlier()?)?
            }
            Some(Payload::Restructure(..)) => return Err(Error::Invalid),
            Some(Payload::Tenures(..)) | None => shared.log(all)?,
        }
        Ok(false)
    }

    /// Gives the entries their data back. `None` if any of that is damaged.
    fn load_tail(
        &self,
        tail: Vec<(Entry, &ReplicationRecord)>,
    ) -> fileset::Result<Option<Vec<Entry>>> {
        let load = |(mut entry, stored): (Entry, _)| {
            if let Some(data) = entry.payload_mut().and_then(Payload::data_mut) {
                let Some(parts) = self.shared.data_of(stored)? else { return Ok(None) };
                *data = parts;
            }
            Ok(Some(entry))
        };
        tail.into_iter().map(load).collect()
    }
}

impl Found {
    pub(super) fn nothing(founded: JobId) -> Self {
        let (summary, history) = (Summary::without_copy(founded), History::default());
        Self { local: None, summary, history, tail: Vec::new(), is_unusable: false }
    }

    /// It gives a position only if the disk has everything that this location has ever synced.
    pub(super) fn on_disk(
        storage: &Storage,
        (id, me): (FilesetId, ServerId),
        copies: &Copies,
    ) -> Result<Self, Failure> {
        let (mut found, view) = (Self::nothing(copies.founded), &copies.view);
        let read = old_journal::convert(storage, id).and_then(|()| found.read(storage, id));
        let is_damaged = storage.is_damaged(id) && !view.depends_on(me);
        match read {
            _ if is_damaged => {
                found.give_up_position();
                (found.local, found.is_unusable) = (None, true);
                tracing::error!(
                    "fileset {id}: the metadata of this location is damaged, so it will be copied again from another"
                );
            }
            // A holder may have what the next epoch needs, so it waits for the fault to pass.
            Err(cause) if !view.goes_on_without(me) || storage.old_journal(id).is_some() => {
                return Err(cause);
            }
            Err(cause) => {
                found.give_up_position();
                tracing::warn!("fileset {id}: this location will be copied again, since {cause}");
            }
            Ok(()) if found.summary.position.is_some() => {}
            Ok(()) if view.has_appointed(me) => found.make_do(storage, (id, me), copies)?,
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
    fn read(&mut self, storage: &Storage, id: FilesetId) -> Result<(), Failure> {
        if storage.store(id).is_none() {
            return Ok(());
        }
        let local = self.local.insert(Local::open(storage, id)?);
        let saved = local.shared.records()?;
        let Some(Recorded { summary, history, tail }) = Recorded::read(&saved.records)? else {
            return Ok(());
        };
        if summary.founded != self.summary.founded {
            self.is_unusable = true;
            return Ok(());
        }
        (self.summary, self.history) = (summary, history);
        match local.load_tail(tail)?.filter(|_| !saved.is_cut_short) {
            Some(tail) => self.tail = tail,
            None => {
                tracing::error!(
                    "fileset {id}: its log is damaged, so this location no longer counts as current, and will be copied again from another"
                );
                self.give_up_position();
            }
        }
        Ok(())
    }

    /// Gives a position to whatever consistent state the copy has, since the fileset is to go on from it.
    fn make_do(
        &mut self,
        storage: &Storage,
        (id, me): (FilesetId, ServerId),
        copies: &Copies,
    ) -> Result<(), Failure> {
        if self.local.is_none() || !fall_back(storage, id)? {
            return Ok(());
        }
        let mut position = self.history.last_position.take().unwrap_or_default();
        let epoch = copies.view.epoch;
        if epoch > Epoch(1) {
            // No entry has this stamp, so no other copy can be taken for an equal one, or for one
            // that only lacks entries.
            position.advance(me, Stamp { epoch: Epoch(epoch.0 + 1), number: 0 });
            self.summary.epoch = epoch;
        }
        (self.summary.position, self.is_unusable) = (Some(position), false);
        let records = Record::encode_state(self.summary.clone(), self.history.clone());
        Ok(self.local.insert(Local::open(storage, id)?).shared.replace_records(Some(records))?)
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
    if !storage.is_replicated(id) {
        return Ok(());
    }
    old_journal::convert(storage, id)?;
    let saved = Local::open(storage, id)?.shared.records()?;
    let founded = Recorded::read(&saved.records)?.map(|it| it.summary.founded);
    if founded.is_some_and(|founded| database.may_yet_move(founded)) {
        return Err("this server has yet to hear of its other locations".into());
    }
    if !fall_back(storage, id)? {
        return Err("its last location was in the middle of its first copy".into());
    }
    if saved.is_cut_short {
        tracing::error!("fileset {id}: its log was damaged, and its last updates may be lost");
    }
    let mut leftovers = storage.snapshots_of(id);
    leftovers.retain(|&it| transfer::is_temporary(id, it) || it == scrub_snapshot(id));
    leftovers.into_iter().try_for_each(|it| storage.destroy_snapshot(it))?;
    Ok(Local::open(storage, id)?.shared.replace_records(None)?)
}

/// Takes a copy out of service, so that the fileset can be filled anew. Its files are kept under
/// another name if they can be.
pub(crate) fn set_aside(
    storage: &Storage,
    id: FilesetId,
    is_dispensable: &dyn Fn(FilesetId) -> bool,
) -> Result<(), Failure> {
    let note =
        |dir: PathBuf| tracing::warn!("fileset {id}: its old copy is now in {}", dir.display());
    storage.set_aside(id, is_dispensable).map(|dir| dir.into_iter().for_each(note)).or_else(
        |cause| {
            tracing::warn!("{cause}; its old copy is deleted instead");
            Ok(storage.destroy(id)?)
        },
    )
}
