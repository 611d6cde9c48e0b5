//! The way back to each client, and what waits to be sent along it (RFC 7530, 10.2; RFC 8881, 2.10.3).
//!
//! A client has one call under way at a time. Couriers, which are threads, make the calls.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use nfs4_proto::{CallbackOp, Fattr, SessionId, Status};
use onc_rpc::{ConnectionId, Credential};

use super::ids::StateKey;
use super::{ClientId, State};
use crate::limits;

/// Between attempts to reach a client that did not answer.
const PROBE_INTERVAL: Duration = Duration::from_secs(30);

/// Something to tell or ask a client.
pub(crate) struct Errand {
    /// `None` only sees whether it answers.
    pub op: Option<CallbackOp>,
    /// Gets the attributes that a CB_GETATTR brings.
    pub asker: Option<SyncSender<Fattr>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    /// 4.0: a connection of our own.
    Address {
        to: SocketAddr,
        ident: u32,
    },
    Session {
        id: SessionId,
        connection: ConnectionId,
        sequence: u32,
        credential: Credential,
    },
}

pub(crate) struct Trip {
    pub client: ClientId,
    pub minor_version: u32,
    pub program: u32,
    pub route: Route,
    pub errand: Errand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    Unanswered,
    /// With whether the session's slot has moved on.
    Answered(Status, bool),
}

#[derive(Default)]
pub(super) struct Channel {
    errands: VecDeque<Errand>,
    /// It is among those that are ready, or a courier is on the way.
    is_served: bool,
    /// When it last failed to answer, unless it has since.
    pub down_since: Option<Instant>,
    /// It would have had a delegation if it had bound a connection for the back channel.
    pub is_missed: bool,
}

#[derive(Default)]
pub(super) struct Couriers {
    ready: VecDeque<ClientId>,
    hired: usize,
    travelling: usize,
}

impl Errand {
    pub(super) fn to_tell(op: CallbackOp) -> Self {
        Self { op: Some(op), asker: None }
    }
}

impl State {
    /// With the program to call.
    fn route(&self, id: ClientId) -> Option<(u32, Route)> {
        let client = self.clients.get(&id).filter(|client| !client.is_visitor)?;
        let mut sessions = client.sessions.iter().rev();
        let by_address = || client.callback.as_ref()?.route(client.origin.address);
        sessions.find_map(|id| self.sessions[id].route_back(*id)).or_else(by_address)
    }

    pub(super) fn can_call_back(&self, id: ClientId) -> bool {
        self.route(id).is_some() && self.clients[&id].channel.down_since.is_none()
    }

    /// The client is taken for unreachable until it has answered.
    pub(super) fn probe(&mut self, id: ClientId, now: Instant) {
        self.client_mut(id).channel.down_since = Some(now);
        if self.clients[&id].enrolment.is_none() && self.route(id).is_some() {
            self.send(id, Errand { op: None, asker: None });
        }
    }

    /// For a client that cannot be called, and would be better off if it could.
    pub(super) fn mend_channel(&mut self, id: ClientId, now: Instant) {
        let (has_route, channel) = (self.route(id).is_some(), &mut self.client_mut(id).channel);
        channel.is_missed = !has_route;
        if channel.down_since.is_some_and(|since| now >= since + PROBE_INTERVAL) {
            self.probe(id, now);
        }
    }

    /// Whether the client should hear that we cannot call it.
    pub(super) fn lacks_back_channel(&self, id: ClientId) -> bool {
        let client = &self.clients[&id];
        (client.channel.is_missed || !client.delegations.is_empty())
            && client.sessions.iter().any(|id| self.sessions[id].had_back_channel)
            && self.route(id).is_none()
    }

    /// False if there is no room for it.
    pub(super) fn send(&mut self, id: ClientId, errand: Errand) -> bool {
        let channel = self.clients.get_mut(&id).map(|client| &mut client.channel);
        let Some(channel) = channel.filter(|it| it.errands.len() < limits::ERRANDS_PER_CLIENT)
        else {
            return false;
        };
        channel.errands.push_back(errand);
        if !std::mem::replace(&mut channel.is_served, true) {
            self.couriers.ready.push_back(id);
        }
        true
    }

    /// True if the caller must start one, or else call [`State::dismiss_courier`].
    pub(crate) fn hire_courier(&mut self) -> bool {
        let Couriers { ready, hired, travelling } = &mut self.couriers;
        let is_needed = *hired < (ready.len() + *travelling).min(limits::COURIERS);
        *hired += usize::from(is_needed);
        is_needed
    }

    pub(crate) fn dismiss_courier(&mut self) {
        self.couriers.hired -= 1;
    }

    /// `None` dismisses the courier that asks.
    pub(crate) fn begin_trip(&mut self) -> Option<Trip> {
        while let Some(id) = self.couriers.ready.pop_front() {
            let route = self.route(id);
            let Some(client) = self.clients.get_mut(&id) else { continue };
            let minor_version = client.origin.minor_version;
            match route.and_then(|route| Some((route, client.channel.errands.pop_front()?))) {
                Some(((program, route), errand)) => {
                    self.couriers.travelling += 1;
                    return Some(Trip { client: id, minor_version, program, route, errand });
                }
                None => self.abandon_errands(id),
            }
        }
        self.dismiss_courier();
        None
    }

    pub(crate) fn end_trip(&mut self, trip: Trip, arrival: Arrival, now: Instant) {
        self.couriers.travelling -= 1;
        if let (Route::Session { id, .. }, Arrival::Answered(_, true)) = (&trip.route, arrival) {
            self.sessions.get_mut(id).into_iter().for_each(|it| it.advance_back_slot());
        }
        if !matches!(arrival, Arrival::Answered(Status::Ok, _)) {
            self.note_failure(&trip.errand);
        }
        let Some(client) = self.clients.get_mut(&trip.client) else { return };
        let is_down = arrival == Arrival::Unanswered;
        client.channel.down_since = is_down.then_some(now);
        if is_down || client.channel.errands.is_empty() {
            self.abandon_errands(trip.client);
        } else {
            self.couriers.ready.push_back(trip.client);
        }
    }

    fn abandon_errands(&mut self, id: ClientId) {
        let channel = &mut self.client_mut(id).channel;
        channel.is_served = false;
        std::mem::take(&mut channel.errands).iter().for_each(|errand| self.note_failure(errand));
    }

    fn note_failure(&mut self, errand: &Errand) {
        if let Some(CallbackOp::Recall(args)) = &errand.op {
            self.recall_failed(StateKey(args.stateid.other));
        }
    }
}
