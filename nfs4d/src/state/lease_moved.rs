//! Tells clients that a fileset has moved (RFC 7931, 6.1.3; RFC 8881, 11.11.9.2).
//!
//! Linux is not safe against MOVED as the answer to ordinary requests: a second one, or one to a
//! LOOKUP, starts a second migration, whose failure ends the mount. So those are forwarded, and the
//! client gets LEASE_MOVED. It then probes each of its mounts, and only the probe gets MOVED.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use fileset::FilesetId;
use nfs4_proto::Status;
use onc_rpc::ConnectionId;

use super::client::Client;
use super::{ClientId, State};

/// Linux probes mounts that it has not finished making, and crashes on them.
pub(super) const MOUNT_TIME: Duration = Duration::from_secs(2);
/// Between reminders to a client that goes on sending requests here.
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Notice {
    /// When the client is told, until it probes or has had two leases to do so.
    pending: Option<(Instant, Instant)>,
    reminded: Option<Instant>,
    /// It has let a notice run out, and so cannot follow.
    is_ignored: bool,
    has_followed: bool,
    /// When it asked where to go, until its next request.
    switching_since: Option<Instant>,
}

/// A connection that carries 4.0, whose READ and WRITE name no client.
pub(super) struct Line {
    pub address: IpAddr,
    pub is_vouched: bool,
    heard: Instant,
    has_strayed: bool,
    /// The error for its next request that can be told.
    signal: Option<Status>,
}

impl Notice {
    pub(super) fn give(&mut self, from: Instant, lease: Duration) {
        let from = self.pending.map_or(from, |(earlier, _)| earlier.max(from));
        (self.pending, self.is_ignored) = (Some((from, from + 2 * lease)), false);
    }

    fn remind(&mut self, now: Instant, lease: Duration) {
        let is_time = self.reminded.is_none_or(|last| now >= last + REMINDER_INTERVAL);
        if is_time && self.pending.is_none() && !self.is_ignored {
            self.reminded = Some(now);
            self.give(now + MOUNT_TIME, lease);
        }
    }

    pub(super) fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    pub(super) fn is_due(&self, now: Instant) -> bool {
        self.switching_since.is_none() && self.pending.is_some_and(|(from, _)| from <= now)
    }

    /// The client has a new session.
    pub(super) fn resume(&mut self) {
        self.is_ignored = false;
    }

    pub(super) fn has_followed(&self) -> bool {
        self.has_followed
    }
}

impl State {
    fn with_notice(&mut self, id: ClientId, change: impl FnOnce(&mut Notice, Duration)) {
        if let Some(client) = self.clients.get_mut(&id) {
            change(&mut client.notice, self.lease);
        }
    }

    /// Has the chosen clients look for filesets that have moved.
    pub(super) fn give_notice(
        &mut self,
        is_chosen: impl Fn(ClientId, &Client) -> bool,
        now: Instant,
    ) {
        // A client of a service address stays with it: anywhere else it would not fail over.
        let free = self.clients.iter_mut().filter(|(_, client)| client.enrolment.is_none());
        for (_, client) in free.filter(|(id, client)| is_chosen(**id, client)) {
            client.notice.give(now, self.lease);
        }
        self.tend_notices(now);
    }

    /// As if each client had just sent a request for a fileset that has moved.
    pub(crate) fn remind_everyone(&mut self, now: Instant) {
        let free = self.clients.values_mut().filter(|client| client.enrolment.is_none());
        free.for_each(|client| client.notice.remind(now, self.lease));
    }

    /// A request has been forwarded that the client could have sent to the holder.
    pub(crate) fn strayed(&mut self, client: Option<ClientId>, by: ConnectionId, now: Instant) {
        match (client, self.lines.get_mut(&by)) {
            (Some(id), _) => self.with_notice(id, |notice, lease| notice.remind(now, lease)),
            (None, Some(line)) => line.has_strayed = true,
            (None, None) => {}
        }
    }

    /// Whether to tell the client in the answer to this request. The first after a migration may
    /// come from a mount that has left, which must not be told.
    pub(crate) fn is_notice_due(&mut self, id: ClientId, is_renewal: bool, now: Instant) -> bool {
        let Some(Client { notice, .. }) = self.clients.get_mut(&id) else { return false };
        let since = notice.switching_since.take();
        if since.is_some_and(|since| !is_renewal || now < since + MOUNT_TIME)
            && notice.pending.is_some()
        {
            notice.give(now + MOUNT_TIME, self.lease);
        }
        notice.is_due(now)
    }

    /// Notes a 4.0 request. Returns the error that tells of a move, which one gets in each tick.
    pub(crate) fn heard_on(
        &mut self,
        (connection, address): (ConnectionId, IpAddr),
        can_be_told: bool,
        now: Instant,
    ) -> Option<Status> {
        let new = Line { address, is_vouched: false, heard: now, has_strayed: false, signal: None };
        let line = self.lines.entry(connection).or_insert(new);
        line.heard = now;
        line.signal.take_if(|_| can_be_told)
    }

