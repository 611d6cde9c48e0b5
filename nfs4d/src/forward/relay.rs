//! Keeps clients' leases alive at the servers that have their opens and locks.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use super::ask::Asking;
use crate::state::{ClientId, Relay};
use crate::wire::{AnswerBody, QuestionBody, Standing};
use crate::{Copies, Holder, Server};

const TIMEOUT: Duration = Duration::from_secs(2);

impl Server {
    /// How often [`Server::relay_leases`] should be called. Linux renews with a third of its lease left.
    pub fn relay_interval(&self) -> Duration {
        (self.lease / 10).clamp(Duration::from_millis(500), Duration::from_secs(3))
    }

    /// Blocks for as long as the slowest holder takes.
    pub fn relay_leases(&self) {
        let (relays, asked) = self.with_state(|state, now| (state.relays(now), now));
        let mut by_holder: HashMap<Option<Holder>, Vec<Relay>> = HashMap::new();
        for relay in relays {
            by_holder.entry(self.cell.holder(relay.fileset)).or_default().push(relay);
        }
        thread::scope(|scope| {
            for (holder, relays) in by_holder {
                scope.spawn(move || self.relay(holder, &relays, asked));
            }
        });
    }

    fn relay(&self, holder: Option<Holder>, relays: &[Relay], asked: Instant) {
        let nothing = Some(vec![Standing::HasNothing; relays.len()]);
        let standings = holder.map_or(nothing, |holder| self.renew_at(holder, relays));
        let is_location =
            |id| self.cell.fileset(id).is_some_and(|it| it.copies == Copies::Writable);
        let returned =
            Vec::from_iter(relays.iter().filter(|it| holder.is_none() && is_location(it.fileset)));
        self.with_state(|state, now| {
            returned.iter().for_each(|relay| state.note_return(ClientId(relay.who.id)));
            for (relay, standing) in relays.iter().zip(standings.unwrap_or_default()) {
                state.relayed(relay, standing, asked, now);
            }
        });
    }

    fn renew_at(&self, holder: Holder, relays: &[Relay]) -> Option<Vec<Standing>> {
        let (about, expected) =
            (relays.first()?.fileset, self.with_state(|it, _| it.incarnation_of(holder)));
        let asking = Asking { about, holder, expected, timeout: TIMEOUT, may_update: false };
        let clients = relays.iter().map(|relay| relay.who.clone()).collect();
        match self.ask(&asking, QuestionBody::Renew(clients)) {
            Ok(AnswerBody::Renewed(standings)) => Some(standings),
            _ => None,
        }
    }
}
