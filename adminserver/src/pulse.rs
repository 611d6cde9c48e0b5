//! Which servers are alive and how busy, as far as this one knows without asking.

use celldb::ServerId;

use crate::Cell;

impl Cell {
    /// In requests a second. `None` if the server does not answer its pings.
    pub(crate) fn load_of(&self, server: ServerId) -> Option<u64> {
        if server == self.member.id {
            return Some(self.node.requests_per_second());
        }
        let health = self.member.health(server);
        (!health.is_silent()).then_some(health.requests_per_second)
    }
}
