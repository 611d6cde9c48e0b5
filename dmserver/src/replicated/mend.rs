//! Mending a location's damaged blocks from the others, and leaving the view if more is damaged.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use bytes::Bytes;
use celldb::ServerId;
use fileset::managed::PATCH_BYTES;
use fileset::{Error, FilesetId, ObjectRef};

use super::Group;
use super::call::Call;
use super::messages::GetPatch;
use super::request::PATIENCE;

impl Group {
    /// After a call has met an I/O error. Returns whether it may now work, here or elsewhere.
    pub(super) fn recover_for(&self, call: &Call) -> bool {
        if self.leave_if_damaged() {
            return true;
        }
        if let Err(cause @ Error::Io(_)) =
            self.local().and_then(|local| local.shared.check_intact())
            && !self.hub.node().storage.is_damaged(self.id)
        {
            self.fail(cause.into());
            return true;
        }
        let patches = call.extents().into_iter().flat_map(|(file, offset, length)| {
            let first = offset - offset % u64::from(PATCH_BYTES);
            let offsets = (first..offset.saturating_add(length)).step_by(PATCH_BYTES as usize);
            offsets.map(move |offset| (file, offset))
        });
        let mend = |(file, offset)| self.mend_patch(self.id, file, offset);
        BTreeSet::from_iter(patches).into_iter().map(mend).sum::<usize>() > 0
    }

    /// Has a location with damaged metadata copied again, unless it is the only one. Returns whether
    /// it is leaving the view for that.
    pub(super) fn leave_if_damaged(&self) -> bool {
        let is_leaving = self.hub.node().storage.is_damaged(self.id)
            && self.view().voters.len() > 1
            && self.local().is_ok();
        if is_leaving {
            self.restart("its metadata is damaged");
        }
        is_leaving
    }

    /// Reads the journal from the disk. A location whose journal is damaged is copied again.
    pub(crate) fn verify_journal(&self, pace: impl Fn(u64)) -> std::io::Result<()> {
        self.journal.verify(pace)?.inspect(|damage| self.restart(&format!("its journal {damage}")));
        Ok(())
    }

    /// Reads the fileset and its snapshots. Returns how many blocks it has mended.
    pub(crate) fn mend(&self) -> usize {
        let scrubbed = self.hub.node().storage.scrub(self.id, &|_| ControlFlow::Continue(()));
        let damaged = scrubbed.unwrap_or_default().damaged;
        damaged.into_iter().map(|it| self.mend_patch(it.member, it.file, it.offset)).sum()
    }

    /// Any copy will do, however old: only a block with the right checksum is taken.
    pub(crate) fn mend_patch(&self, id: FilesetId, file: ObjectRef, offset: u64) -> usize {
        let is_asked = |to: &ServerId| *to != self.me && !self.hub.member.health(*to).is_silent();
        let mend_from = |to| {
            let patch = self.ask(to, GetPatch(id, file, offset), PATIENCE).ok()??;
            let count = self
                .hub
                .node()
                .storage
                .mend(id, (file, offset), &patch)
                .ok()
                .filter(|&it| it > 0)?;
            let from = self.hub.member.database().server_name(to);
            tracing::warn!(
                "fileset {id}: mended {count} damaged blocks of object {} from {from}",
                file.id.0
            );
            Some(count)
        };
        self.view().locations.into_iter().filter(is_asked).find_map(mend_from).unwrap_or_default()
    }

    fn is_own(&self, id: FilesetId) -> bool {
        id == self.id || self.hub.node().storage.snapshots_of(self.id).contains(&id)
    }

    pub(super) fn patch(&self, GetPatch(id, file, offset): GetPatch) -> Option<Bytes> {
        let store = self.hub.node().storage.store(id).filter(|_| self.is_own(id))?;
        store.read(file, offset, PATCH_BYTES).ok().map(|read| read.data)
    }
}
