//! What a sender knows of its target, and the calls that concern the whole of it.

use fileset::managed::LastIds;
use fileset::{FilesetId, ObjectId, Store};

use crate::channel::{Channel, ask};
use crate::error::Result;
use crate::ids::{self, SnapshotKind};
use crate::protocol::{Check, Request};

pub(super) struct Destination<'a> {
    pub channel: Channel<'a>,
    pub target: FilesetId,
    /// Oldest first.
    pub snapshots: Vec<FilesetId>,
    /// As it was at the last greeting.
    is_empty: bool,
}

impl<'a> Destination<'a> {
    pub(super) fn new(channel: Channel<'a>) -> Self {
        Self { channel, target: FilesetId(0), snapshots: Vec::new(), is_empty: true }
    }

    /// Returns whether the target still has all that this sender has sent it.
    pub(super) fn greet(&mut self, source: &dyn Store) -> Result<bool> {
        let hello = Request::Hello { space: source.space(), root: source.root() };
        let welcome = ask!(self.channel, hello, Welcome { welcome });
        (self.target, self.snapshots) = (welcome.target, welcome.snapshots);
        self.is_empty = welcome.is_empty;
        Ok(std::mem::replace(&mut self.channel.session, welcome.session) == welcome.session)
    }

    pub(super) fn is_greeted(&self) -> bool {
        self.channel.session != 0
    }

    pub(super) fn hang_up(&mut self) {
        self.channel.session = 0;
    }

    pub(super) fn has(&self, snapshot: FilesetId) -> bool {
        self.snapshots.contains(&snapshot)
    }

    /// The objects in which the target differs from its snapshot. `None` if that may be any.
    pub(super) fn touched(&self, since: FilesetId) -> Result<Option<Vec<ObjectId>>> {
        Ok(ask!(self.channel, Request::Touched { since }, Touched { objects }))
    }

    /// A snapshot for deltas to refer to, since the target itself changes under them.
    pub(super) fn basis(&mut self) -> Result<Option<FilesetId>> {
        if self.snapshots.is_empty() && !self.is_empty {
            self.renew_basis()?;
        }
        Ok(self.snapshots.last().copied())
    }

    pub(super) fn renew_basis(&mut self) -> Result {
        self.keep(SnapshotKind::Basis.choose(self.target, &self.snapshots)?)
    }

    /// Returns whether the target has passed its check.
    pub(super) fn settle(
        &self,
        keep: Vec<ObjectId>,
        last: Option<LastIds>,
        check: Check,
    ) -> Result<bool> {
        Ok(ask!(self.channel, Request::Settle { keep, last, check }, Settled { is_sound }))
    }

    /// Keeps the target as it is now.
    pub(super) fn keep(&mut self, snapshot: FilesetId) -> Result {
        ask!(self.channel, Request::Keep { snapshot }, Done {});
        self.snapshots.push(snapshot);
        Ok(())
    }

    /// Destroys the temporary snapshots, unless one is the newest of all.
    pub(super) fn discard_superseded(&mut self) -> Result {
        let (target, newest) = (self.target, self.snapshots.last().copied());
        let is_superseded =
            |id: &mut FilesetId| Some(*id) != newest && ids::is_temporary(target, *id);
        self.discard(is_superseded)
    }

    pub(super) fn discard(&mut self, is_unwanted: impl Fn(&mut FilesetId) -> bool) -> Result {
        for snapshot in Vec::from_iter(self.snapshots.extract_if(.., is_unwanted)) {
            ask!(self.channel, Request::Discard { snapshot }, Done {});
        }
        Ok(())
    }
}

/// A place to count ids from, for a fileset whose space others go on counting in. It is far above
/// the inode numbers of most file systems, and one of 2^26 that are 2^36 apart.
pub(super) fn fresh_range() -> Result<ObjectId> {
    Ok(ObjectId((ids::random()? >> 38).max(1 << 12) << 36))
}
