//! What becomes of a location's old state when it is copied again from another.
//!
//! Its last consistent state stays as a snapshot until the new copy is complete. Updates that it had
//! acknowledged and that the fileset goes on without are kept for good, as a snapshot that only this
//! location has. The old state goes first only if the pool has no room for both.

use celldb::ServerId;
use fileset::FilesetId;
use names::Size;
use peer::CallError;
use replication::Position;
use transfer::{Source, Tap};

use super::Group;
use super::journal::History;
use super::messages::{GetLastState, GetSize};
use super::recovery::{self, Failure, Local};
use super::request::PATIENCE;
use crate::pools::storage_name;

/// A copy that has failed at this location, with less than this left, has failed for want of room.
const FULL_BYTES: u64 = 8 << 20;
/// For the journal and the database's own log, beside the files.
const SPARE_BYTES: u64 = 16 << 20;
/// Beyond these, snapshots that differ are replaced without being kept. The files always are kept.
const KEPT_MAX: usize = 16;

/// A copy has failed because of its donor, so more room at this location would not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct DonorFailure(pub String);

#[derive(Default)]
pub(super) struct Replacing {
    /// The copy is to be set aside before it is filled.
    is_unusable: bool,
    /// Its snapshots are known to equal those of the same ids at the other locations.
    has_equal_snapshots: bool,
    /// It has something that the others lack, and that may be wanted.
    is_overruled: bool,
    /// The last copy failed because the pool is too small, even without the old state.
    is_too_small: bool,
}

impl Replacing {
    pub(super) fn new(is_unusable: bool) -> Self {
        Self { is_unusable, ..Self::default() }
    }
}

impl Group {
    /// When it returns, the disk says that the copy has no position, and has a way back.
    pub(super) fn prepare_for_copy(&self, donor: ServerId) -> Result<(), Failure> {
        let mut replacing = self.fetching.replacing.lock();
        if replacing.is_too_small {
            self.check_fit(donor)?;
            replacing.is_too_small = false;
        }
        let source = self.ask(donor, GetLastState, PATIENCE)?;
        let source = source.ok_or_else(|| DonorFailure("the donor has no whole copy".into()))?;
        let order = self.order.lock();
        self.check_wanted()?;
        if replacing.is_unusable {
            self.discard_copy(recovery::set_aside)?;
            replacing.is_unusable = false;
        }
        replacing.has_equal_snapshots |= self.core.lock().summary.position.is_some();
        let is_overruled = !replacing.is_overruled && self.has_updates_beyond(&source.position);
        self.give_up_position(is_overruled)?;
        replacing.is_overruled |= is_overruled;
        drop(order);
        if !replacing.has_equal_snapshots {
            for snapshot in self.snapshots_unlike(donor)? {
                self.replace_snapshot(snapshot, true)?;
            }
            replacing.has_equal_snapshots = true;
        }
        Ok(())
    }

    /// Whether this copy may have agreed updates that a copy at `source` lacks.
    fn has_updates_beyond(&self, source: &Position) -> bool {
        let core = self.core.lock();
        let view = core.machine.view();
        let lacks = |it: &Position| core.history.agreed.as_ref().is_some_and(|own| !it.covers(own));
        view.overruled.contains(&self.me)
            || view.left_at.get(&self.me).is_some_and(lacks)
            || lacks(source)
    }

    /// With `keep`, the present state stays for good. The caller has `order`.
    fn give_up_position(&self, keep: bool) -> Result<(), Failure> {
        let storage = &self.hub.node().storage;
        let is_consistent = match storage.image(self.id) {
            Ok(image) => !image.is_importing()?,
            Err(_) => false,
        };
        if is_consistent {
            let shared = Local::open(storage, self.id, &self.journal)?.shared;
            if keep {
                shared.snapshot(transfer::new_kept_snapshot(self.id)?)?;
                tracing::warn!(
                    "fileset {}: this location has updates that the others lack. They are kept in a snapshot, which `glamour-admin show` lists",
                    self.id
                );
            }
            shared.forget_snapshot(transfer::fallback_of(self.id))?;
            shared.snapshot(transfer::fallback_of(self.id))?;
        }
        self.restart_journal(|summary, history| {
            let last_position = summary.position.take().or(history.last_position.take());
            *history = History { agreed: None, last_position };
        })
    }

    /// For a copy that differs from the majority of the locations. It leaves the view, and is copied again.
    pub(super) fn reject_copy(&self) -> Result<(), Failure> {
        let _order = self.order.lock();
        self.local()?;
        if self.halt("it differs from the other locations".into()) {
            tracing::error!(
                "fileset {}: this location differs from the majority, and will be copied again",
                self.id
            );
            let rejected = self.give_up_position(true);
            self.hub.node().recheck_soon();
            rejected?;
        }
        Ok(())
    }