    /// The host is in the middle of making a mount.
    pub(crate) fn postpone_notices(&mut self, address: IpAddr, now: Instant) {
        if self.has_notices {
            for client in self.clients.values_mut().filter(|it| it.origin.address == address) {
                if client.notice.pending.is_some() {
                    client.notice.give(now + MOUNT_TIME, self.lease);
                }
            }
            self.silence_lines(address);
        }
    }

    pub(super) fn silence_lines(&mut self, address: IpAddr) {
        let lines = self.lines.values_mut().filter(|line| line.address == address);
        lines.for_each(|line| line.signal = None);
    }

    /// The client is going through its mounts.
    pub(crate) fn probed(&mut self, id: ClientId, now: Instant) {
        if let Some(client) = self.clients.get_mut(&id).filter(|client| client.notice.is_due(now)) {
            client.notice.pending = None;
            let address = client.origin.address;
            self.silence_lines(address);
        }
    }

    /// Linux follows a move before it reclaims, if both are due, and then loses its locks. With an id
    /// that we no longer know, it cannot even ask where to go, and gives the move up for good.
    pub(crate) fn is_about_to_reclaim(&self, id: ClientId, now: Instant) -> bool {
        self.clients.get(&id).is_none_or(|client| match client.name.uses_sessions {
            true => !client.reclaim_complete,
            false => client.may_reclaim_until.is_some() && now < client.made + MOUNT_TIME,
        })
    }

    /// The client probed a fileset before it, or the holder, was ready.
    pub(crate) fn probed_too_soon(&mut self, id: ClientId, now: Instant) {
        self.with_notice(id, |notice, lease| notice.give(now + REMINDER_INTERVAL, lease));
    }

    /// The client has asked where the fileset went. Linux moves one mount for each notice, so it
    /// gets another.
    pub(crate) fn followed(&mut self, id: ClientId, fileset: FilesetId, now: Instant) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        client.elsewhere.remove(&fileset);
        (client.notice.has_followed, client.notice.switching_since) = (true, Some(now));
        client.notice.give(now, self.lease);
    }

    pub(super) fn tend_notices(&mut self, now: Instant) {
        let (lease, lines) = (self.lease, self.lines.values_mut());
        let strays =
            lines.filter_map(|it| std::mem::take(&mut it.has_strayed).then_some(it.address));
        let (strays, mut due) = (HashSet::<IpAddr>::from_iter(strays), HashMap::new());
        self.has_notices = false;
        let free = self.clients.values_mut().filter(|client| client.enrolment.is_none());
        for Client { notice, name, origin, skips_turns, escort, .. } in free {
            notice.is_ignored |= notice.pending.take_if(|(_, until)| now > *until).is_some();
            if !name.uses_sessions {
                // It has no session that a request could outlive, and when busy sends no RENEW.
                notice.switching_since.take_if(|since| now > *since + MOUNT_TIME);
            }
            if !name.uses_sessions && strays.contains(&origin.address) {
                notice.remind(now, lease);
            }
            let signal = escort.signal(now).filter(|_| !name.uses_sessions && notice.is_due(now));
            due.extend(signal.map(|signal| (origin.address, signal)));
            self.has_notices |= notice.pending.is_some();
            *skips_turns |= notice.pending.is_some();
        }
        self.lines.values_mut().for_each(|line| line.signal = due.get(&line.address).copied());
    }

    /// A 4.0 client sends no RENEW while it reads or writes, and only the holder sees whose
    /// stateids those are.
    pub(super) fn renew_by_lines(&mut self) {
        let mut heard = HashMap::new();
        for line in self.lines.values() {
            let latest = heard.entry(line.address).or_insert(line.heard);
            *latest = line.heard.max(*latest);
        }
        let forwarded = |it: &&mut Client| !it.name.uses_sessions && !it.elsewhere.is_empty();
        for client in self.clients.values_mut().filter(forwarded) {
            let heard = heard.get(&client.origin.address);
            client.renewed = heard.map_or(client.renewed, |&heard| heard.max(client.renewed));
        }
    }

    /// The hosts that would notice if this server went away. `None` so soon after a restart that
    /// idle ones may not have shown themselves.
    pub(crate) fn dependents(&self, now: Instant) -> Option<Vec<IpAddr>> {
        let connected = HashSet::<IpAddr>::from_iter(self.lines.values().map(|line| line.address));
        // A 4.0 client leaves without a word, and may also close a connection that is only idle.
        let depends = |client: &Client| match client.name.uses_sessions {
            true => !client.sessions.is_empty(),
            false => connected.contains(&client.origin.address) || !client.notice.has_followed,
        };
        let live = self.clients.iter().filter(|&(&id, client)| {
            let is_ours = client.confirmed && !client.is_visitor && client.enrolment.is_none();
            is_ours && !self.has_lapsed(id, now) && depends(client)
        });
        let hosts = std::collections::BTreeSet::from_iter(live.map(|(_, it)| it.origin.address));
        (now >= self.all_heard_by).then(|| hosts.into_iter().collect())
    }
}
