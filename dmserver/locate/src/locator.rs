//! Runs look-ups for the threads that serve requests, and caches what they find.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::cache::{Entry, LOOK_UP_LIMIT, RETRY_AFTER, no_answer};
use crate::dns::Dns;
use crate::location::Listing;
use crate::map::{self, Maps};
use crate::throttle::Throttle;
use crate::{LocateError, Reference, Target, ldap};

const REFERENCES_MAX: usize = 16_384;
/// For DNS and for LDAP apart, so that neither's outage holds up the other.
const LOOK_UPS_MAX: usize = 64;

#[derive(Clone, Debug)]
pub struct Settings {
    /// With none, those of `/etc/resolv.conf`.
    pub name_servers: Vec<IpAddr>,
    /// How long an answer from LDAP is used before the server is asked again.
    pub ldap_ttl: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { name_servers: Vec::new(), ldap_ttl: Duration::from_secs(30) }
    }
}

/// Turns references into servers. It touches neither files nor the network until it is asked to.
pub struct Locator {
    runtime: Handle,
    slots: Mutex<LruCache<Reference, Arc<Slot>>>,
    sources: Arc<Sources>,
}

#[derive(Default)]
struct Slot {
    entry: Mutex<Entry>,
    finished: Condvar,
    /// The trouble that the log last told of.
    logged: Mutex<Option<String>>,
}

impl Locator {
    /// Look-ups run on `runtime`, which needs I/O, timers and threads of its own.
    pub fn new(runtime: Handle) -> Self {
        Self::with_settings(runtime, Settings::default())
    }

    pub fn with_settings(runtime: Handle, settings: Settings) -> Self {
        let sources = Sources {
            dns: Dns::new(settings.name_servers),
            maps: Maps::new(),
            ldap_ttl: settings.ldap_ttl,
            dns_turns: Semaphore::new(LOOK_UPS_MAX),
            ldap_turns: Semaphore::new(LOOK_UPS_MAX),
            throttle: Mutex::default(),
        };
        Self { runtime, slots: Mutex::new(LruCache::new(REFERENCES_MAX)), sources: sources.into() }
    }

    /// One to ten targets, best first. Failures are logged here, so callers need not.
    ///
    /// Blocks for up to two seconds: call it from a thread that may block, not from a task.
    pub fn locate(&self, reference: &Reference) -> Result<Vec<Target>, LocateError> {
        if let Reference::Server { host, path } = reference {
            return Ok(vec![Target { host: host.clone(), path: path.clone() }]);
        }
        let slot = self.slot(reference);
        let mut entry = slot.entry.lock();
        if entry.begin(Instant::now()) {
            self.runtime.spawn(self.sources.clone().refresh(reference.clone(), slot.clone()));
        }
        if let Some(deadline) = entry.deadline() {
            slot.finished.wait_until(&mut entry, deadline);
        }
        entry.answer()
    }

    fn slot(&self, reference: &Reference) -> Arc<Slot> {
        let mut slots = self.slots.lock();
        slots.get(reference).cloned().unwrap_or_else(|| {
            let slot = Arc::<Slot>::default();
            slots.insert(reference.clone(), slot.clone());
            slot
        })
    }
}

struct Sources {
    dns: Dns,
    maps: Maps,
    ldap_ttl: Duration,
    dns_turns: Semaphore,
    ldap_turns: Semaphore,
    throttle: Mutex<Throttle>,
}

impl Sources {
    async fn refresh(self: Arc<Self>, reference: Reference, slot: Arc<Slot>) {
        let outcome = timeout(LOOK_UP_LIMIT, self.ask(&reference)).await;
        let mut outcome = outcome.unwrap_or_else(|_| Err(no_answer(LOOK_UP_LIMIT)));
        if let Ok(listing) = &mut outcome {
            let earlier = slot.entry.lock().locations().to_vec();
            self.dns.add_addresses(listing, &earlier).await;
        }
        let is_local = matches!(reference, Reference::File { .. });
        let mut entry = slot.entry.lock();
        entry.finish(outcome, if is_local { map::TTL } else { RETRY_AFTER }, Instant::now());
        let trouble = entry.trouble();
        drop(entry);
        self.log(&reference, &mut slot.logged.lock(), trouble);
        slot.finished.notify_all();
    }

    async fn ask(&self, reference: &Reference) -> Result<Listing, LocateError> {
        match reference {
            Reference::Server { .. } => unreachable!("it names its target, and is not looked up"),
            Reference::File { map, key } => self.maps.look_up(map, key).await,
            Reference::Dns { name } => {
                let _turn = self.dns_turns.acquire().await;
                self.dns.look_up(name).await
            }
            Reference::Ldap(reference) => {
                let _turn = self.ldap_turns.acquire().await;
                ldap::look_up(reference, &self.dns, self.ldap_ttl).await
            }
        }
    }

    /// Only changes are logged. One that the throttle holds back is tried again at the next look-up.
    fn log(&self, reference: &Reference, logged: &mut Option<String>, trouble: Option<String>) {
        if *logged != trouble && self.throttle.lock().admit(Instant::now()) {
            match &trouble {
                Some(trouble) => warn!("{reference}: {trouble}"),
                None => info!("{reference} is in order again"),
            }
            *logged = trouble;
        }
    }
}
