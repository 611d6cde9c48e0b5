//! Keeps a Linux 4.0 client's record of this server alive while its last mount leaves.
//!
//! [`super::switching`] says why that is needed. On 4.0 only two things keep the record: another
//! mount, and a periodic RENEW that is unanswered. A busy client sends none, unless it thinks that
//! its lease is 0 seconds. So a client whose last mount may be about to leave is
//!
//! 1. prodded: STALE_CLIENTID makes it send RENEW, and CB_PATH_DOWN makes it ask for the lease again;
//! 2. hurried: it is told 0, and sends a RENEW every five seconds;
//! 3. sent on while we hold one of those back.
//!
//! If any step fails, the client stays and is forwarded.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fileset::FilesetId;
use nfs4_proto::Status;

use super::client::Client;
use super::lease_moved::MOUNT_TIME;
use super::linux::is_linux_4_0;
use super::{ClientId, State};
use crate::limits;
use crate::status::Result;

/// Linux's shortest interval between renewals, and some slack.
pub(crate) const RENEWAL_INTERVAL: Duration = Duration::from_secs(7);
/// For a request to arrive that can be told LEASE_MOVED, and then for the probe.
const FIRST_HOLD: Duration = Duration::from_secs(2);
/// No request is told unless the hold has so long to go. A tick may come a second late.
const PROBE_TIME: Duration = Duration::from_millis(1500);
/// For the switch, and for the requests that were queued during it.
const SWITCH_HOLD: Duration = Duration::from_secs(10);
/// Linux gives a RENEW up after a minute.
const LONGEST_HOLD: Duration = Duration::from_secs(45);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Usual,
    Prodded,
    Hurried,
}

#[derive(Default)]
pub(super) struct Escort {
    stage: Stage,
    /// When a RENEW came that we have not answered, and when we will.
    hold: Option<(Instant, Instant)>,
    /// The last mount that it has probed and that stays, and when that was.
    stayed: Option<(FilesetId, Instant)>,
    /// When a RENEW of its last got LEASE_MOVED.
    told: Option<Instant>,
}

/// Whether a probe may get MOVED.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Clearance {
    Given,
    /// The client is idle, and its next RENEW is due within [`RENEWAL_INTERVAL`].
    Soon,
    Refused,
}

impl Escort {
    /// What a READ, WRITE or OPEN of the client's is to fail with, if it has a notice due.
    pub(super) fn signal(&self, now: Instant) -> Option<Status> {
        match self.stage {
            Stage::Usual => Some(Status::LeaseMoved),
            Stage::Prodded => Some(Status::StaleClientid),
            Stage::Hurried => {
                self.hold.filter(|&(_, until)| now + PROBE_TIME < until).map(|_| Status::LeaseMoved)
            }
        }
    }
}

impl State {
    /// The client has probed a mount that it is not to take elsewhere.
    pub(crate) fn probed_and_stays(&mut self, id: ClientId, fileset: FilesetId, now: Instant) {
        self.clients
            .get_mut(&id)
            .into_iter()
            .for_each(|client| client.escort.stayed = Some((fileset, now)));
    }

    /// For a probe of a mount that could leave. Unless it may, the client is told again later.
    pub(crate) fn clear_to_leave(
        &mut self,
        id: ClientId,
        fileset: FilesetId,
        now: Instant,
    ) -> Clearance {
        let is_at_risk = |it: &&mut Client| is_linux_4_0(&it.given_name);
        let Some(Client { escort, notice, .. }) = self.clients.get_mut(&id).filter(is_at_risk)
        else {
            return Clearance::Given;
        };
        let (end, stayed) = (now + SWITCH_HOLD, escort.stayed.take());
        if let Some((_, until)) = escort.hold.as_mut().filter(|it| end < it.0 + LONGEST_HOLD) {
            *until = end;
            return Clearance::Given;
        }
        if stayed.is_some_and(|(other, at)| other != fileset && now < at + MOUNT_TIME) {
            return Clearance::Given;
        }
        if !notice.is_pending() {
            notice.give(now + MOUNT_TIME, self.lease.max(2 * RENEWAL_INTERVAL));
        }
        match escort.stage {
            Stage::Hurried if escort.told.is_some_and(|it| now < it + RENEWAL_INTERVAL) => {
                return Clearance::Soon;
            }
            Stage::Hurried => {}
            Stage::Usual | Stage::Prodded => escort.stage = Stage::Prodded,
        }
        Clearance::Refused
    }

    /// The lease that a 4.0 client at the address is told of.
    pub(crate) fn lease_to_tell(&mut self, address: IpAddr) -> Duration {
        let mut lease = self.lease;
        for client in self.clients.values_mut().filter(|it| it.origin.address == address) {
            if client.escort.stage != Stage::Usual {
                (client.escort.stage, lease) = (Stage::Hurried, Duration::ZERO);
            }
        }
        if lease.is_zero() {
            self.silence_lines(address);
        }
        lease
    }

    /// Takes a RENEW that is no part of a probe. Returns whether [`State::renewal_hold`] is to be
    /// asked until it allows an answer.
    pub(crate) fn begin_renewal(&mut self, id: ClientId, now: Instant) -> Result<bool> {
        if !self.is_notice_due(id, true, now) {
            return Ok(false);
        }
        let held = self.clients.values().filter(|it| it.escort.hold.is_some()).count();
        let Some(Client { escort, .. }) = self.clients.get_mut(&id) else { return Ok(false) };
        match escort.stage {
            Stage::Usual => Err(Status::LeaseMoved),
            Stage::Prodded => Err(Status::CbPathDown),
            Stage::Hurried if escort.hold.is_some() || held >= limits::HELD_RENEWALS => Ok(false),
            Stage::Hurried => {
                escort.hold = Some((now, now + FIRST_HOLD));
                self.tend_notices(now);
                Ok(true)
            }
        }
    }

    /// Whether the RENEW is still held back. If not, this is its answer.
    pub(crate) fn renewal_hold(&mut self, id: ClientId, now: Instant) -> Result<bool> {
        let Some(client) = self.clients.get_mut(&id) else { return Err(Status::Expired) };
        client.renewed = now;
        if client.escort.hold.is_some_and(|(_, until)| now < until) {
            return Ok(true);
        }
        client.escort.hold = None;
        client.escort.told = client.notice.is_due(now).then_some(now);
        client.escort.told.map_or(Ok(false), |_| Err(Status::LeaseMoved))
    }
}
