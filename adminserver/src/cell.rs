//! One cell on this server, and the thread that does its upkeep. Other modules give it its methods.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use celldb::ServerId;
use dmserver::{Member, Membership, Node};
use parking_lot::Mutex;
use peer::{Incoming, Message, Reply};

use crate::Failure;
use crate::invitations::InvitationTimers;
use crate::leader::Lead;
use crate::raft::Consensus;
use crate::schedules::ScheduleTimers;

const UPKEEP: Duration = Duration::from_millis(250);
const SUCCESSOR_POLL: Duration = Duration::from_millis(50);

/// One of the cells that this server is in.
pub struct Cell {
    pub member: Arc<Member>,
    pub(crate) node: Arc<Node>,
    pub(crate) consensus: Arc<Consensus>,
    /// The leader decides one thing at a time.
    pub(crate) deciding: Mutex<()>,
    pub(crate) recovering: Mutex<()>,
    /// Held while a fileset is sited for a client, so that the next choice knows of it.
    pub(crate) bearing: Mutex<()>,
}

impl Cell {
    pub(crate) fn start(
        node: Arc<Node>,
        member: Arc<Member>,
        runtime: tokio::runtime::Handle,
    ) -> Result<Arc<Self>, Failure> {
        let consensus =
            Consensus::start(&node.state.cell_database(member.cell.id), member.clone(), runtime)?;
        let cell = Arc::new(Self {
            member,
            node,
            consensus,
            deciding: Mutex::new(()),
            recovering: Mutex::new(()),
            bearing: Mutex::new(()),
        });
        let keeper = cell.clone();
        thread::Builder::new().name("cell".into()).spawn(move || keeper.keep_up())?;
        let balancer = cell.clone();
        thread::Builder::new().name("balance".into()).spawn(move || balancer.keep_balancing())?;
        Ok(cell)
    }

    fn keep_up(&self) {
        let (mut scheduled, mut saved_roster) = (Instant::now(), None);
        let (mut schedules, mut invitations) =
            (ScheduleTimers::default(), InvitationTimers::default());
        while !self.member.is_removed() {
            let (view, database) = (self.consensus.view(), self.member.database());
            let is_leading = view.leader == Some(self.member.id);
            self.save_roster(&mut saved_roster);
            if is_leading && self.tend_membership(&view).unwrap_or(false) {
                continue;
            }
            if scheduled.elapsed() >= UPKEEP {
                // Every server keeps the timers, so that a new leader goes on with them.
                schedules.update(&database);
                let expired = invitations.expired(&database);
                if is_leading {
                    if crate::decide::needs_upgrade(&database) {
                        // Any request upgrades the records. After a failure, the next round does.
                        let _ = self.lead(Lead::Read);
                    }
                    self.expire_invitations(&expired);
                    self.run_schedules(&database, &schedules);
                }
                scheduled = Instant::now();
            }
            self.member.wait_for_database(UPKEEP, |it| it.revision != database.revision);
        }
        self.consensus.stop();
    }

    /// A server that loses its database must still know whom to ask for it.
    fn save_roster(&self, saved_revision: &mut Option<u64>) {
        let roster = self.member.roster();
        if *saved_revision != Some(roster.revision) && !roster.servers.is_empty() {
            let saved = Membership::save_roster(&self.node.state, self.member.cell.id, &roster);
            *saved_revision = saved.ok().map(|()| roster.revision);
        }
    }

    /// For a call from a server of the cell.
    pub(crate) fn answer(&self, from: ServerId, call: &Incoming) -> Option<Reply> {
        let own =
            (call.procedure == Lead::PROCEDURE).then(|| call.answer(|request| self.lead(request)));
        own.or_else(|| self.consensus.answer(from, call))
            .or_else(|| self.node.answer(&self.member, call))
    }

    /// Spares the cell an election.
    pub(crate) fn resign(&self) {
        let view = self.consensus.view();
        let fit = view
            .voters
            .iter()
            .filter(|&&id| id != self.member.id && !self.member.health(id).is_silent());
        let successor = fit.filter_map(|id| Some((view.lag.get(id)?, *id))).min();
        if let Some((_, successor)) = successor.filter(|_| view.leader == Some(self.member.id)) {
            let (asked, _) = (Instant::now(), self.consensus.hand_over_to(successor));
            while self.consensus.view().leader != Some(successor) && asked.elapsed() < UPKEEP * 2 {
                thread::sleep(SUCCESSOR_POLL);
            }
        }
    }
}
