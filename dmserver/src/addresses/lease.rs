//! Who may answer at a service address: its holder, while a majority of its guardians has lately
//! granted it a lease. A guardian grants none to a new holder while one to an old holder may last.
//!
//! This is one server's part, as holder and as guardian. It has no I/O and no clock.

use std::collections::BTreeMap;

use celldb::{ServerId, ServiceAddress};
use replication::Time;

pub(super) const LEASE_MS: u64 = 1000;
/// A lease on the guardian's clock, which may run a tenth faster than the holder's.
const PROMISE_MS: u64 = 1101;
/// A holder that has had no lease for so long is missed.
pub(super) const SILENCE_MS: u64 = 1200;
/// For how long another guardian's word counts that it misses the holder too.
const REPORT_MS: u64 = 400;

/// What the holder says when it asks for a lease.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(super) struct Claim {
    /// It has had a lease in this term, so no earlier holder has one.
    pub is_established: bool,
    /// It has one now.
    pub is_holding: bool,
}

#[derive(Clone)]
pub(super) struct Lease {
    me: ServerId,
    record: ServiceAddress,
    /// The holder and term of our last grant. `None` for those from before we started.
    promised_to: Option<(ServerId, u64)>,
    promised_until: Time,
    missed_at: Time,
    /// It has said in this term that it has a lease.
    has_heard_holder: bool,
    /// Until when each other guardian is taken to miss the holder.
    reports: BTreeMap<ServerId, Time>,
    /// The end of the lease that each guardian has granted us in this term.
    grants: BTreeMap<ServerId, Time>,
    is_established: bool,
}

fn after(time: Time, span_ms: u64) -> Time {
    Time(time.0 + span_ms)
}

impl Lease {
    pub(super) fn new(me: ServerId, record: ServiceAddress, now: Time) -> Self {
        let (reports, grants) = Default::default();
        let (promised_until, missed_at) =
            (after(now, PROMISE_MS), after(now, PROMISE_MS + SILENCE_MS));
        Self {
            me,
            record,
            promised_to: None,
            promised_until,
            missed_at,
            has_heard_holder: false,
            reports,
            grants,
            is_established: false,
        }
    }

    pub(super) fn record(&self) -> &ServiceAddress {
        &self.record
    }

    /// The record must be on disk, so that a restart never brings an older term back.
    pub(super) fn learn(&mut self, record: ServiceAddress, now: Time) {
        if record.term != self.record.term {
            let (promised_to, promised_until) = (self.promised_to, self.promised_until);
            *self = Self { promised_to, promised_until, ..Self::new(self.me, record, now) };
        } else {
            self.record = record;
        }
    }

    /// `None` unless this server is the holder.
    pub(super) fn claim(&self, now: Time) -> Option<Claim> {
        let claim =
            Claim { is_established: self.is_established, is_holding: now < self.held_until() };
        (self.record.holder == self.me).then_some(claim)
    }

    /// Returns whether it grants a lease.
    pub(super) fn hear_claim(
        &mut self,
        (from, term): (ServerId, u64),
        claim: Claim,
        now: Time,
    ) -> bool {
        if (from, term) != (self.record.holder, self.record.term) {
            return false;
        }
        if claim.is_holding {
            (self.missed_at, self.has_heard_holder) = (after(now, SILENCE_MS), true);
        }
        let is_free = claim.is_established
            || now >= self.promised_until
            || self.promised_to == Some((from, term));
        if is_free {
            (self.promised_to, self.promised_until) = (Some((from, term)), after(now, PROMISE_MS));
        }
        is_free
    }

    /// The server answers in no term before this one, and never will again.
    pub(super) fn hear_release(&mut self, from: ServerId, term: u64) {
        if self.promised_to.is_some_and(|(holder, old)| holder == from && old < term) {
            self.promised_until = Time(0);
        }
    }

    /// `asked` is when we sent the claim.
    pub(super) fn hear_grant(&mut self, (from, term): (ServerId, u64), asked: Time) {
        if term == self.record.term {
            let until = self.grants.entry(from).or_default();
            *until = after(asked, LEASE_MS).max(*until);
            self.is_established |= asked < self.held_until();
        }
    }

    pub(super) fn held_until(&self) -> Time {
        let is_granted =
            |end: &Time| self.record.is_majority(|it| self.grants.get(&it) >= Some(end));
        self.grants.values().copied().filter(is_granted).max().unwrap_or_default()
    }

    pub(super) fn has_heard_holder(&self) -> bool {
        self.has_heard_holder
    }

    /// Whether the term is new, and its holder is yet to get its first lease.
    pub(super) fn awaits_holder(&self, now: Time) -> bool {
        !self.has_heard_holder && self.missed_ms(now).is_none()
    }

    /// For how long the holder has been missed.
    pub(super) fn missed_ms(&self, now: Time) -> Option<u64> {
        now.0.checked_sub(self.missed_at.0)
    }

    pub(super) fn hear_report(
        &mut self,
        (from, term): (ServerId, u64),
        is_missed: bool,
        now: Time,
    ) {
        if term == self.record.term {
            self.reports.insert(from, if is_missed { after(now, REPORT_MS) } else { now });
        }
    }

    /// One guardian's bad link is no reason to move the address.
    pub(super) fn is_missed_by_majority(&self, now: Time) -> bool {
        let agrees = |it| it == self.me || self.reports.get(&it).is_some_and(|&until| now < until);
        self.missed_ms(now).is_some() && self.record.is_majority(agrees)
    }

    /// After a pause of our own, the holder's silence says nothing about it.
    pub(super) fn wake(&mut self, now: Time) {
        self.missed_at = self.missed_at.max(after(now, SILENCE_MS));
    }
}

#[cfg(test)]
mod tests;
