//! Carries the machines' messages to one peer, those of all filesets together.
//!
//! A call lasts a round trip, so several run side by side. While all are busy, messages wait inside
//! their machines, and go in fewer and fuller calls.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use celldb::ServerId;
use fileset::FilesetId;
use parking_lot::Mutex;
use replication::{Machine, Message, Time};

use super::ledger::{Entry, Payload};
use super::messages::{Bundle, Replicate};
use super::{Group, Hub};
use crate::clock::now;

const LANES: usize = 8;
/// A call takes no further fileset's message once it has so much.
const CALL_BYTES: u64 = 2 << 20;
const TIMEOUT: Duration = Duration::from_secs(3);
const REST_AFTER_FAILURE: Duration = Duration::from_millis(100);

pub(super) struct Link {
    hub: Weak<Hub>,
    to: ServerId,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The filesets that may have a message, each once.
    due: VecDeque<FilesetId>,
    lanes: usize,
    is_beating: bool,
}

type Next = fn(&mut Machine<Payload>, Time, ServerId) -> Option<Message<Payload>>;

impl Link {
    pub(super) fn new(hub: &Arc<Hub>, to: ServerId) -> Arc<Self> {
        Arc::new(Self { hub: Arc::downgrade(hub), to, state: Mutex::default() })
    }

    /// The fileset has a message.
    pub(super) fn kick(self: &Arc<Self>, id: FilesetId) {
        let mut state = self.state.lock();
        if !state.due.contains(&id) {
            state.due.push_back(id);
            if state.due.len() == 1 {
                self.open_lane(&mut state);
            }
        }
    }

    fn open_lane(self: &Arc<Self>, state: &mut State) {
        if state.lanes < LANES {
            state.lanes += 1;
            self.spawn(Self::drive);
        }
    }

    fn spawn(self: &Arc<Self>, errand: fn(&Arc<Self>, &Hub)) {
        if let Some(hub) = self.hub.upgrade() {
            let link = self.clone();
            hub.crew.clone().run(move || errand(&link, &hub));
        }
    }

    fn drive(self: &Arc<Self>, hub: &Hub) {
        while let Some(bundle) = self.gather(hub) {
            self.send(hub, bundle);
        }
    }

    /// `None` closes the lane.
    fn gather(self: &Arc<Self>, hub: &Hub) -> Option<Bundle> {
        let (mut bundle, mut bytes) = (Bundle::new(), 0);
        loop {
            let mut state = self.state.lock();
            if state.due.is_empty() && bundle.is_empty() {
                state.lanes -= 1;
                return None;
            }
            if bytes >= CALL_BYTES && !state.due.is_empty() {
                self.open_lane(&mut state);
            }
            let Some(id) = state.due.pop_front_if(|_| bytes < CALL_BYTES) else {
                return Some(bundle);
            };
            drop(state);
            if let Some(group) = hub.group(id) {
                bytes += self.add(&group, Machine::next_message, &mut bundle);
                if group.core.lock().machine.has_message(now(), self.to) && bytes > 0 {
                    self.kick(id);
                }
            }
        }
    }

    /// Returns the size of the message.
    fn add(&self, group: &Group, next: Next, bundle: &mut Bundle) -> u64 {
        let mut core = group.core.lock();
        let message =
            core.ended.is_none().then(|| next(&mut core.machine, now(), self.to)).flatten();
        let bytes = message.iter().flat_map(|it| &it.entries).map(Entry::size_bytes).sum();
        bundle.extend(message.map(|message| (group.id, group.founded, message)));
        bytes
    }

    /// The machines make up for what is lost.
    fn send(&self, hub: &Hub, bundle: Bundle) {
        if !bundle.is_empty() && hub.ask(self.to, &Replicate(bundle), TIMEOUT).is_err() {
            std::thread::sleep(REST_AFTER_FAILURE);
        }
    }

    /// Keeps leases alive while the lanes wait for the peer's disk.
    pub(super) fn beat_if_jammed(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if state.lanes == LANES && !std::mem::replace(&mut state.is_beating, true) {
            self.spawn(|link, hub| {
                let mut bundle = Bundle::new();
                hub.groups()
                    .iter()
                    .for_each(|it| _ = link.add(it, Machine::next_beat, &mut bundle));
                link.send(hub, bundle);
                link.state.lock().is_beating = false;
            });
        }
    }
}
