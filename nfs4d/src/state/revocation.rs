//! Takes opens and locks from clients that have done no wrong, and tells them (RFC 8881, 8.5).
//!
//! The clients of service addresses are left alone. They reclaim at another location instead.

use std::time::Instant;

use nfs4_proto::SEQUENCE_ADMIN_STATE_REVOKED;

use super::{ClientId, FileKey, State};

/// What a client with sessions has yet to hear of state that was revoked.
#[derive(Clone, Copy, Default)]
pub(super) enum RevocationNotice {
    #[default]
    None,
    Due,
    SentSince(Instant),
}

impl State {
    /// Ends the locks and deny modes on the file, with their holders' opens of it.
    pub(crate) fn revoke_locks(&mut self, file: FileKey) {
        const CAUSE: &str = "this server has not served a replicated fileset for a whole lease";
        for id in self.holders_of(file) {
            let client = &self.clients[&id];
            match (client.enrolment, client.name.uses_sessions) {
                (Some(_), _) => {}
                // Nothing else makes a 4.0 client's next RENEW fail.
                (None, false) => self.revoke(id, CAUSE),
                (None, true) => {
                    let address = client.origin.address;
                    tracing::info!("the client at {address} loses its locks on a file: {CAUSE}");
                    self.revoke_opens(file, Some(id));
                }
            }
        }
    }

    /// Ends one client's opens of the file, or those of all.
    pub(crate) fn revoke_opens(&mut self, file: FileKey, only: Option<ClientId>) {
        let keys = self.files.get(&file).into_iter().flat_map(|state| &state.opens);
        let opens = Vec::from_iter(keys.map(|key| (*key, self.opens[key].holder.client)));
        for (key, id) in opens.into_iter().filter(|(_, id)| only.is_none_or(|only| only == *id)) {
            if self.clients[&id].enrolment.is_none() {
                self.give_up_open(key);
                self.client_mut(id).revocation_notice = RevocationNotice::Due;
            }
        }
    }

    /// This server has become a current location of a fileset for which it forwarded the client. What
    /// the client holds at the other location is no longer kept alive.
    pub(crate) fn note_return(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(&id).filter(|it| it.enrolment.is_none()) {
            client.revocation_notice = RevocationNotice::Due;
        }
    }

    /// SEQUENCE has the flag until the client begins to test its stateids, or has had a lease to.
    pub(crate) fn revocation_flags(&mut self, id: ClientId, now: Instant) -> u32 {
        let Some(client) = self.clients.get_mut(&id) else { return 0 };
        match client.revocation_notice {
            RevocationNotice::Due => client.revocation_notice = RevocationNotice::SentSince(now),
            RevocationNotice::SentSince(since) if now < since + client.lease => {}
            _ => return 0,
        }
        SEQUENCE_ADMIN_STATE_REVOKED
    }

    pub(crate) fn acknowledge_revocation_notice(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(&id)
            && matches!(client.revocation_notice, RevocationNotice::SentSince(_))
        {
            client.revocation_notice = RevocationNotice::None;
        }
    }
}
