//! The [`Store`](crate::Store) calls of a managed fileset.

mod attrs;
mod lookup;
pub(super) mod names;
pub(super) mod orphans;
mod ranges;
pub(super) mod read;
pub(super) mod store;
pub(super) mod write;

use std::sync::Arc;

use super::family::Family;
use super::family::draft::Draft;
use super::family::room::Need;
use super::family::view::{Entrance, View};
use super::format::row::Inode;
use crate::{ObjectRef, Result};

pub(super) const FILE_BYTES_MAX: u64 = i64::MAX as u64;
const LINKS_MAX: u32 = i32::MAX as u32;

/// One call, on the open family.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub family: &'a Family,
    pub via: Entrance,
}

impl Call<'_> {
    fn inspect<T>(self, object: ObjectRef, work: impl Fn(View, &Inode) -> Result<T>) -> Result<T> {
        self.family.read(self.via, |view| {
            let (view, inode) = view.locate(object)?;
            work(view, &inode)
        })
    }

    /// Makes an update, and waits until it is on disk.
    fn change<T>(
        self,
        object: ObjectRef,
        need: Need,
        work: impl FnOnce(&mut Draft, Arc<Inode>) -> Result<T>,
    ) -> Result<T> {
        let (result, sequence) = self.family.update(self.via, object, need, work)?;
        self.family.log.sync(sequence)?;
        Ok(result)
    }

    /// Another object of an update, which must be in the same fileset as the first.
    fn beside(self, draft: &Draft, object: ObjectRef) -> Result<Arc<Inode>> {
        let (view, inode) = View::enter(self.family, draft.view.shape, self.via)?.locate(object)?;
        if view.lens.id == draft.view.lens.id { Ok(inode) } else { Err(crate::Error::CrossDevice) }
    }
}
