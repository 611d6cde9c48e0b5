//! Each check, as a function of what has been gathered.

use std::net::IpAddr;
use std::time::Duration;

use celldb::{Fileset, NFS_PORT, Rule, Server};
use dmserver::Checkup;
use names::Size;
use onc_rpc::Transport;

use super::{Chart, Patient, finding};
use crate::api::Finding;

type Check = fn(&Chart) -> Vec<Finding>;

pub(super) const ALL: [(&str, Check); 11] = [
    ("peers", peers),
    ("nfs", nfs),
    ("advertised addresses", advertised),
    ("clocks", clocks),
    ("capabilities", capabilities),
    ("pools", pools),
    ("certificates", certificates),
    ("rules", rules),
    ("clients", clients),
    ("locations", locations),
    ("status", status),
];

const SKEW_MAX: Duration = Duration::from_secs(2);
const WARNING_DAYS: u64 = 30;

impl Chart<'_> {
    fn answered(&self) -> impl Iterator<Item = (&Server, &Checkup)> {
        self.patients.iter().filter_map(|it| Some((it.server, it.checkup.as_ref().ok()?)))
    }

    /// Those of the cell and of every fileset.
    fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.database
            .cell
            .allow
            .iter()
            .chain(self.database.filesets.values().flat_map(|it| &it.allow))
    }

    fn serves_others(&self) -> bool {
        self.rules().any(|it| !it.0.first_host().is_loopback())
    }
}

fn peers(chart: &Chart) -> Vec<Finding> {
    let unreached = |from: &str, to: &Server, cause: &str| {
        finding(
            format!("{from} cannot reach {}: {cause}", to.name),
            format!("start glamourd on {}, and let TCP through to {}", to.name, to.endpoints.peer),
        )
    };
    let own = chart
        .patients
        .iter()
        .filter_map(|it| Some(unreached(&chart.examiner, it.server, it.checkup.as_ref().err()?)));
    // One that the examiner cannot reach either has been named.
    let others = chart.answered().flat_map(|(from, checkup)| {
        checkup.silent.iter().filter_map(|(id, cause)| {
            let (to, _) = chart.answered().find(|it| it.0.id == *id)?;
            Some(unreached(from.name.as_str(), to, cause))
        })
    });
    own.chain(others).collect()
}

fn nfs(chart: &Chart) -> Vec<Finding> {
    let mute = chart.patients.iter().filter(|it| it.checkup.is_ok() && !it.answers_nfs).map(|it| {
        let (name, address) = (&it.server.name, it.server.endpoints.nfs());
        finding(
            format!("{name} is up, but {} gets no answer to NFS at {address}", chart.examiner),
            format!(
                "let TCP through to that port, or correct the --listen or --advertise of {name}"
            ),
        )
    });
    let addresses = chart.mute_addresses.iter().map(|address| {
        finding(
            format!("{} gets no answer to NFS at the service address {address}", chart.examiner),
            "see `glamour-admin address list`, and let TCP through to that port",
        )
    });
    mute.chain(addresses).collect()
}

fn advertised(chart: &Chart) -> Vec<Finding> {
    let serves_others = chart.serves_others();
    let is_unusable = |it: IpAddr| {
        it.is_unspecified()
            || it.is_loopback() && serves_others
            || matches!(it, IpAddr::V6(it) if it.is_unicast_link_local())
    };
    let check = |Patient { server: Server { name, endpoints, .. }, .. }: &Patient| {
        let (host, port) = (&endpoints.advertise, endpoints.nfs_port);
        let remedy = format!("restart {name} with an --advertise that clients can reach");
        Some(match endpoints.nfs().resolve() {
            Err(cause) => {
                finding(format!("{name} goes by {host}, which has no address: {cause}"), remedy)
            }
            Ok(all) if all.iter().any(|it| is_unusable(it.ip())) => {
                finding(format!("{name} goes by {host}, which other machines cannot use"), remedy)
            }
            _ if port != NFS_PORT && chart.patients.len() > 1 => finding(
                format!("{name} serves NFS on port {port}, to which clients follow no referral"),
                format!("give {name} an address of its own, and restart it with port {NFS_PORT}"),
            ),
            _ => return None,
        })
    };
    chart.patients.iter().filter_map(check).collect()
}

fn clocks(chart: &Chart) -> Vec<Finding> {
    let check = |patient: &Patient| {
        let (time, [asked, answered]) = (patient.checkup.as_ref().ok()?.time, patient.between);
        let (skew, side) = match time.duration_since(answered) {
            Ok(ahead) => (ahead, "ahead of"),
            Err(_) => (asked.duration_since(time).ok()?, "behind"),
        };
        let problem = format!(
            "the clock of {} is {} s {side} that of {}",
            patient.server.name,
            skew.as_secs(),
            chart.examiner
        );
        (skew > SKEW_MAX)
            .then(|| finding(problem, "run an NTP client, such as chrony, on every server"))
    };
    chart.patients.iter().filter_map(check).collect()
}

