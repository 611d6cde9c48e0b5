//! Letting an update in: only with a log to write it to, memory to hold it and room in the pool.

use std::sync::Arc;

use super::Family;
use super::checkpoint::Urgency;
use super::draft::Draft;
use super::sharing::Author;
use super::view::{Entrance, View};
use crate::managed::disk::pool::Pool;
use crate::managed::format::row::Inode;
use crate::managed::format::update::Sequence;
use crate::{Error, ObjectRef, Result};

#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// Adds about this many bytes. It is refused while the pool still has its margin.
    Growth(u64),
    /// Frees space, or adds none for long. It may use most of the margin.
    Upkeep,
}

impl Family {
    /// Makes one update to the fileset that holds `object`. It is on disk once the log is synced
    /// up to the record that is returned.
    pub(crate) fn update<'a, T>(
        &'a self,
        (via, author): (Entrance, Option<&Author>),
        object: ObjectRef,
        need: Need,
        work: impl FnOnce(&mut Draft<'_, 'a>, Arc<Inode>) -> Result<T>,
    ) -> Result<(T, Sequence)> {
        self.admit(need)?;
        let mut writer = self.writer.lock();
        let shape = self.shape();
        let (view, inode) = View::enter(self, &shape, via)?.find(object, author.is_none())?;
        if view.lens.member.importing {
            return Err(Error::ReadOnly);
        }
        let mut draft = Draft::new(self, view, &writer)?;
        draft.attribute(&writer, author)?;
        let result = work(&mut draft, inode)?;
        draft.check_quota(0)?;
        Ok((result, draft.publish_for(author, &mut writer)))
    }

    /// Must be called with no lock held.
    pub(crate) fn admit(&self, need: Need) -> Result<()> {
        self.health.check()?;
        self.require_room(&self.home, need)?;
        if !self.log.is_started() {
            self.start_log(&mut self.keeper.lock())?;
        }
        match self.urgency() {
            Urgency::None => Ok(()),
            Urgency::Due => {
                self.server.wake_housekeeper();
                Ok(())
            }
            Urgency::Overdue => self.catch_up(),
        }
    }

    fn catch_up(&self) -> Result<()> {
        let keeper = self.keeper.lock();
        if self.urgency() == Urgency::Overdue { self.checkpoint(&keeper) } else { Ok(()) }
    }

    pub(crate) fn require_room(&self, pool: &Pool, need: Need) -> Result<()> {
        // The last quarter of the margin is for destroying snapshots, which is never refused.
        let has_room = || match need {
            Need::Growth(bytes) if pool.has_ample_room(bytes) => Ok(true),
            Need::Upkeep if pool.has_ample_room(0) => Ok(true),
            Need::Growth(bytes) => pool.can_grow(bytes),
            Need::Upkeep => Ok(pool.room_bytes()? >= pool.margin_bytes / 4),
        };
        if has_room()? {
            return Ok(());
        }
        self.relieve(pool)?;
        if has_room()? { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Has every family give back what it has freed, and write what it owes.
    pub(crate) fn relieve(&self, pool: &Pool) -> Result<()> {
        pool.dig_deep()?;
        for family in self.server.open_families() {
            let is_own = std::ptr::eq(&*family, self);
            let keeper = if is_own { Some(self.keeper.lock()) } else { family.keeper.try_lock() };
            if let Some(Err(error)) = keeper.map(|keeper| family.flush(&keeper)) {
                tracing::warn!("cannot write out {}: {error}", family.dir.display());
            }
        }
        pool.dig_deep()
    }
}