    /// For a snapshot that the other locations lack, or have from another moment.
    pub(super) fn give_up_snapshot(&self, snapshot: FilesetId) -> Result<(), Failure> {
        let is_overruled = self.fetching.replacing.lock().is_overruled;
        self.replace_snapshot(snapshot, is_overruled)
    }

    /// With `keep`, one that the cell knows by a name stays under another id.
    fn replace_snapshot(&self, snapshot: FilesetId, keep: bool) -> Result<(), Failure> {
        let (storage, database) = (&self.hub.node().storage, self.hub.member.database());
        let mut named =
            database.filesets.get(&self.id).into_iter().flat_map(|it| &it.managed.snapshots);
        if keep && named.any(|it| it.id == snapshot) && self.kept_snapshots().len() < KEPT_MAX {
            storage.rename_snapshot(snapshot, transfer::new_kept_snapshot(self.id)?)?;
        } else {
            storage.destroy_snapshot(snapshot)?;
        }
        self.core.lock().summary.ledger.snapshots.retain(|it| it.0 != snapshot);
        Ok(())
    }

    /// The caller has `order`.
    fn discard_copy(
        &self,
        discard: fn(&fileset::managed::Storage, FilesetId) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let local = self.local.write().take();
        // The database must not get deeds that the journal may lack.
        if let (Some(local), Err(cause)) = (local, self.journal.sync()) {
            local.shared.abandon(fileset::Error::Io(cause.to_string()));
        }
        self.journal.close();
        let mut core = self.core.lock();
        (core.summary.position, core.history) = Default::default();
        core.summary.ledger.snapshots.clear();
        drop(core);
        discard(&self.hub.node().storage, self.id)
    }

    /// Does what may let the next copy work. Returns why this one has failed.
    pub(super) fn recover_from_failed_copy(&self, donor: ServerId, cause: Failure) -> Failure {
        let mut replacing = self.fetching.replacing.lock();
        let storage = &self.hub.node().storage;
        replacing.is_unusable |= storage.is_damaged(self.id);
        let is_local = !cause.is::<DonorFailure>() && !cause.is::<CallError>();
        let is_full = is_local && self.available_bytes().is_ok_and(|bytes| bytes < FULL_BYTES);
        let made_room = (is_full && !replacing.is_too_small).then(|| self.make_room(donor));
        replacing.is_too_small |= matches!(made_room, Some(Err(_)));
        if let Err(cause) = self.journal.sync() {
            self.fail(cause.into());
        }
        made_room.and_then(Result::err).unwrap_or(cause)
    }

    /// Deletes the old state, if the new one then fits and a quorum of current copies is serving.
    fn make_room(&self, donor: ServerId) -> Result<(), Failure> {
        self.check_fit(donor)?;
        let _order = self.order.lock();
        self.check_wanted()?;
        let view = self.view();
        let is_needed = view.is_forced || view.holders.len() < view.quorum;
        if is_needed && !view.goes_on_without(self.me) {
            return Err("its pool has no room for a new copy beside the old one, which is kept while too few other locations are current; free some room".into());
        }
        tracing::warn!(
            "fileset {}: the pool has no room for a new copy beside the old one, so the old one is deleted",
            self.id
        );
        self.discard_copy(recovery::destroy_copy)
    }

    /// Fails unless the pool could take the donor's copy in place of this one.
    fn check_fit(&self, donor: ServerId) -> Result<(), Failure> {
        let needed = self.ask(donor, GetSize, PATIENCE)??.saturating_add(SPARE_BYTES);
        let own = self.hub.node().storage.describe(self.id).map_or(0, |it| it.family_bytes);
        let room = self.available_bytes()? + own;
        if room < needed {
            let short = Size((needed - room).next_multiple_of(16 << 20)).rounded();
            return Err(format!(
                "its pool is full; free {short} there, or delete files of the fileset"
            )
            .into());
        }
        Ok(())
    }

    fn available_bytes(&self) -> Result<u64, Failure> {
        let pool = storage_name(&self.hub.member, self.pool.as_ref().ok_or("it is a witness")?);
        Ok(self.hub.node().storage.pool_usage(&pool)?.available_bytes)
    }

    /// The room that a copy of this location needs.
    pub(super) fn size_bytes(&self) -> Result<u64, String> {
        let (storage, tap) = (&self.hub.node().storage, &Tap::default());
        let mut snapshots = storage.describe(self.id).map_err(|it| it.to_string())?.snapshots;
        snapshots.retain(|&id| transfer::is_at_every_location(self.id, id));
        transfer::size_of(&Source::Managed { storage, fileset: self.id, tap }, &snapshots)
            .map_err(|it| it.to_string())
    }
}
