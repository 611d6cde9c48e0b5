//! Answers other servers' questions about this one.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fileset::managed::Description;
use names::Label;
use peer::{Incoming, Message, Refusal, Reply};

use super::Node;
use super::positions::GetPositions;
use crate::messages::{Appraise, Consignment, Forward, Ping, Pong};
use crate::pools::storage_name;
use crate::{
    Advance, AwaitServed, ClientInfo, Details, FilesetUsage, GetActivity, GetCheckup, GetDetails,
    GetHotSpot, GetRecentLoad, GetUse, Member, OpenStream, PoolUsage,
};

const AWAIT_SERVED: Duration = Duration::from_secs(2);

impl Node {
    /// For a call from a server of the cell. `None` if it is not one of ours.
    pub fn answer(&self, member: &std::sync::Arc<Member>, call: &Incoming) -> Option<Reply> {
        Some(match call.procedure {
            Ping::PROCEDURE => call.answer(|ping| Ok(self.pong(member, &ping))),
            AwaitServed::PROCEDURE => call
                .answer(|AwaitServed { revision }| Ok(member.await_served(revision, AWAIT_SERVED))),
            GetDetails::PROCEDURE => call.answer(|wanted| Ok(self.details(member, wanted))),
            GetPositions::PROCEDURE => call.answer(|wanted| Ok(self.positions(member, wanted))),
            OpenStream::PROCEDURE => {
                call.answer(|request| self.open_stream(member, &request).map_err(Refusal::Refused))
            }
            Advance::PROCEDURE => {
                call.answer(|request| self.advance_stream(request).map_err(Refusal::Refused))
            }
            Forward::PROCEDURE => {
                call.answer_payload(|front, message| self.answer_front(member, front, message))
            }
            Consignment::PROCEDURE => {
                call.answer_payload(|sent, payload| self.take_in(member, &sent, payload))
            }
            Appraise::PROCEDURE => {
                call.answer(|question| self.appraise(member, question).map_err(Refusal::Refused))
            }
            GetRecentLoad::PROCEDURE => {
                call.answer(|GetRecentLoad {}| Ok(self.recent_load(member)))
            }
            GetUse::PROCEDURE => {
                call.answer(|GetUse { with_sizes }| Ok(self.fileset_use(member, with_sizes)))
            }
            GetHotSpot::PROCEDURE => {
                call.answer(|GetHotSpot { fileset }| Ok(self.hot_spot(member, fileset)))
            }
            GetCheckup::PROCEDURE => call.answer(|GetCheckup {}| Ok(self.checkup(member))),
            GetActivity::PROCEDURE => {
                call.answer(|GetActivity { job }| Ok(self.activity(member, job)))
            }
            _ => {
                return self.hub(member)?.answer(call).or_else(|| self.watch(member)?.answer(call));
            }
        })
    }

    /// A server reaches only the filesets of the cell that it shares with this one.
    fn answer_front(
        &self,
        member: &Member,
        front: Forward,
        message: Bytes,
    ) -> Result<Bytes, Refusal> {
        let nfs = self.nfs().ok_or_else(|| Refusal::Unavailable("it is starting".into()))?;
        self.namespace.load.count_request();
        Ok(nfs.answer_peer(nfs4d::Holder(front.from.0), message, &|id| {
            self.namespace.is_in_cell(id, member)
        }))
    }

    /// As its peers are told.
    pub fn requests_per_second(&self) -> u64 {
        self.namespace.load.requests_per_second(Instant::now())
    }

    fn pong(&self, member: &Member, ping: &Ping) -> Pong {
        let roster = Some(member.roster()).filter(|roster| roster.revision > ping.roster_revision);
        Pong {
            revision: member.served.get(),
            requests_per_second: self.namespace.load.requests_per_second(Instant::now()),
            roster: roster.map(|roster| (*roster).clone()),
        }
    }

    pub fn details(&self, member: &Member, wanted: GetDetails) -> Details {
        let clients = self.nfs.get().map(|nfs| nfs.clients()).unwrap_or_default();
        let applied = self.applied.read().get(&member.cell.id).cloned();
        let hub = self.hub(member);
        let pool = |(name, directory): (Label, PathBuf)| {
            let space = self.storage.pool_usage(&storage_name(member, &name)).ok();
            let problem = applied
                .as_ref()
                .and_then(|applied| applied.holdings.pool_faults.get(&name).cloned());
            let unopened = || {
                rustix::fs::statvfs(&directory)
                    .ok()
                    .filter(|_| problem.is_none())
                    .map(|disk| (disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize))
            };
            let (total_bytes, available_bytes) = space
                .map(|space| (space.total_bytes, space.available_bytes))
                .or_else(unopened)
                .unzip();
            PoolUsage { name, directory, problem, total_bytes, available_bytes }
        };
        let usage = |found: Description| FilesetUsage {
            used_bytes: found.used_bytes,
            objects: found.objects,
        };
        Details {
            revision: member.served.get(),
            requests_per_second: self.namespace.load.requests_per_second(Instant::now()),
            client_count: clients.len(),
            clients: clients
                .iter()
                .filter(|_| wanted.with_clients)
                .map(|it| describe(it, &member.database()))
                .collect(),
            addresses: self.watch(member).map(|watch| watch.reports()).unwrap_or_default(),
            lease_seconds: Some(self.lease.as_secs()),
            faults: applied
                .iter()
                .flat_map(|it| it.holdings.faults())
                .chain(hub.iter().flat_map(|it| it.faults()))
                .collect(),
            waiting: hub.iter().flat_map(|hub| hub.waiting()).collect(),
            position: wanted.usage_of.and_then(|id| self.group(member, id)?.position()),
            trouble: member.trouble.get(),
            pools: self.pools(member, &member.database()).into_iter().map(pool).collect(),
            usage: wanted.usage_of.and_then(|id| self.storage.describe(id).ok()).map(usage),
        }
    }
}

fn describe(client: &nfs4d::ClientSummary, database: &celldb::Database) -> ClientInfo {
    ClientInfo {
        through: database
            .addresses
            .values()
            .find(|it| Some(it.id) == client.service)
            .map(|it| it.ip()),
        name: client.name.escape_ascii().to_string(),
        address: client.address,
        minor_version: client.minor_version,
        silent_seconds: client.silent_for.as_secs(),
        opens: client.opens,
        locks: client.locks,
        delegations: client.delegations,
        is_forwarded: client.is_forwarded,
    }
}
