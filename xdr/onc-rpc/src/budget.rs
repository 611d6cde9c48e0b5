//! Shares a fixed amount of memory among connections so that none can shut the others out.
//!
//! There are two pools. A connection may take any amount from the open one, but only one grant at
//! a time from the reserve. Stalled peers can therefore empty the open pool, but each pins at most
//! one record of the reserve, and the others go on with one record at a time. Beside that, all the
//! connections of one host have a share that they cannot pass.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::Host;

pub(crate) struct Budget {
    open: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
    share_bytes: usize,
    shares: Mutex<HashMap<Host, Weak<Semaphore>>>,
}

impl Budget {
    /// Each pool is made large enough for one grant, or that grant would wait forever.
    pub(crate) fn new(bytes: usize, share_bytes: usize, grant_bytes_max: usize) -> Self {
        let [open, reserve] = [(); 2].map(|()| semaphore((bytes / 2).max(grant_bytes_max)));
        let share_bytes = share_bytes.max(grant_bytes_max);
        Self { open, reserve, share_bytes, shares: Mutex::default() }
    }

    pub(crate) fn account(&self, host: Host) -> Account<'_> {
        let mut shares = self.shares.lock();
        if shares.len() == shares.capacity() {
            shares.retain(|_, share| share.strong_count() > 0);
        }
        let known = shares.get(&host).and_then(Weak::upgrade);
        let share = known.unwrap_or_else(|| semaphore(self.share_bytes));
        shares.insert(host, Arc::downgrade(&share));
        Account { budget: self, turn: semaphore(1), share }
    }
}

/// One connection's access to a [`Budget`].
pub(crate) struct Account<'a> {
    budget: &'a Budget,
    /// Held along with any grant from the reserve.
    turn: Arc<Semaphore>,
    share: Arc<Semaphore>,
}

impl Account<'_> {
    /// Waits for room. Ask once for all that a record needs: two that grow in steps could deadlock.
    pub(crate) async fn grant(&self, bytes: usize) -> Grant {
        let share = acquire(&self.share, bytes).await;
        let from_reserve = async {
            let turn = acquire(&self.turn, 1).await;
            (acquire(&self.budget.reserve, bytes).await, Some(turn))
        };
        let (bytes, turn) = tokio::select! {
            biased;
            bytes = acquire(&self.budget.open, bytes) => (bytes, None),
            both = from_reserve => both,
        };
        Grant { bytes: [bytes, share], _turn: turn }
    }
}

/// The right to hold some memory, given back on drop.
pub(crate) struct Grant {
    bytes: [OwnedSemaphorePermit; 2],
    _turn: Option<OwnedSemaphorePermit>,
}

impl Grant {
    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        for held in &mut self.bytes {
            drop(held.split(held.num_permits().saturating_sub(bytes)));
        }
    }
}

pub(crate) fn semaphore(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)))
}

pub(crate) async fn acquire(semaphore: &Arc<Semaphore>, permits: usize) -> OwnedSemaphorePermit {
    let permits = u32::try_from(permits).expect("a record is smaller than 2 GiB");
    Arc::clone(semaphore).acquire_many_owned(permits).await.expect("the semaphore is never closed")
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    const HOST: Host = Some((std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), false));

    #[test]
    fn the_connections_of_a_host_have_one_share() {
        let budget = Budget::new(600, 20, 10);
        let accounts = [HOST, HOST, HOST, None].map(|host| budget.account(host));
        let held = accounts.each_ref().map(|account| grant_now(account, 10));
        assert_eq!(held.each_ref().map(Option::is_some), [true, true, false, true]);
    }

    fn grant_now(account: &Account<'_>, bytes: usize) -> Option<Grant> {
        match pin!(account.grant(bytes)).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(grant) => Some(grant),
            Poll::Pending => None,
        }
    }

    #[test]
    fn a_greedy_account_leaves_room_for_others_within_the_total() {
        let budget = Budget::new(60, 60, 10);
        let take_all = |account| Vec::from_iter(std::iter::from_fn(|| grant_now(&account, 10)));
        let held = [(); 4].map(|()| take_all(budget.account(HOST)));
        assert_eq!(held.each_ref().map(Vec::len), [4, 1, 1, 0]);
        drop(held);
        assert_eq!(take_all(budget.account(HOST)).len(), 4);
    }

    #[test]
    fn shrinking_gives_back_the_difference() {
        let budget = Budget::new(0, 99, 10);
        let account = budget.account(HOST);
        let mut held = [grant_now(&account, 10).unwrap(), grant_now(&account, 10).unwrap()];
        held[0].shrink_to(3);
        assert!(grant_now(&account, 8).is_none());
        assert!(grant_now(&account, 7).is_some());
    }
}
