//! The [`Store`](crate::Store) calls of a managed fileset.

mod acls;
mod attrs;
pub(super) mod image;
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
use super::family::sharing::{Author, Deed};
use super::family::view::{Entrance, Rows, View};
use super::format::row::Inode;
use super::format::update::Sequence;
use crate::{ObjectRef, Result};

pub(super) const FILE_BYTES_MAX: u64 = i64::MAX as u64;
const LINKS_MAX: u32 = i32::MAX as u32;

/// One call, on the open family.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub family: &'a Family,
    pub via: Entrance,
    /// Finds a snapshot's nameless files too, and nothing that a promote has taken away.
    pub is_literal: bool,
    /// Other copies do not have what was promoted out of a shared fileset either.
    pub sharing: Option<store::Sharing<'a>>,
}

impl<'a> Call<'a> {
    fn inspect<T>(self, object: ObjectRef, work: impl Fn(View, &Inode) -> Result<T>) -> Result<T> {
        self.family.read(self.via, |view| {
            if self.is_literal {
                let inode = view.inode(object.id)?.filter(|it| it.object == object && !it.doomed);
                return work(view, &*inode.ok_or(crate::Error::Stale)?);
            }
            let (view, inode) = view.find(object, self.sharing.is_none())?;
            work(view, &inode)
        })
    }

    fn update<T>(
        self,
        object: ObjectRef,
        need: Need,
        work: impl FnOnce(&mut Draft<'_, 'a>, Arc<Inode>) -> Result<T>,
    ) -> Result<(T, Sequence)> {
        self.family.update((self.via, self.sharing.and_then(|it| it.author)), object, need, work)
    }

    /// Makes an update after which the call has more to do.
    fn step(
        self,
        object: ObjectRef,
        need: Need,
        work: impl FnOnce(&mut Draft<'_, 'a>, Arc<Inode>) -> Result<()>,
    ) -> Result<()> {
        let Some(author) = self.sharing.and_then(|it| it.author) else {
            return self.update(object, need, work).map(drop);
        };
        let record = |deed| (author.record)(Deed { is_last: false, ..deed });
        let author = Author { record: &record, ..*author };
        self.family.update((self.via, Some(&author)), object, need, work).map(drop)
    }

    /// Makes an update, and waits until it is on disk.
    fn change<T>(
        self,
        object: ObjectRef,
        need: Need,
        work: impl FnOnce(&mut Draft, Arc<Inode>) -> Result<T>,
    ) -> Result<T> {
        let (result, sequence) = self.update(object, need, work)?;
        self.family.log.sync(sequence)?;
        Ok(result)
    }

    /// Another object of an update, which must be in the same fileset as the first.
    fn beside(self, draft: &Draft, object: ObjectRef) -> Result<Arc<Inode>> {
        let (view, inode) = View::enter(self.family, draft.view.shape, self.via)?
            .find(object, self.sharing.is_none())?;
        if view.lens.id == draft.view.lens.id { Ok(inode) } else { Err(crate::Error::CrossDevice) }
    }
}
