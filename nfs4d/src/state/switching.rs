//! Sees a Linux client safely through the moment in which it changes servers.
//!
//! Requests that begin in that moment queue for a slot of the old server's, get one afterwards, and
//! use it at the new server. If the mount was the last on the old server, the kernel has freed the
//! slots by then, and may crash. It frees them only after its last call to the old server, so we
//! are slow to answer that: DESTROY_SESSION on 4.1, and on 4.0 a RENEW that we provoke.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fileset::FilesetId;
use nfs4_proto::SessionId;

use super::{ClientId, Incarnation, State};
use crate::Holder;

/// Longer than a client takes from its probe to asking for the locations.
const PARKING_TIME: Duration = Duration::from_secs(2);
/// Even on a machine that is very busy.
const REMEMBERED: Duration = Duration::from_secs(60);
/// Longer than the queued requests take to arrive.
const STRAGGLING_TIME: Duration = Duration::from_millis(300);

/// A host that has been told MOVED, and is about to ask where to.
pub(super) struct Switch {
    to: Holder,
    since: Instant,
    /// A 4.0 client whose requests for the fileset get STALE_CLIENTID. That makes each wait outside
    /// the queue until the switch is over, and has the client check its lease with us afterwards.
    parked: Option<ClientId>,
}

impl State {
    /// Returns whether the client's requests are parked.
    pub(crate) fn begin_switch(
        &mut self,
        at: (IpAddr, FilesetId),
        client: Option<ClientId>,
        to: Holder,
        now: Instant,
    ) -> bool {
        let is_linux_4_0 = |id: &ClientId| {
            self.clients.get(id).is_some_and(|it| it.given_name.starts_with(b"Linux NFSv4.0 "))
        };
        let parked = client.filter(is_linux_4_0);
        self.switches.retain(|_, switch| now < switch.since + REMEMBERED);
        self.switches.insert(at, Switch { to, since: now, parked });
        parked.is_some()
    }

    pub(crate) fn is_parked(&mut self, at: (IpAddr, FilesetId), now: Instant) -> bool {
        let parked = self
            .switches
            .get(&at)
            .filter(|it| now < it.since + PARKING_TIME)
            .and_then(|it| it.parked);
        let client = parked.and_then(|id| self.clients.get_mut(&id));
        client.map(|client| client.will_check_lease = true).is_some()
    }

    /// Where the host is to go. That holds even if the fileset has come back since: Linux cannot be
    /// sent to the server that it is at.
    pub(crate) fn end_switch(&mut self, at: (IpAddr, FilesetId), now: Instant) -> Option<Holder> {
        self.switches.remove(&at).filter(|it| now < it.since + REMEMBERED).map(|it| it.to)
    }

    /// How long to keep a 4.0 client waiting for the answer to a RENEW.
    pub(crate) fn renewal_delay(&mut self, id: ClientId) -> Duration {
        let is_last_call =
            self.clients.get_mut(&id).is_some_and(|it| std::mem::take(&mut it.will_check_lease));
        if is_last_call { STRAGGLING_TIME } else { Duration::ZERO }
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
