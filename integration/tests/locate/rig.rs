//! A locator on one host, and its name server on another.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use integration::{Dnsmasq, Host, Network, wait_until};
use locate::{LocateError, Locator, Settings};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

pub(crate) struct Rig {
    pub(crate) locator: Locator,
    pub(crate) dns: Dnsmasq,
    pub(crate) dns_host: Host,
    pub(crate) host: Host,
    pub(crate) network: Network,
    pub(crate) runtime: Runtime,
    log: Arc<Log>,
}

impl Rig {
    pub(crate) fn new(records: &[&str]) -> Self {
        let network = Network::new();
        let (host, dns_host) = (network.host("asker"), network.host("dns"));
        let (dns, log) = (Dnsmasq::start(&dns_host, records), Arc::<Log>::default());
        // Threads stay in the network namespace in which they were started.
        let runtime = host.enter(|| runtime_with_log(&log));
        let locator = Locator::with_settings(runtime.handle().clone(), settings(&dns));
        Self { locator, dns, dns_host, host, network, runtime, log }
    }

    /// The targets, best first, with a space between them.
    pub(crate) fn locate(&self, reference: &str) -> Result<String, LocateError> {
        let targets = self.locator.locate(&reference.parse().unwrap())?;
        Ok(Vec::from_iter(targets.iter().map(ToString::to_string)).join(" "))
    }

    pub(crate) fn wait_for(&self, reference: &str, targets: &str) {
        wait_until(&format!("{reference} leads to {targets}"), || {
            self.locate(reference).is_ok_and(|found| found == targets)
        });
    }

    pub(crate) fn wait_for_not_found(&self, reference: &str) {
        wait_until(&format!("{reference} is gone"), || {
            matches!(self.locate(reference), Err(LocateError::NotFound(_)))
        });
    }

    /// Checks that `reference` leads to `targets` all the time until `text` is logged.
    pub(crate) fn holds_until_logged(&self, reference: &str, targets: &str, text: &str) {
        wait_until(&format!("{text:?} is logged"), || {
            let is_logged = self.times_logged(text) > 0;
            assert_eq!(self.locate(reference).unwrap(), targets);
            is_logged
        });
    }

    pub(crate) fn times_logged(&self, text: &str) -> usize {
        String::from_utf8_lossy(&self.log.0.lock()).lines().filter(|it| it.contains(text)).count()
    }
}

pub(crate) fn settings(dns: &Dnsmasq) -> Settings {
    Settings { name_servers: vec![dns.address()], ldap_ttl: Duration::from_secs(1) }
}

#[track_caller]
pub(crate) fn assert_unavailable(outcome: Result<String, LocateError>, cause: &str) {
    let is_so = matches!(&outcome, Err(LocateError::Unavailable(why)) if why.contains(cause));
    assert!(is_so, "expected {cause:?}, got {outcome:?}");
}

#[derive(Default)]
struct Log(Mutex<Vec<u8>>);

impl io::Write for &Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn runtime_with_log(log: &Arc<Log>) -> Runtime {
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(log.clone()).finish();
    let dispatch = tracing::Dispatch::new(subscriber);
    let log_here = move || std::mem::forget(tracing::dispatcher::set_default(&dispatch));
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_all().on_thread_start(log_here).build().unwrap()
}
