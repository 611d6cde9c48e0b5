//! Leaving the views before the server stops, so that the others need not wait for its silence.

use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use replication::Servers;

use super::{Group, Hub};

const RECHECK: Duration = Duration::from_millis(20);

impl Hub {
    /// Stays in the views that cannot do without it.
    pub(crate) fn leave_views(&self, deadline: Instant) {
        let mut groups = self.groups();
        while !groups.is_empty() && Instant::now() < deadline {
            groups.retain(|group| !group.try_to_leave());
            thread::sleep(RECHECK);
        }
    }
}

impl Group {
    /// Returns whether there is no more to do.
    fn try_to_leave(&self) -> bool {
        let view = self.view();
        if !view.members.contains(&self.me) {
            self.is_leaving.store(true, SeqCst);
            // The others go on once they have heard from us that our leases are over.
            return view.started || self.failure().is_some();
        }
        let answering = |among: &Servers| {
            let others = among.iter().copied().filter(|&it| it != self.me);
            others.filter(|&it| !self.hub.member.health(it).is_silent()).collect()
        };
        let proposal = self.reform(&view, answering(&view.members));
        let is_possible = view.decide(&proposal).is_ok();
        self.is_leaving.store(is_possible, SeqCst);
        if is_possible {
            self.propose(&mut self.core.lock(), proposal);
        }
        // A location that is catching up is worth waiting for.
        !is_possible && answering(&view.voters) == answering(&view.members)
    }
}
