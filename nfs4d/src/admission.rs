//! Applies the rules to a request, and tells the operator how to admit one that was refused.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use nfs4_proto::Status;
use onc_rpc::{Call, Credential, FIRST_UNPRIVILEGED_PORT};
use parking_lot::Mutex;

use crate::rules::Flavor;
use crate::status::Result;
use crate::{Rule, Rules};

const LOG_INTERVAL: Duration = Duration::from_secs(10);
const LOGGED_ADDRESSES: usize = 1024;

pub(crate) struct Admission {
    logged: Mutex<LruCache<(IpAddr, &'static str), Instant>>,
}

impl Admission {
    pub(crate) fn new() -> Self {
        Self { logged: Mutex::new(LruCache::new(LOGGED_ADDRESSES)) }
    }

    /// The rule that admits the call, which counts as coming from `peer`.
    pub(crate) fn rule<'a>(
        &self,
        rules: &'a Rules,
        (call, peer): (&Call, SocketAddr),
    ) -> Result<&'a Rule> {
        let Some(rule) = rules.for_address(peer.ip()) else {
            let secure = peer.port() < FIRST_UNPRIVILEGED_PORT;
            let mut remedy = Rule::new(peer.ip().into());
            remedy.secure = secure;
            self.log(peer, "no rule names its address", (rules, &remedy));
            return Err(Status::Access);
        };
        if !rule.admits(call.connection.transport) {
            let mut remedy = rule.clone();
            remedy.transports.push(call.connection.transport);
            self.log(
                peer,
                "the rule's xprtsec= does not list its kind of connection",
                (rules, &remedy),
            );
            return Err(Status::Access);
        }
        // The port stands for the word of the client's root, which a ticket does not need.
        let is_proved = matches!(call.credential, Credential::Gss(_));
        if rule.secure && !is_proved && peer.port() >= FIRST_UNPRIVILEGED_PORT {
            let mut remedy = rule.clone();
            remedy.secure = false;
            self.log(peer, "its port is not below 1024", (rules, &remedy));
            return Err(Status::Access);
        }
        Ok(rule)
    }

    pub(crate) fn check_flavor(
        &self,
        (rules, rule): (&Rules, &Rule),
        peer: SocketAddr,
        credential: &Credential,
    ) -> Result<()> {
        let flavor = Flavor::of(credential);
        if rule.flavors.contains(&flavor) {
            return Ok(());
        }
        let mut remedy = rule.clone();
        remedy.flavors.push(flavor);
        self.log(peer, "the rule does not list its security flavour", (rules, &remedy));
        Err(Status::Wrongsec)
    }

    fn log(&self, peer: SocketAddr, cause: &'static str, (rules, remedy): (&Rules, &Rule)) {
        let (address, now) = (peer.ip(), Instant::now());
        let mut logged = self.logged.lock();
        if logged.get(&(address, cause)).is_some_and(|&last| now < last + LOG_INTERVAL) {
            return;
        }
        logged.insert((address, cause), now);
        drop(logged);
        let remedy = remedy.narrowed_to(address).to_string();
        let quote = if remedy.contains('(') { "'" } else { "" };
        let place = match rules.are_own {
            true => "the fileset has rules of its own, among which allow=",
            false => "--allow ",
        };
        tracing::warn!(
            "refused {address}: {cause}; {place}{quote}{remedy}{quote} would admit it, if added to the rules that there are"
        );
    }
}
