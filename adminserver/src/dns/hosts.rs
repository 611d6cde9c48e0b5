//! The addresses of the servers that are advertised by name. They are looked up on a thread of
//! their own, so that no query waits for another name server.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use celldb::Database;
use dmserver::Member;
use names::Host;
use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Hosts(Mutex<HashMap<String, Vec<IpAddr>>>);

impl Hosts {
    pub(super) fn watch(member: Arc<Member>) -> io::Result<Arc<Self>> {
        let hosts = Arc::new(Self::default());
        let keeper = hosts.clone();
        let keep_up = move || {
            while !member.is_removed() {
                let names = advertised(&member.database());
                keeper.0.lock().retain(|name, _| names.contains(name));
                names.iter().for_each(|name| keeper.look_up(name));
                member.wait_for_database(INTERVAL, |database| advertised(database) != names);
            }
        };
        std::thread::Builder::new().name("hosts".into()).spawn(keep_up).map(|_| hosts)
    }

    /// Empty if the name has never resolved.
    pub(super) fn addresses(&self, name: &str) -> Vec<IpAddr> {
        self.0.lock().get(name).cloned().unwrap_or_default()
    }

    /// After a failure the last answer stands.
    fn look_up(&self, name: &str) {
        let Ok(found) = (name, 0).to_socket_addrs() else { return };
        // Debian gives a machine's own name the address 127.0.1.1.
        let found = found.map(|it| it.ip()).filter(|it| !it.is_loopback()).collect();
        self.0.lock().insert(name.into(), found);
    }
}

fn advertised(database: &Database) -> BTreeSet<String> {
    let names = database.members().filter_map(|server| match &server.endpoints.advertise {
        Host::Name(name) => Some(name.clone()),
        Host::Address(_) => None,
    });
    names.collect()
}
