//! Whether a request is a kernel's, as the rule `secure` asks. `state::vouching` has the reasoning.

use std::net::IpAddr;

use fileset::SealedHandle;
use nfs4_proto::{Op, Status};
use onc_rpc::FIRST_UNPRIVILEGED_PORT;

use super::Request;

impl Request<'_> {
    /// The caller's address, if it is on a port that only root can use.
    pub(crate) fn privileged_address(&self) -> Option<IpAddr> {
        (self.peer.port() < FIRST_UNPRIVILEGED_PORT).then_some(self.peer.ip())
    }

    /// Sees whether a request from a high port is a kernel's all the same. Returns an error that
    /// would make it show that, for one that may be a migrated 4.0 mount's.
    pub(crate) fn vouch(&mut self, first: Option<&Op>) -> Option<Status> {
        if self.privileged_address().is_some() {
            self.peer.set_port(0);
            return None;
        }
        if self.term.is_some() {
            return None;
        }
        let (address, named) = (self.peer.ip(), self.survey.named);
        // A client id is too short a secret to count anywhere but where Linux needs it.
        let may_be_migrated = self.minor_version == 0 && self.is_moved_and_secure(first);
        let may_be_looked_at = |id| {
            self.server.with_state(|state, _| {
                state.line_vouches(self.call.connection.id, None) || state.admit_guess(address, id)
            })
        };
        if may_be_migrated && !named.is_none_or(may_be_looked_at) {
            return Some(Status::Delay);
        }
        let is_vouched = self.server.with_state(|state, _| match first {
            _ if self.minor_version == 0 => {
                state.line_vouches(self.call.connection.id, named.filter(|_| may_be_migrated))
            }
            Some(Op::Sequence(args)) => state.session_vouches(&args.session, address),
            _ => false,
        });
        if is_vouched {
            self.peer.set_port(0);
        } else if may_be_migrated {
            return self.server.with_state(|state, _| state.challenge(address, named));
        }
        None
    }

    fn is_moved_and_secure(&self, first: Option<&Op>) -> bool {
        let rule = || {
            let Op::Putfh(handle) = first? else { return None };
            let sealed = SealedHandle::parse(handle)?;
            let fileset =
                self.server.cell.fileset(sealed.claimed_fileset()).filter(|it| it.has_moved)?;
            sealed
                .open(&fileset.key)
                .and(fileset.rules.for_address(self.peer.ip()))
                .map(|rule| rule.secure)
        };
        rule() == Some(true)
    }
}
