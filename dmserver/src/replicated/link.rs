//! Carries the machines' messages to one peer, those of all filesets together.
//!
//! They go on streams, and get no replies: acknowledgements are messages in the other direction. One
//! stream has the heartbeats and small updates. Others are opened for bulk data, which those must not
//! queue behind. While a stream is busy, messages wait inside their machines and become fuller.

use std::sync::{Arc, Weak};
use std::time::Duration;

use celldb::ServerId;
use fileset::FilesetId;
use hashlink::LinkedHashSet;
use parking_lot::{Condvar, Mutex};
use peer::{STREAM_IDLE_TIME, StreamSender};
use replication::{Machine, Time};

use super::Hub;
use super::bundle::Bundle;
use super::ledger::Payload;
use crate::clock::now;

/// A fileset with more than this to send is bulk.
const SMALL_BYTES: u64 = 256 << 10;
/// One TCP window does not fill a long and fast link.
const BULK_STREAMS_MAX: usize = 4;
/// A frame takes no further fileset's message once it has so much.
const FRAME_BYTES: u64 = 1 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const REST_AFTER_FAILURE: Duration = Duration::from_millis(100);

pub(super) struct Link {
    hub: Weak<Hub>,
    to: ServerId,
    small: Lane,
    bulk: Lane,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Traffic {
    Small,
    Bulk,
}

/// The streams for one kind of traffic, each with a thread.
#[derive(Default)]
struct Lane {
    state: Mutex<LaneState>,
    work: Condvar,
}

#[derive(Default)]
struct LaneState {
    /// The filesets that may have a message.
    due: LinkedHashSet<FilesetId>,
    streams: usize,
    idle_streams: usize,
}

impl Link {
    pub(super) fn new(hub: &Arc<Hub>, to: ServerId) -> Arc<Self> {
        let (small, bulk) = Default::default();
        Arc::new(Self { hub: Arc::downgrade(hub), to, small, bulk })
    }

    fn lane(&self, traffic: Traffic) -> &Lane {
        if traffic == Traffic::Small { &self.small } else { &self.bulk }
    }

    fn has_bulk(&self, machine: &Machine<Payload>) -> bool {
        machine.backlog_bytes(self.to).is_some_and(|bytes| bytes > SMALL_BYTES)
    }

    /// Sees to it that whatever the fileset's machine has for the peer is sent.
    pub(super) fn offer(self: &Arc<Self>, id: FilesetId, machine: &Machine<Payload>, now: Time) {
        let has_bulk = self.has_bulk(machine);
        if has_bulk {
            self.wake(Traffic::Bulk, id);
        }
        if machine.has_heading(now, self.to) || !has_bulk && machine.has_message(now, self.to) {
            self.wake(Traffic::Small, id);
        }
    }

    fn wake(self: &Arc<Self>, traffic: Traffic, id: FilesetId) {
        let lane = self.lane(traffic);
        let mut state = lane.state.lock();
        if state.due.replace(id).is_some() {
            return;
        }
        let streams_max = if traffic == Traffic::Small { 1 } else { BULK_STREAMS_MAX };
        if state.idle_streams > 0 {
            lane.work.notify_one();
        } else if state.streams < streams_max
            && let Some(hub) = self.hub.upgrade()
        {
            state.streams += 1;
            let link = self.clone();
            hub.crew.clone().run(move || link.run_stream(&hub, traffic));
        }
    }

    /// The machines make up for what is lost.
    fn run_stream(self: &Arc<Self>, hub: &Hub, traffic: Traffic) {
        let (lane, mut stream) = (self.lane(traffic), None);
        while lane.wait_for_work() {
            stream = stream.or_else(|| self.connect(hub));
            let Some(sender) = &mut stream else {
                std::thread::sleep(REST_AFTER_FAILURE);
                // The machines that still have a message say so at their next tick.
                lane.state.lock().due.clear();
                continue;
            };
            if let Err(cause) = self.gather(hub, traffic).send(sender) {
                tracing::debug!("a stream to server {} has failed: {cause}", self.to.0);
                stream = None;
            }
        }
    }

    fn connect(&self, hub: &Hub) -> Option<StreamSender> {
        let opened = hub.member.link(self.to).ok()?.open_stream(CONNECT_TIMEOUT);
        opened
            .inspect_err(|cause| tracing::debug!("cannot reach server {}: {cause}", self.to.0))
            .ok()
    }

    fn gather(self: &Arc<Self>, hub: &Hub, traffic: Traffic) -> Bundle {
        let mut bundle = Bundle::default();
        while bundle.size_bytes() < FRAME_BYTES {
            let Some(id) = self.lane(traffic).state.lock().due.pop_front() else { break };
            let Some(group) = hub.group(id) else { continue };
            let (mut core, now) = (group.core.lock(), now());
            if core.ended.is_some() {
                continue;
            }
            let message = match traffic == Traffic::Small && self.has_bulk(&core.machine) {
                true => core.machine.next_heading(now, self.to),
                false => core.machine.next_message(now, self.to),
            };
            self.offer(id, &core.machine, now);
            drop(core);
            message.into_iter().for_each(|message| bundle.push((id, group.founded), message));
        }
        bundle
    }
}

impl Lane {
    /// Returns false when the caller's stream has been idle for so long that it is to be closed.
    fn wait_for_work(&self) -> bool {
        let mut state = self.state.lock();
        state.idle_streams += 1;
        self.work.wait_while_for(&mut state, |state| state.due.is_empty(), STREAM_IDLE_TIME);
        state.idle_streams -= 1;
        state.streams -= usize::from(state.due.is_empty());
        !state.due.is_empty()
    }
}
