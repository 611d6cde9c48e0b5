//! The cell's servers, their clients and pools, and what is wrong.

use celldb::{Directory, NFS_PORT, Server, Standing};
use dmserver::{GetDetails, PoolUsage};
use names::{Host, Label};

use super::{Look, Reports};
use crate::api::{ClientView, PoolView, Role, ServerState, ServerView, Status};
use crate::raft::View;

const FILESET_PROBLEMS_SHOWN: usize = 20;

impl Look<'_> {
    fn servers(&self) -> Vec<&Server> {
        let mut servers = Vec::from_iter(self.database.members());
        servers.sort_by_key(|server| &server.name);
        servers
    }

    pub(crate) fn status(&self) -> Status {
        let (reports, mut view) = (self.reports(), self.cell.consensus.view());
        view.leader = view.leader.filter(|_| self.doubt.is_none());
        let servers = Vec::from_iter(
            self.servers().into_iter().map(|server| self.server_view(server, &reports, &view)),
        );
        let mut problems = Vec::from_iter(self.doubt.clone());
        problems.extend(servers.iter().filter_map(|server| server_problem(server, servers.len())));
        for (&server, report) in &reports {
            let pools = report.pools.iter().filter_map(|pool| pool.problem.as_ref());
            let closed = report.state_disk_fault.iter().chain(pools).chain(&report.trouble);
            problems.extend(
                closed
                    .map(|problem| format!("on {}: {problem}", self.database.server_name(server))),
            );
        }
        let (voters, wanted) = (view.voters.len(), crate::voters::wanted_count(servers.len()));
        problems.extend((voters < wanted).then(|| format!("only {voters} of the {wanted} voters are in place, until more servers are up to date")));
        let addresses = self.addresses(&reports);
        problems.extend(self.address_problems(&reports, &addresses));
        problems.extend(self.lease_problem(&reports));
        problems.extend(self.fileset_problems(&reports));
        Status {
            cell: self.cell.member.cell.name.clone(),
            server: self.cell.node.identity().name,
            quorum: self.doubt.is_none(),
            leader: servers
                .iter()
                .find(|server| server.role == Role::Leader)
                .map(|server| server.name.clone()),
            servers,
            filesets: self.database.filesets.size(),
            addresses,
            survival: self.survival(&reports),
            running_jobs: self.database.jobs.values().filter(|job| !job.is_finished()).count(),
            problems,
        }
    }

    fn server_view(&self, server: &Server, reports: &Reports, view: &View) -> ServerView {
        let (report, health) = (reports.get(&server.id), self.cell.member.health(server.id));
        ServerView {
            name: server.name.clone(),
            state: match report {
                _ if server.standing == Standing::Leaving => ServerState::Leaving,
                Some(_) => ServerState::Up,
                None if health.is_silent() && !health.is_down => ServerState::CutOff,
                None => ServerState::Down,
            },
            role: match view.voters.contains(&server.id) {
                _ if view.leader == Some(server.id) => Role::Leader,
                true => Role::Voter,
                false => Role::Learner,
            },
            host: server.endpoints.advertise.clone(),
            nfs_port: server.endpoints.nfs_port,
            peer_address: server.endpoints.peer.clone(),
            site: server.site.clone(),
            subnets: server.subnets.clone(),
            tier: server.tier,
            closed: server.is_closed,
            filesets: self
                .database
                .filesets
                .values()
                .filter(|fileset| fileset.location_on(server.id).is_some())
                .count(),
            revision: report.map(|report| report.revision),
            database_digest: report.and_then(|report| report.digest.clone()),
            clients: report.map(|report| report.client_count),
            requests_per_second: report.map(|report| report.requests_per_second),
        }
    }

    fn fileset_problems(&self, reports: &Reports) -> Vec<String> {
        let is_visible = |fileset: &&celldb::Fileset| self.covers(fileset);
        let lost = self
            .database
            .filesets_by_name()
            .filter(|fileset| fileset.locations.is_empty())
            .filter(is_visible);
        let lost = lost.map(|celldb::Fileset { name, stranded, .. }| {
            let former = stranded.first().map(|location| {
                format!("have {} join again", self.database.server_name(location.server))
            });
            format!(
                "{name} has no server; {}, or run `glamour-admin destroy {name}`",
                former.unwrap_or("bring back its --export".into())
            )
        });
        let faults = reports
            .iter()
            .flat_map(|(&server, report)| report.faults.iter().map(move |fault| (server, fault)));
        let faults = faults.filter_map(|(server, fault)| {
            let fileset = self.database.filesets.get(&fault.fileset).filter(is_visible)?;
            Some(format!(
                "{} on {}: {}",
                fileset.name,
                self.database.server_name(server),
                fault.cause
            ))
        });
        let behind = self.database.filesets_by_name().filter(is_visible).flat_map(|fileset| {
            let behind = fileset.locations.iter().filter(|at| !fileset.is_up_to_date(at));
            let lack = if fileset.copies.is_some() {
                "is out of the view"
            } else {
                "lacks the latest release"
            };
            behind.map(move |at| {
                format!(
                    "{} on {} {lack}, and is not offered until it has caught up",
                    fileset.name,
                    self.database.server_name(at.server)
                )
            })
        });
        let waiting =
            reports.iter().flat_map(|(&server, it)| it.waiting.iter().map(move |id| (server, id)));
        let waiting = waiting.filter_map(|(server, id)| {
            let name = &self.database.filesets.get(id).filter(is_visible)?.name;
            let server = self.database.server_name(server);
            Some(format!(
                "{name} on {server} waits for its other servers; `glamour-admin show {name}` says which are away"
            ))
        });
        let mut problems = Vec::from_iter(lost.chain(waiting).chain(faults).chain(behind));
        let hidden = problems.split_off(problems.len().min(FILESET_PROBLEMS_SHOWN)).len();
        problems.extend((hidden > 0).then(|| {
            format!("{hidden} more filesets have problems; `glamour-admin list` shows them")
        }));
        problems
    }

    pub(crate) fn clients(&self) -> Vec<ClientView> {
        let mut reports = self.reports_with(GetDetails { with_clients: true, usage_of: None });
        let of_server = |server: &Server| {
            let clients =
                reports.remove(&server.id).map(|report| report.clients).unwrap_or_default();
            Vec::from_iter(clients.into_iter().map(|client| ClientView {
                server: server.name.clone(),
                address: client.address,
                name: client.name,
                version: format!("4.{}", client.minor_version),
                silent_seconds: client.silent_seconds,
                opens: client.opens,
                locks: client.locks,
                delegations: client.delegations,
                forwarded: client.is_forwarded,
                through: client.through,
            }))
        };
        let mut clients = Vec::from_iter(self.servers().into_iter().flat_map(of_server));
        clients
            .sort_by(|a, b| (&a.server, a.address, &a.name).cmp(&(&b.server, b.address, &b.name)));
        clients
    }

    /// Of a server that does not answer, only what the database knows.
    pub(crate) fn pools(&self) -> Vec<PoolView> {
        let reports = self.reports();
        let of_server = |server: &Server| {
            let known = |(name, directory): (&Label, &Directory)| {
                let (problem, total_bytes, available_bytes) = Default::default();
                PoolUsage {
                    name: name.clone(),
                    directory: directory.path.clone(),
                    problem,
                    total_bytes,
                    available_bytes,
                }
            };
            let pools = reports.get(&server.id).map_or_else(
                || server.pools.iter().map(known).collect(),
                |report| report.pools.clone(),
            );
            Vec::from_iter(pools.into_iter().map(
                |PoolUsage { name, directory, problem, total_bytes, available_bytes }| PoolView {
                    server: server.name.clone(),
                    name,
                    directory,
                    total_bytes,
                    available_bytes,
                    problem,
                },
            ))
        };
        self.servers().into_iter().flat_map(of_server).collect()
    }
}

fn server_problem(server: &ServerView, server_count: usize) -> Option<String> {
    let ServerView { name, filesets, peer_address, nfs_port, .. } = server;
    let held = if *filesets == 1 { "1 fileset".into() } else { format!("{filesets} filesets") };
    Some(match server.state {
        ServerState::Down => format!("{name} is down, with {held}"),
        ServerState::CutOff => {
            format!("{name} answers NFS but not its peers; check the way to {peer_address}")
        }
        _ if server_count > 1 && *nfs_port != NFS_PORT => {
            format!(
                "{name} serves NFS on port {nfs_port}, but clients follow referrals only to port {NFS_PORT}"
            )
        }
        _ if matches!(server.host, Host::Address(address) if address.is_unspecified()) => {
            format!("{name} has no address for referrals; restart it with --advertise")
        }
        _ => return None,
    })
}
