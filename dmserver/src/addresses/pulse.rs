//! What the servers that have a part in a service address tell each other, ten times a second.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use celldb::ServerId;
use peer::{CallError, Incoming, Message, Reply};
use replication::Time;
use serde::{Deserialize, Serialize};

use super::lease::{Claim, LEASE_MS};
use super::post::{Estate, Post};
use super::watch::{State, Watch};
use crate::clock::now;

const INTERVAL: Duration = Duration::from_millis(100);
/// While clients are waiting for the address.
const HURRIED_INTERVAL: Duration = Duration::from_millis(15);
/// A later answer would grant nothing.
const TIMEOUT: Duration = Duration::from_millis(LEASE_MS);
/// A server that has not said for so long that it can hold an address is taken to have been away.
pub(super) const LAPSE: Duration = Duration::from_millis(LEASE_MS);

#[derive(Serialize, Deserialize)]
struct Pulse {
    from: ServerId,
    words: Vec<Word>,
}

/// About one address, in the term that the sender knows.
#[derive(Serialize, Deserialize)]
struct Word {
    address: IpAddr,
    term: u64,
    claim: Option<Claim>,
    /// If the receiver does not have it yet.
    estate: Option<Estate>,
    has_let_go: bool,
    misses_holder: bool,
    is_able: bool,
}

#[derive(Serialize, Deserialize)]
struct Grant {
    address: IpAddr,
    term: u64,
    edition: Option<(u64, u64)>,
    /// For a holder that is not established.
    estate: Option<Estate>,
}

impl Message for Pulse {
    const PROCEDURE: u32 = 11;
    type Reply = Vec<Grant>;
}

impl Watch {
    pub(super) fn start_pulses(self: &Arc<Self>, state: &mut State) {
        let circles = state.posts.values().map(|post| post.record().circle());
        let peers = circles.filter(|circle| circle.contains(&self.member.id)).flatten();
        for peer in peers.filter(|&peer| peer != self.member.id) {
            if !state.pulsing.contains(&peer) && self.spawn(move |watch| watch.pulse(peer)) {
                state.pulsing.insert(peer);
            }
        }
    }

    /// Ends when the two have no address in common.
    fn pulse(self: &Arc<Self>, peer: ServerId) {
        let mut state = self.state.lock();
        loop {
            let (news, asked) = (state.news, now());
            let words =
                Vec::from_iter(state.posts.values().filter_map(|it| self.word(it, peer, asked)));
            if words.is_empty() {
                state.pulsing.remove(&peer);
                return;
            }
            drop(state);
            let sent = Instant::now();
            let result = self.member.call(peer, &Pulse { from: self.member.id, words }, TIMEOUT);
            match &result {
                Ok(_) => self.member.note_silence(peer, sent, None),
                Err(CallError::Refused(_)) => {}
                Err(cause) => self.member.note_silence(peer, sent, Some(cause.to_string())),
            }
            state = self.state.lock();
            let is_answered = result.is_ok();
            result
                .into_iter()
                .flatten()
                .for_each(|grant| self.take_grant(&mut state, peer, grant, asked));
            let is_waiting =
                |post: &Post| post.claim(now()).is_some_and(|claim| !claim.is_established);
            let is_hurried = is_answered && state.posts.values().any(is_waiting);
            self.has_news.wait_while_for(
                &mut state,
                |it| it.news == news,
                if is_hurried { HURRIED_INTERVAL } else { INTERVAL },
            );
        }
    }

    fn word(&self, post: &Post, peer: ServerId, now: Time) -> Option<Word> {
        let (record, claim) = (post.record(), post.claim(now));
        // A will goes with the word that its maker has let go, so whoever grants the next lease has it.
        let is_news = |it: &&Estate| match claim {
            Some(claim) => claim.is_established && post.lodged.get(&peer) != Some(&it.edition),
            None => it.will.is_some() && post.lease.awaits_holder(now),
        };
        record.circle().is_superset(&[self.member.id, peer].into()).then(|| Word {
            address: record.ip(),
            term: record.term,
            claim,
            estate: post.estate.as_ref().filter(is_news).cloned(),
            has_let_go: post.has_let_go(),
            misses_holder: post.lease.missed_ms(now).is_some(),
            is_able: post.why_unable().is_none()
                && !self.is_leaving.load(SeqCst)
                && self.node().nfs().is_some(),
        })
    }

    fn take_grant(self: &Arc<Self>, state: &mut State, from: ServerId, grant: Grant, asked: Time) {
        let Some(post) = state.posts.get_mut(&grant.address) else { return };
        post.lodged.insert(from, grant.edition.unwrap_or_default());
        grant.estate.into_iter().for_each(|estate| post.take_estate(estate, true));
        post.lease.hear_grant((from, grant.term), asked);
        post.guard_itself(now());
        self.start_keeper(post);
    }

    /// `None` if the call is of another kind.
    pub(crate) fn answer(&self, call: &Incoming) -> Option<Reply> {
        let answer = |Pulse { from, words }| {
            let mut state = self.state.lock();
            let hear = |word: Word| state.posts.get_mut(&word.address)?.hear(from, word, now());
            Ok(words.into_iter().filter_map(hear).collect())
        };
        (call.procedure == Pulse::PROCEDURE).then(|| call.answer(answer))
    }
}

impl Post {
    fn hear(&mut self, from: ServerId, word: Word, now: Time) -> Option<Grant> {
        let Word { address, term, .. } = word;
        let since =
            self.able.remove(&from).filter(|(_, last)| last.elapsed() < LAPSE).map(|it| it.0);
        self.able.extend(
            word.is_able.then(|| (from, (since.unwrap_or_else(Instant::now), Instant::now()))),
        );
        if word.has_let_go {
            self.lease.hear_release(from, term);
        }
        self.lease.hear_report((from, term), word.misses_holder, now);
        word.estate.into_iter().for_each(|estate| self.take_estate(estate, false));
        let claim = word
            .claim
            .filter(|&claim| !self.is_removed && self.lease.hear_claim((from, term), claim, now))?;
        let edition = self.estate.as_ref().map(|it| it.edition);
        Some(Grant {
            address,
            term,
            edition,
            estate: self.estate.as_ref().filter(|_| !claim.is_established).cloned(),
        })
    }
}

#[cfg(any(fuzzing, clippy))]
pub(crate) fn list_messages(catalog: &mut impl crate::fuzzing::Catalog) {
    catalog.json::<Pulse>();
}
