//! Changing the catalog, and removing the rows that nobody sees afterwards.
//!
//! Such a change is not logged. The log is emptied, writers wait, and one transaction does it all.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::tables::Shape;
use super::view::View;
use super::{Family, Keeper, Writer};
use crate::managed::disk::batch::Batch;
use crate::managed::disk::{database, versions};
use crate::managed::format::catalog::Catalog;
use crate::managed::format::history::{Chore, Span};
use crate::{Error, FilesetId, Result};

const CHORE_KEYS: usize = 2048;
/// Each key may dirty several pages, and a full pool has room for few.
const CHORE_KEYS_WHEN_FULL: usize = 16;

/// A change to the catalog in the making.
pub(crate) struct Reshape<'a> {
    pub catalog: Catalog,
    pub batch: Batch<'a>,
    pub writer: &'a mut Writer,
    /// The members whose contents change.
    pub altered: BTreeSet<FilesetId>,
    family: &'a Family,
    before: &'a Arc<Shape>,
}

impl<'a> Reshape<'a> {
    /// Shows the member as it was before this change.
    pub(crate) fn view(&self, id: FilesetId) -> Result<View<'a>> {
        View::new(self.family, self.before, id)
    }
}

impl Family {
    pub(crate) fn reshape<E: From<Error>>(
        &self,
        work: impl FnOnce(&mut Reshape) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut keeper = self.keeper.lock();
        let mut writer = self.quiesce(&mut keeper)?;
        let (before, altered) = (self.shape(), BTreeSet::new());
        let (catalog, batch) = (before.catalog.clone(), Batch::begin(&keeper.connection)?);
        let writer = &mut *writer;
        let mut reshape =
            Reshape { catalog, batch, writer, altered, family: self, before: &before };
        work(&mut reshape)?;
        let chores = self.commit_shape(reshape, &keeper)?;
        keeper.chores = chores;
        Ok(())
    }

    /// Stops the writers, with every update in the database.
    fn quiesce(&self, keeper: &mut Keeper) -> Result<MutexGuard<'_, Writer>> {
        self.health.check()?;
        self.home.dig_deep()?;
        self.start_log(keeper)?;
        // Most of the work is done while writers go on.
        self.checkpoint(keeper)?;
        let mut writer = self.writer.lock();
        self.freeze(&mut writer);
        self.write_frozen(keeper)?;
        Ok(writer)
    }

    fn commit_shape(&self, reshape: Reshape, keeper: &Keeper) -> Result<Vec<Chore>> {
        let Reshape { mut catalog, batch, writer, altered, before, .. } = reshape;
        let named = catalog.members.values().map(|member| member.layer).collect();
        let new_chores = catalog.history.prune(&named).into_iter();
        let new_chores = new_chores.map(|span| Chore { span, key: Bytes::new() });
        let chores: Vec<_> = keeper.chores.iter().cloned().chain(new_chores).collect();
        database::save(batch.connection, "catalog", &catalog)?;
        database::save(batch.connection, "chores", &chores)?;
        database::save(batch.connection, "progress", &self.progress(writer))?;
        if writer.deeds.keys().any(|id| !catalog.members.contains_key(id)) {
            writer.deeds.retain(|id, _| catalog.members.contains_key(id));
            database::save(batch.connection, "deeds", &writer.deeds)?;
        }
        let shape =
            Shape::new(catalog, |id| before.lenses.get(&id).filter(|_| !altered.contains(&id)));
        self.withdraw_roster()?;
        let gate = batch.has_put_rows.then(|| self.gate.write());
        let freed = batch.commit(&[], &self.health)?;
        self.segments.pool_names.write().clone_from(&shape.catalog.pools);
        self.tables.write().shape = Arc::new(shape);
        drop(gate);
        self.settle_blocks(&[], &freed);
        self.resume_allocating(keeper).map_err(|error| self.health.fail(error))?;
        keeper.connection.release_memory().ok();
        Ok(chores)
    }

    /// Does the chores, a little at a time between checkpoints, for as long as `go_on` says.
    /// Returns whether any are left.
    pub(crate) fn do_chores(&self, mut go_on: impl FnMut() -> bool) -> Result<bool> {
        let mut keeper = self.keeper.lock();
        if keeper.chores.is_empty() {
            return Ok(false);
        }
        self.start_log(&mut keeper)?;
        while !keeper.chores.is_empty() && go_on() {
            keeper.chores = self.chore_step(&keeper)?;
            self.trim_if_wasteful(&keeper)?;
            MutexGuard::bump(&mut keeper);
        }
        self.trim(&keeper)?;
        database::shrink(&keeper.connection)?;
        Ok(!keeper.chores.is_empty())
    }

    /// Returns the chores that are left. No reader can tell that this has happened.
    fn chore_step(&self, keeper: &Keeper) -> Result<Vec<Chore>> {
        self.health.check()?;
        self.home.dig_deep()?;
        let limit = (self.home.room_bytes()? >> 16) as usize;
        let limit = limit.clamp(CHORE_KEYS_WHEN_FULL, CHORE_KEYS);
        let (mut chores, shape) = (keeper.chores.clone(), self.shape());
        let Chore { span, key } = chores.remove(0);
        let owner = shape.lineages.iter().find(|lineage| lineage.owns(span.first));
        let mut batch = Batch::begin(&keeper.connection)?;
        let keys = versions::written_in(batch.connection, span, &key, limit)?;
        keys.iter().try_for_each(|(epoch, key)| match owner {
            Some(lineage) => batch.settle(lineage, key),
            None => batch.erase(key, *epoch),
        })?;
        if let Some((first, key)) = keys.into_iter().nth(limit - 1) {
            chores.insert(0, Chore { span: Span { first, ..span }, key: key.into() });
        }
        database::save(batch.connection, "chores", &chores)?;
        self.settle_blocks(&[], &batch.commit(&[], &self.health)?);
        Ok(chores)
    }
}
