//! Comparing locations, and mending one's damaged blocks from another's.

use std::time::Duration;

use bytes::Bytes;
use celldb::ServerId;
use fileset::managed::PATCH_BYTES;
use fileset::{Error, FilesetId, ObjectRef};

use super::Group;
use super::call::Call;
use super::messages::{GetFingerprint, GetPatch};
use super::request::PATIENCE;

const PATCHES_AT_ONCE: usize = 1 << 16;
/// It reads all of a fileset's metadata.
const FINGERPRINT_TIMEOUT: Duration = Duration::from_secs(3600);

impl Group {
    /// After a call has met an I/O error. Returns whether it may now work, here or elsewhere.
    pub(super) fn recover_for(&self, call: &Call) -> bool {
        if let Err(cause @ Error::Io(_)) =
            self.local().and_then(|local| local.shared.check_intact())
        {
            self.fail(cause.into());
            return true;
        }
        let Some((file, offset, length)) = call.extent() else { return false };
        let first = offset - offset % u64::from(PATCH_BYTES);
        let patches = (first..offset.saturating_add(length)).step_by(PATCH_BYTES as usize);
        patches.map(|offset| self.mend_patch(self.id, file, offset)).sum::<usize>() > 0
    }

    /// Of the fileset or one of its snapshots. Returns how many blocks it has mended.
    pub(crate) fn mend(&self, id: FilesetId) -> usize {
        let damage = self.hub.node().storage.damage(id, PATCHES_AT_ONCE).unwrap_or_default();
        damage.into_iter().map(|(file, offset)| self.mend_patch(id, file, offset)).sum()
    }

    /// Any copy will do, however old: only a block with the right checksum is taken.
    fn mend_patch(&self, id: FilesetId, file: ObjectRef, offset: u64) -> usize {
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

    pub(super) fn fingerprint(&self, snapshot: FilesetId) -> Result<u128, String> {
        drop(self.order.lock());
        if snapshot == self.id || !self.is_own(snapshot) {
            return Err("it lacks a snapshot that the others have".into());
        }
        self.hub.node().storage.fingerprint(snapshot, None).map_err(|it| it.cause.to_string())
    }

    /// Each member's fingerprint of a snapshot that has been taken.
    pub(crate) fn fingerprints(
        &self,
        snapshot: FilesetId,
    ) -> fileset::Result<Vec<(ServerId, Result<u128, String>)>> {
        self.catch_up()?;
        let of = |to| match to == self.me {
            true => self.fingerprint(snapshot),
            false => self
                .ask(to, GetFingerprint(snapshot), FINGERPRINT_TIMEOUT)
                .map_err(|it| it.to_string())?,
        };
        Ok(self.members().into_iter().map(|to| (to, of(to))).collect())
    }
}
