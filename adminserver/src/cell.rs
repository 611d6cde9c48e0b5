//! One cell on this server, and the thread that does its upkeep. Other modules give it its methods.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use dmserver::{Member, Node};
use parking_lot::Mutex;
use peer::{Incoming, Message, Reply};

use crate::Failure;
use crate::leader::Lead;
use crate::raft::Consensus;

const UPKEEP: Duration = Duration::from_millis(250);
const RESTART_INTERVAL: Duration = Duration::from_secs(5);
const SUCCESSOR_POLL: Duration = Duration::from_millis(50);

/// One of the cells that this server is in.
pub struct Cell {
    pub member: Arc<Member>,
    pub(crate) node: Arc<Node>,
    pub(crate) consensus: Consensus,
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
        let mut scheduled = Instant::now();
        while !self.member.is_removed() {
            let (view, revision) = (self.consensus.view(), self.member.database().revision);
            if let Some(failure) = &view.failure {
                self.restart_consensus(failure);
            } else if view.leader == Some(self.member.id) {
                if self.tend_membership(&view).unwrap_or(false) {
                    continue;
                }
                if scheduled.elapsed() >= UPKEEP {
                    self.run_schedules();
                    scheduled = Instant::now();
                }
            }
            self.member.wait_for_database(UPKEEP, |database| database.revision != revision);
        }
        self.consensus.stop();
    }

    fn restart_consensus(&self, failure: &str) {
        self.member
            .trouble
            .set(Some(format!("cannot update its copy of the cell's database: {failure}")));
        thread::sleep(RESTART_INTERVAL);
        // It may have been stopped on purpose, and started again since.
        if self.consensus.view().failure.is_some() {
            tracing::error!(
                "this server cannot update its copy of the cell's database, and goes on serving the last one: {failure}"
            );
            if let Err(cause) = self.consensus.restart() {
                tracing::error!("cannot start the cell's database again: {cause}");
            }
        }
    }

    /// For a call from a server of the cell.
    pub(crate) fn answer(&self, call: &Incoming) -> Option<Reply> {
        let own =
            (call.procedure == Lead::PROCEDURE).then(|| call.answer(|request| self.lead(request)));
        own.or_else(|| self.consensus.answer(call)).or_else(|| self.node.answer(&self.member, call))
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
