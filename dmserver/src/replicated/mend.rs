//! Mending a location's damaged blocks from the others, and leaving the view if more is damaged.

use std::collections::BTreeSet;

use fileset::Error;
use fileset::managed::{DamagedPlace, PATCH_BYTES};

use super::Group;
use super::call::Call;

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
        let mend = |(file, offset)| {
            self.hub.node().mend(&self.hub.member, &DamagedPlace { member: self.id, file, offset })
        };
        BTreeSet::from_iter(patches).into_iter().map(mend).sum::<usize>() > 0
    }

    /// Has a location with damaged metadata copied again, unless it is the only current one. Returns whether
    /// it is leaving the view for that.
    pub(super) fn leave_if_damaged(&self) -> bool {
        let is_leaving = self.hub.node().storage.is_damaged(self.id)
            && !self.view().depends_on(self.me)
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
}
