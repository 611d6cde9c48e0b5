//! `doctor`: gathers what every server knows of itself, and says what is wrong and what to do.

mod checks;
mod dns;

use std::thread;
use std::time::{Duration, SystemTime};

use celldb::{Database, NFS_PORT, Server};
use dmserver::{Checkup, Details, GetCheckup, GetDetails, PoolUsage, answers_nfs};
use names::Host;
use peer::Address;

use crate::Cell;
use crate::api::{Check, Finding};

const TIMEOUT: Duration = Duration::from_secs(3);

/// One server, as the one that was asked finds it.
struct Patient<'a> {
    server: &'a Server,
    /// Or why it did not answer.
    checkup: Result<Checkup, String>,
    /// When it was asked, and when it had answered.
    between: [SystemTime; 2],
    pools: Vec<PoolUsage>,
    state_disk_fault: Option<String>,
    answers_nfs: bool,
}

struct Chart<'a> {
    database: &'a Database,
    /// The server that was asked.
    examiner: String,
    patients: Vec<Patient<'a>>,
    /// The service addresses at which NFS is not answered.
    mute_addresses: Vec<Address>,
    /// Those that `status` reports.
    problems: Vec<String>,
}

fn finding(problem: String, remedy: impl Into<String>) -> Finding {
    Finding { problem, remedy: remedy.into() }
}

/// A call to a machine that is down takes long, so all are made at once.
fn each<T: Send, U: Send>(all: impl Iterator<Item = T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(all.map(|it| scope.spawn(|| work(it))));
        threads.into_iter().filter_map(|it| it.join().ok()).collect()
    })
}

impl Cell {
    pub(crate) fn examine(
        &self,
        database: &Database,
        problems: Vec<String>,
        domain: Option<Host>,
    ) -> Vec<Check> {
        let mut patients = each(database.members(), |server| self.visit(server));
        patients.sort_by_key(|it| &it.server.name);
        let addresses = database
            .addresses
            .keys()
            .map(|&it| Address { host: Host::Address(it), port: NFS_PORT });
        let mute_addresses =
            each(addresses, |it| (!answers_nfs(&it)).then_some(it)).into_iter().flatten().collect();
        let chart = Chart {
            database,
            examiner: database.server_name(self.member.id),
            patients,
            mute_addresses,
            problems,
        };
        let own_name = || {
            self.member.cell.name.as_str().parse().ok().filter(|it: &Host| it.bare().contains('.'))
        };
        let dns = domain.or_else(own_name).map(|domain| ("dns", dns::check(database, &domain)));
        let all = checks::ALL.iter().map(|(name, check)| (*name, check(&chart))).chain(dns);
        all.map(|(name, findings)| Check { name: name.into(), findings }).collect()
    }

    fn visit<'a>(&self, server: &'a Server) -> Patient<'a> {
        let (member, asked, is_own) =
            (&self.member, SystemTime::now(), server.id == self.member.id);
        let checkup = match is_own {
            true => Ok(self.node.checkup(member)),
            false => member.call(server.id, &GetCheckup {}, TIMEOUT).map_err(|it| it.to_string()),
        };
        let between = [asked, SystemTime::now()];
        let details = match is_own {
            true => Some(self.node.details(member, GetDetails::default())),
            false if checkup.is_ok() => {
                member.call(server.id, &GetDetails::default(), TIMEOUT).ok()
            }
            false => None,
        };
        let Details { pools, state_disk_fault, .. } = details.unwrap_or_default();
        Patient {
            server,
            checkup,
            between,
            pools,
            state_disk_fault,
            answers_nfs: answers_nfs(&server.endpoints.nfs()),
        }
    }
}
