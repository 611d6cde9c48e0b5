//! Ends invitations by the time that has really passed, so that no step of a clock prolongs one.

use std::collections::BTreeMap;
use std::time::Instant;

use celldb::{Database, Invitation, Record, UnixTime, Write};
use peer::Fingerprint;

use crate::Cell;

/// When this server first saw each open invitation.
#[derive(Default)]
pub(crate) struct InvitationTimers(BTreeMap<Fingerprint, Instant>);

impl InvitationTimers {
    /// The open invitations whose time is up by the wall clock or by the monotonic one.
    pub(crate) fn expired(&mut self, database: &Database) -> Vec<Fingerprint> {
        let open = || database.invitations.values().filter(|it| it.is_open());
        let seen =
            |it: &Invitation| self.0.get(&it.fingerprint).copied().unwrap_or_else(Instant::now);
        self.0 = open().map(|it| (it.fingerprint, seen(it))).collect();
        let is_over = |it: &&Invitation| {
            let age_seconds = self.0[&it.fingerprint].elapsed().as_secs();
            it.expires <= UnixTime::now()
                || it.valid_seconds.is_some_and(|valid| valid <= age_seconds)
        };
        open().filter(is_over).map(|it| it.fingerprint).collect()
    }
}

impl Cell {
    /// Records the end of invitations, so that they stay expired when a clock goes back.
    pub(crate) fn expire_invitations(&self, expired: &[Fingerprint]) {
        if expired.is_empty() {
            return;
        }
        let _alone = self.deciding.lock();
        let Ok(database) = self.consensus.latest() else { return };
        let records = expired.iter().filter_map(|it| database.invitations.get(it).cloned());
        let writes = records
            .map(|it| Write::Put(Record::Invitation(Invitation { has_expired: true, ..it })));
        // After a failure they are still open, and so are tried again.
        let _ = self.consensus.commit(database.revision, writes.collect());
    }
}
