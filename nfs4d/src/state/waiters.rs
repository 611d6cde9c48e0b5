//! Wakes those who wait for a lock, with CB_NOTIFY_LOCK (RFC 8881, 20.11).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nfs4_proto::{CallbackOp, Filehandle, NotifyLockArgs, StateOwner};

use super::channel::Errand;
use super::ids::StateKey;
use super::{ClientId, FileKey, LockRequest, State};
use crate::limits;

/// Nothing happens here when a lock's lease runs out, or it is freed at another location. Linux would
/// sleep for 30 s.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

type Waiter = (ClientId, Arc<[u8]>);

#[derive(Default)]
pub(super) struct Waiters {
    by_file: HashMap<FileKey, HashMap<Waiter, (Filehandle, Instant)>>,
    count: usize,
}

impl State {
    /// Whether the client can be promised a notice.
    pub(super) fn can_wake(&self, id: ClientId) -> bool {
        self.can_call_back(id) && self.clients[&id].name.uses_sessions
    }

    /// For a lock that has just been denied.
    pub(crate) fn await_lock(&mut self, request: LockRequest, handle: Filehandle, now: Instant) {
        let has_room = self.waiters.count < limits::LOCK_WAITERS;
        let client = request.used.session_client.filter(|&id| has_room && self.can_wake(id));
        let known = || {
            let set = self.locks.get(&StateKey(request.used.stateid.other))?;
            Some(self.owners[&set.holder.owner].name.bytes().clone())
        };
        if let Some(waiter) = client.zip(request.new_owner.map(Arc::from).or_else(known)) {
            let waiters = self.waiters.by_file.entry(request.used.file).or_default();
            self.waiters.count += usize::from(waiters.insert(waiter, (handle, now)).is_none());
        }
    }

    /// Each tries again, and waits anew if it must.
    pub(super) fn wake_waiters(&mut self, file: FileKey) {
        for ((client, name), (handle, _)) in self.waiters.by_file.remove(&file).unwrap_or_default()
        {
            self.waiters.count -= 1;
            let owner = StateOwner { client_id: client.0, name: Bytes::from_owner(name) };
            self.send(
                client,
                Errand::to_tell(CallbackOp::NotifyLock(NotifyLockArgs { handle, owner })),
            );
        }
    }

    pub(super) fn wake_long_sleepers(&mut self, now: Instant) {
        let is_due = |(_, since): &(Filehandle, Instant)| now >= *since + LONGEST_SLEEP;
        let due = self.waiters.by_file.iter().filter(|(_, waiters)| waiters.values().any(is_due));
        Vec::from_iter(due.map(|(&file, _)| file)).into_iter().for_each(|it| self.wake_waiters(it));
    }
}
