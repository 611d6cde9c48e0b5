//! Revokes the locks of a location's clients before the other locations may grant them to theirs.
//!
//! The others wait for a lease and [`MARGIN`] from the start of the first epoch that lacks the
//! location, and it has stopped serving by then. So it needs only its clock: no disk, no peer, and no
//! group that still runs. Each request checks that clock, since the process may have been paused.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use celldb::{Fileset, JobId};
use fileset::{FilesetId, ObjectSpace};
use parking_lot::Mutex;

use super::tenure::MARGIN;
use super::{Group, Hub};
use crate::Node;
use crate::clock::now;

/// A location revokes its locks when it has not served for a lease and this long.
const GRACE_MS: u64 = 500;
/// A request that finds the last check to be older makes one itself.
const CHECK_AGE_MAX_MS: u64 = 750;
const CHECK_INTERVAL_MS: u64 = 250;
const _: () =
    assert!(Duration::from_millis(GRACE_MS + CHECK_AGE_MAX_MS).as_millis() < MARGIN.as_millis());

/// It outlives the groups, which are replaced when they fail.
#[derive(Default)]
pub(super) struct LockExpiry {
    checked_at_ms: AtomicU64,
    locations: Mutex<HashMap<FilesetId, Location>>,
}

struct Location {
    founded: JobId,
    /// When it last served, or else when it was first seen.
    served_at_ms: u64,
    has_expired: bool,
    /// It has expired and cannot catch up, so its clients are to be forwarded to another location.
    must_forward: bool,
    /// The tree that clients see has followed `must_forward`.
    is_forwarding: bool,
}

impl Hub {
    /// For a client's request, before it runs.
    pub(crate) fn expire_locks_if_overdue(&self) {
        self.expire_locks(CHECK_AGE_MAX_MS);
    }

    pub(super) fn expire_locks_if_due(&self) {
        self.expire_locks(CHECK_INTERVAL_MS);
    }

    /// Whether the fileset's clients are to be served as if this server had no copy.
    pub(crate) fn must_forward(&self, id: FilesetId) -> bool {
        self.lock_expiry.locations.lock().get(&id).is_some_and(|it| it.must_forward)
    }

    fn expire_locks(&self, age_ms: u64) {
        let expiry = &self.lock_expiry;
        let is_due = || now().0 >= expiry.checked_at_ms.load(SeqCst) + age_ms;
        let Some(node) = is_due().then(|| self.node_if_running()).flatten() else { return };
        let mut locations = expiry.locations.lock();
        if !is_due() {
            return;
        }
        let (now_ms, database) = (now().0, self.member.database());
        for group in self.groups().iter().filter(|group| group.pool.is_some()) {
            let new = || Location::new(group.founded, now_ms);
            let location = locations.entry(group.id).or_insert_with(new);
            location.served_at_ms = location.served_at_ms.max(group.served_at_ms.load(SeqCst));
        }
        locations.retain(|id, location| {
            let is_current = |record: &&Fileset| {
                record.copy_on(self.member.id).is_some()
                    && record.copies.as_ref().is_some_and(|it| it.founded == location.founded)
            };
            let record = database.filesets.get(id).filter(is_current);
            record.map(|record| self.check_location(node, record, location, now_ms)).is_some()
        });
        expiry.checked_at_ms.store(now_ms, SeqCst);
    }

    fn check_location(&self, node: &Node, record: &Fileset, location: &mut Location, now_ms: u64) {
        let Some(nfs) = node.nfs() else { return };
        let has_expired = now_ms > location.served_at_ms + node.lease.as_millis() as u64 + GRACE_MS;
        if has_expired && !location.has_expired {
            nfs.revoke_locks(&spaces(node, record));
        }
        location.has_expired = has_expired;
        let group = || self.group(record.id);
        let is_stranded = || group().is_some_and(|group| self.is_stranded(node, &group, record));
        let must_forward = has_expired && (location.must_forward || is_stranded());
        if must_forward != std::mem::replace(&mut location.must_forward, must_forward) {
            group().inspect(|group| group.publish_edition());
        }
        // Only once the tree has changed, so that a client which opens a file again does so elsewhere.
        if location.is_forwarding != must_forward
            && node.namespace.is_held(record.id) != must_forward
        {
            location.is_forwarding = must_forward;
            if must_forward {
                nfs.revoke_opens(&spaces(node, record));
            }
        }
    }

    /// Whether the location is not about to rejoin the view, while another is there to be forwarded to.
    fn is_stranded(&self, node: &Node, group: &Group, record: &Fileset) -> bool {
        let member = &self.member;
        (group.failure().is_some() || node.why_unfit(member).is_some())
            && record
                .offered()
                .any(|at| at.server != member.id && !member.health(at.server).is_silent())
    }
}

impl Location {
    fn new(founded: JobId, served_at_ms: u64) -> Self {
        Self {
            founded,
            served_at_ms,
            has_expired: false,
            must_forward: false,
            is_forwarding: false,
        }
    }
}

/// Those of the fileset and its snapshots. A space also has the files of filesets that were promoted
/// from the same one, and only the disk could tell those apart.
fn spaces(node: &Node, record: &Fileset) -> Vec<ObjectSpace> {
    let ids = record.managed.snapshots.iter().map(|it| it.id).chain([record.id]);
    ids.filter_map(|id| Some(node.storage.store(id)?.space())).collect()
}
