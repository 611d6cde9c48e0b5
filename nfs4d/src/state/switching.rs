//! Sees a Linux client safely through the moment in which it changes servers.
//!
//! Requests that begin in that moment queue for a slot of the old server's, get one afterwards, and
//! use it at the new server. If the mount was the last on the old server, the kernel has freed the
//! slots by then, and may crash. From 4.1 on it frees them only after DESTROY_SESSION, so we
//! are slow to answer that. [`super::escort`] does the like for 4.0.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fileset::FilesetId;
use nfs4_proto::SessionId;

use super::{ClientId, Incarnation, State};
use crate::Holder;

/// Longer than a client takes from its probe to asking for the locations, even a very busy one.
const REMEMBERED: Duration = Duration::from_secs(60);
/// Longer than the queued requests take to arrive. They come by way of the new server, which may be
/// far away or busy, and may have to connect to us first.
const STRAGGLING_TIME: Duration = Duration::from_secs(2);

/// A host that has been told MOVED, and is about to ask where to.
pub(super) struct Switch {
    to: Holder,
    since: Instant,
}

impl State {
    pub(crate) fn begin_switch(&mut self, at: (IpAddr, FilesetId), to: Holder, now: Instant) {
        self.switches.retain(|_, switch| now < switch.since + REMEMBERED);
        self.switches.insert(at, Switch { to, since: now });
    }

    /// Where the host is to go. That holds even if the fileset has come back since: Linux cannot be
    /// sent to the server that it is at.
    pub(crate) fn end_switch(&mut self, at: (IpAddr, FilesetId), now: Instant) -> Option<Holder> {
        self.switches.remove(&at).filter(|it| now < it.since + REMEMBERED).map(|it| it.to)
    }

    /// For a session that its client wants ended: whether it may still get requests.
    pub(crate) fn has_stragglers(&mut self, id: &SessionId, now: Instant) -> bool {
        let Some(session) = self.sessions.get_mut(id) else { return false };
        let is_quiet = now >= *session.ending.get_or_insert(now) + STRAGGLING_TIME;
        self.clients[&session.client].notice.has_followed() && (session.is_busy() || !is_quiet)
    }

    /// Its client must be told nothing that it would act on.
    pub(crate) fn is_ending(&self, id: &SessionId) -> bool {
        self.sessions.get(id).is_some_and(|session| session.ending.is_some())
    }

    /// Another server has sent us a request of one of its clients.
    pub(crate) fn note_front(&mut self, front: Holder, client: ClientId) {
        self.fronts.insert(front, Incarnation::of(client));
    }

    /// The server that gave out the id, if it has forwarded to us.
    pub(crate) fn front_of(&self, client: ClientId) -> Option<Holder> {
        self.fronts.iter().find(|(_, run)| run.is_in(client)).map(|(&front, _)| front)
    }
}
