//! Admitting an update only if a quorum has room for it.
//!
//! A member cannot refuse an entry, and cannot reach a deletion that is queued behind one. So each
//! member promises room to the others in its reports, ahead of their writes.

use super::Machine;
use crate::{Payload, Report, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// What has been promised is taken by entries that are on their way. The next reports will tell.
    Later,
    Lacking,
}

impl<P: Payload> Machine<P> {
    /// Promises each other member room for so many bytes beyond what this location has on disk.
    pub fn set_room(&mut self, bytes: u64) {
        self.room_bytes = bytes;
    }

    /// Whether this location, and enough others for a quorum, could store an update of that size.
    /// The driver sees to this location's own room.
    pub fn room_for(&mut self, now: Time, bytes: u64) -> Room {
        let is_quorum = |fits: &dyn Fn(&Report) -> bool| {
            let reports = self.fellows().filter_map(|peer| peer.now.report.as_ref());
            reports.filter(|report| fits(report)).count() + 1 >= self.view.quorum
        };
        let on_its_way =
            |report: &Report| self.tail.bytes_after(self.me, report.durable.get(self.me));
        if is_quorum(&|report| report.room_bytes >= on_its_way(report).saturating_add(bytes)) {
            return Room::Enough;
        }
        if self.is_active() && !is_quorum(&|report| report.room_bytes >= bytes) {
            return Room::Lacking;
        }
        self.hurry(self.applied.get(self.me));
        self.advance(now);
        Room::Later
    }
}