fn capabilities(chart: &Chart) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (Server { id, name, .. }, checkup) in chart.answered() {
        findings.extend(checkup.obstacles.iter().map(|obstacle| {
            finding(
                format!("{name} cannot hold {obstacle}"),
                "mend that, or the address cannot fail over to it",
            )
        }));
        let in_place = chart.database.filesets_on(*id).find(|it| it.pool().is_none());
        let is_shared = chart.serves_others();
        if let Some(fileset) =
            in_place.filter(|_| is_shared && !checkup.gives_ownership).map(|it| &it.name)
        {
            findings.push(finding(
                format!("{name} runs without privileges, so new files in {fileset} belong to the daemon's user"),
                format!("run it as root, or make the fileset managed with `glamour-admin migrate {fileset} {name}`"),
            ));
        }
    }
    findings
}

fn pools(chart: &Chart) -> Vec<Finding> {
    let all =
        chart.patients.iter().flat_map(|it| it.pools.iter().map(|pool| (&it.server.name, pool)));
    let check = |(server, pool): (_, &dmserver::PoolUsage)| {
        if let Some(problem) = &pool.problem {
            return Some(finding(
                format!("on {server}: {problem}"),
                "mount or repair its disk; the server then takes it up by itself",
            ));
        }
        let (total, available) = pool.total_bytes.zip(pool.available_bytes)?;
        let problem = format!(
            "the pool {} of {server} has only {} free",
            pool.name,
            Size(available).rounded()
        );
        (available < policy::reserve_bytes(total)).then(|| {
            finding(
                problem,
                "destroy old snapshots, `migrate` a fileset, or `pool add` another disk",
            )
        })
    };
    let state_disks = chart.patients.iter().filter_map(|it| {
        Some(finding(
            format!("on {}: {}", it.server.name, it.state_disk_fault.as_ref()?),
            "mount or repair that disk; if its contents are lost, remove the server and let it join again",
        ))
    });
    state_disks.chain(all.filter_map(check)).collect()
}

fn certificates(chart: &Chart) -> Vec<Finding> {
    let check = |(server, checkup): (&Server, &Checkup)| {
        let (name, remedy) =
            (&server.name, "replace the files of --tls-cert and --tls-key; that needs no restart");
        let left = match checkup.tls.as_ref()? {
            Ok(end) => (*end)?.duration_since(checkup.time).map(|it| it.as_secs() / 86_400),
            Err(cause) => return Some(finding(format!("on {name}: {cause}"), remedy)),
        };
        let state = match left {
            Err(_) => "has expired".into(),
            Ok(1) => "ends in 1 day".into(),
            Ok(days @ ..WARNING_DAYS) => format!("ends in {days} days"),
            Ok(_) => return None,
        };
        Some(finding(format!("the TLS certificate of {name} {state}"), remedy))
    };
    chart.answered().filter_map(check).collect()
}

/// Any server may be asked for any fileset, so each must be able to admit by every rule.
fn rules(chart: &Chart) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (Server { name, .. }, checkup) in chart.answered() {
        let best = match (&checkup.tls, checkup.knows_client_authorities) {
            (None, _) => Transport::Plain,
            (Some(_), false) => Transport::Tls,
            (Some(_), true) => Transport::MutualTls,
        };
        let unmet = chart.rules().find(|it| !it.0.admits(Transport::Plain) && !it.0.admits(best));
        findings.extend(unmet.map(|rule| {
            finding(
                format!("the rule {rule} admits nobody at {name}"),
                format!(
                    "restart {name} with --tls-cert and --tls-key, and for mtls --tls-client-ca"
                ),
            )
        }));
        let unmet =
            chart.rules().find(|it| it.0.needs_kerberos()).zip(checkup.kerberos.as_ref().err());
        findings.extend(unmet.map(|(rule, cause)| {
            finding(
                format!("the rule {rule} admits nobody at {name}: {cause}"),
                format!(
                    "give {name} a glamourd with Kerberos, and a keytab with its nfs/ principals"
                ),
            )
        }));
    }
    findings
}

/// A server alone may well be meant for its own machine.
fn clients(chart: &Chart) -> Vec<Finding> {
    let is_elsewhere = |it: &Patient| {
        it.server
            .endpoints
            .nfs()
            .resolve()
            .is_ok_and(|all| all.iter().any(|it| !it.ip().is_loopback()))
    };
    let is_shut = chart.patients.len() > 1
        && !chart.serves_others()
        && chart.patients.iter().any(is_elsewhere);
    Vec::from_iter(is_shut.then(|| {
        finding(
            "no rule admits a client on another machine".into(),
            "`glamour-admin cell set allow=NETWORK`",
        )
    }))
}

fn locations(chart: &Chart) -> Vec<Finding> {
    let check = |fileset: &Fileset| {
        let (name, has) = (&fileset.name, fileset.locations.len());
        let wants = usize::from(fileset.wishes.locations?);
        (1..wants).contains(&has).then(|| {
            finding(
                format!("{name} has {has} of the {wants} locations that it should have"),
                format!("`glamour-admin balance`, or `set {name} locations={has}` if that will do"),
            )
        })
    };
    chart.database.filesets_by_name().filter_map(check).collect()
}

/// Those problems carry their own remedies.
fn status(chart: &Chart) -> Vec<Finding> {
    let refer =
        |problem: &String| finding(problem.clone(), "`glamour-admin status` has the details");
    chart.problems.iter().map(refer).collect()
}
