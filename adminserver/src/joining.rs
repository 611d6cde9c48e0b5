//! Founding a cell, both ends of joining one, and telling it of this server's flags at each start.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use celldb::{Change, Declaration, Endpoints, JobId, Rule, Server, UnixTime};
use dmserver::{AwaitServed, CellKeys, Membership, Roster};
use fileset::FilesetId;
use names::Label;
use peer::{CallError, Link, Message, Refusal, Secret, Token};
use serde::{Deserialize, Serialize};

use crate::decide::Proposal;
use crate::raft::create_database;
use crate::voters::wanted_count;
use crate::{AdminServer, Cell, Failure, decide};

const JOIN_TIMEOUT: Duration = Duration::from_secs(25);
const FIRST_DATABASE_TIMEOUT: Duration = Duration::from_secs(20);
const CATCH_UP_POLL: Duration = Duration::from_millis(50);
const REMOVAL_POLL: Duration = Duration::from_secs(1);
const VOTE_TIMEOUT: Duration = Duration::from_secs(3);

/// The one message that needs no certificate.
#[derive(Serialize, Deserialize)]
pub(crate) struct Join {
    secret: Secret,
    server: Server,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome {
    cell: CellKeys,
    roster: Roster,
}

impl Message for Join {
    const PROCEDURE: u32 = 121;
    type Reply = Welcome;
}

impl Cell {
    pub(crate) fn admit(&self, join: Join) -> Result<Welcome, Refusal> {
        let name = join.server.name.clone();
        self.submit(self.own_proposal(Change::Join {
            invitation: join.secret.fingerprint(),
            server: join.server.into(),
        }))?;
        tracing::info!("{name} has joined the cell {}", self.member.cell.name);
        self.read()?;
        Ok(Welcome { cell: self.member.cell.clone(), roster: (*self.member.roster()).clone() })
    }

    /// Tells the cell of this server's flags and address, and waits until a newcomer is a full member.
    pub fn enter(self: &Arc<Self>, declaration: Declaration) -> Result<(), Failure> {
        self.await_database();
        if self.member.is_removed() {
            return Ok(());
        }
        let (is_new, endpoints) = (
            !self.member.database().servers.contains_key(&self.member.id),
            declaration.endpoints.clone(),
        );
        self.declare(declaration)?;
        if is_new { self.settle_in(&endpoints) } else { Ok(()) }
    }

    /// A server whose copy has lost something would serve filesets that have moved, and free what is
    /// in use. So it does not start until it has caught up, and its clients wait.
    fn await_database(&self) {
        let mut asked = Instant::now();
        while self.consensus.is_lost() && !self.member.is_removed() {
            thread::sleep(CATCH_UP_POLL);
            if asked.elapsed() >= REMOVAL_POLL {
                // Any call tells a server that it has been removed.
                self.member.call_peers(&AwaitServed { revision: 0 }, REMOVAL_POLL);
                asked = Instant::now();
            }
        }
    }

    /// Tells the cell of this server's flags, if they are news. Without a quorum it goes on trying
    /// in the background, so that what the server served before is served at once.
    fn declare(self: &Arc<Self>, declaration: Declaration) -> Result<(), Failure> {
        let (database, allow) = (self.member.database(), declaration.allow.clone());
        let proposal = self.own_proposal(Change::Declare(declaration.clone().into()));
        if !decide::would_change(&database, proposal.clone(), UnixTime::now()) {
            self.report_flag(&allow, None);
            return Ok(());
        }
        match self.submit_flags(&proposal, &allow) {
            Err(Refusal::Unavailable(cause)) => {
                tracing::warn!("the changed flags are not yet in force: {cause}")
            }
            result => return Ok(result.map(|()| _ = self.spread_to_peers())?),
        }
        let delayed = Declaration { rules_at_start: Some(database.cell.allow), ..declaration };
        let proposal = Proposal { change: Change::Declare(delayed.into()), ..proposal };
        let cell = self.clone();
        let persist = move || match std::iter::repeat_with(|| cell.submit_flags(&proposal, &allow))
            .find(|r| !matches!(r, Err(Refusal::Unavailable(_))))
        {
            Some(Err(cause)) => tracing::error!("the cell refused this server's flags: {cause}"),
            _ => tracing::info!("the changed flags are now in force"),
        };
        Ok(thread::Builder::new().name("declare".into()).spawn(persist).map(drop)?)
    }

    fn submit_flags(&self, proposal: &Proposal, allow: &[Rule]) -> Result<(), Refusal> {
        let before = self.member.database();
        let job = self.submit(proposal.clone())?;
        let rules = self.member.database().cell.allow;
        let is_new_flag =
            before.servers.get(&self.member.id).is_some_and(|own| own.declared_allow != allow);
        // The flags that a cell is founded with replace nothing.
        let is_founding = before.jobs.values().all(|it| matches!(it.change, Change::Found { .. }));
        let has_set_rules =
            is_new_flag && !is_founding && rules == allow && rules != before.cell.allow;
        self.report_flag(allow, has_set_rules.then_some((proposal.by.as_str(), job)));
        Ok(())
    }

    /// Says what `--allow` has done, since it reads as if it were for this server alone.
    fn report_flag(&self, allow: &[Rule], applied_by: Option<(&str, JobId)>) {
        let (database, cell) = (self.member.database(), &self.member.cell.name);
        if let Some((by, job)) = applied_by {
            let flags = String::from_iter(allow.iter().map(|rule| format!(" --allow {rule}")));
            let flags = if allow.is_empty() { " without --allow" } else { &flags };
            self.audit(by, &format!("glamourd{flags}"), Some(job), None);
            if database.members().count() > 1 {
                tracing::warn!(
                    "--allow replaces the rules of the whole cell {cell}, and so shuts out every client that it does not name; \
                     `glamour-admin cell set allow=RULE ...` sets them again"
                );
            }
        } else if !allow.is_empty() && database.cell.allow != allow {
            tracing::warn!(
                "--allow is not in force, because the rules of the cell {cell} were set after it; \
                 `glamour-admin cell list` shows them, and `glamour-admin cell set allow=RULE ...` changes them"
            );
        }
    }

    /// Waits for the database and, if this server is to have one, its vote.
    fn settle_in(&self, endpoints: &Endpoints) -> Result<(), Failure> {
        let joined_at = self.member.roster().revision;
        let database = self
            .member
            .wait_for_database(FIRST_DATABASE_TIMEOUT, |database| database.revision >= joined_at);
        let database = database.ok_or_else(|| {
            format!("this server has joined, but the cell does not reach it at {}; open that port, and start it again", endpoints.peer)
        })?;
        let (wanted, since) = (wanted_count(database.members().count()), Instant::now());
        while Some(self.consensus.view())
            .is_some_and(|view| view.voters.len() < wanted || view.is_joint)
            && since.elapsed() < VOTE_TIMEOUT
        {
            thread::sleep(VOTE_TIMEOUT / 100);
        }
        Ok(())
    }
}

impl AdminServer {
    /// Makes a new cell with this server as its only one.
    pub fn found(&self, name: Label, allow: Vec<Rule>) -> Result<Arc<Cell>, Failure> {
        self.check_cell_name(&name)?;
        let keys = CellKeys::generate(name)?;
        let membership = self.node.record(&keys, Membership::generate()?)?;
        self.resume(keys, membership, allow)
    }

    /// Starts acting for a cell that is on disk, and finishes founding it if that was cut short.
    pub(crate) fn resume(
        &self,
        keys: CellKeys,
        membership: Membership,
        allow: Vec<Rule>,
    ) -> Result<Arc<Cell>, Failure> {
        let (path, is_unfounded) =
            (self.node.state.cell_database(keys.id), membership.roster.servers.is_empty());
        if is_unfounded {
            create_database(&path)?;
        }
        let cell = Cell::start(
            self.node.clone(),
            self.node.add_member(keys, membership.clone())?,
            self.runtime.clone(),
        )?;
        self.cells.write().push(cell.clone());
        if is_unfounded {
            cell.consensus.initialize()?;
            cell.submit(cell.own_proposal(Change::Found {
                server: self.own_record(&membership)?.into(),
                allow,
            }))?;
            Membership::save_roster(&self.node.state, cell.member.cell.id, &cell.member.roster())?;
        }
        Ok(cell)
    }

    fn own_record(&self, membership: &Membership) -> Result<Server, Failure> {
        let key = membership.key.public()?.fingerprint();
        let identity = self.node.identity();
        let machine = Some(identity.machine());
        Ok(Server {
            machine,
            ..Server::new(membership.server, identity.name, key, self.endpoints.clone())
        })
    }

    fn check_cell_name(&self, name: &Label) -> Result<(), Failure> {
        let memberships = self.node.memberships()?;
        if memberships.iter().any(|(keys, membership)| keys.name == *name && !membership.removed) {
            return Err(format!(
                "this server is in a cell called {name} already, and the two would both be /{name}"
            )
            .into());
        }
        Ok(())
    }

    /// Joins the token's cell, unless this server is in it. Call it before [`AdminServer::resume_cells`].
    /// `allow` is the `--allow` flags, if they are for that cell.
    pub fn join(&self, token: &Token, allow: &[Rule]) -> Result<(), Failure> {
        let (state, id) = (&self.node.state, FilesetId(token.anchor.cell()));
        let membership = match Membership::load(state, id)? {
            Some(known) if known.cell.is_some() && !was_removed(&known, token) => {
                return self.node.confirm(id);
            }
            // The key is on disk before the cell hears of it, so that a crash does not waste the token.
            Some(unanswered) if unanswered.cell.is_none() => unanswered,
            _ => {
                let fresh = Membership::generate()?;
                Membership::discard(state, id)?;
                fresh.save(state, id).map(|()| fresh)?
            }
        };
        self.check_cell_name(&token.cell)
            .map_err(|cause| format!("cannot join: {cause}; give another --state"))?;
        let server = Server { declared_allow: allow.into(), ..self.own_record(&membership)? };
        let join = Join { secret: token.secret, server };
        let welcome = first_answer(token, |address| Link::anonymous(address, token.anchor), &join);
        let Welcome { cell, roster } = welcome.map_err(|cause| format!("cannot join: {cause}"))?;
        create_database(&state.cell_database(id))?;
        self.node
            .record(
                &cell,
                Membership { invitation: Some(token.secret.fingerprint()), roster, ..membership },
            )
            .map(drop)
    }
}

/// A server that was down when it was removed finds out when it is started with a new token.
fn was_removed(known: &Membership, token: &Token) -> bool {
    let ask = || {
        let credential = known.cell.as_ref()?.authority.certify_server(&known.key).ok()?;
        first_answer(
            token,
            |address| Link::remote(address, &credential, None),
            &AwaitServed { revision: 0 },
        )
        .err()
    };
    known.removed
        || known.invitation != Some(token.secret.fingerprint()) && ask() == Some(Refusal::Removed)
}

fn first_answer<M: Message>(
    token: &Token,
    link: impl Fn(peer::Address) -> Result<Link, peer::KeyError>,
    message: &M,
) -> Result<M::Reply, Refusal> {
    let mut causes = Vec::new();
    for address in &token.servers {
        match link(address.clone())
            .map_err(|cause| Refusal::Refused(cause.to_string()))?
            .call(message, JOIN_TIMEOUT)
        {
            Ok(reply) => return Ok(reply),
            Err(CallError::Refused(refusal @ (Refusal::Refused(_) | Refusal::Removed))) => {
                return Err(refusal);
            }
            Err(cause) => causes.push(cause.to_string()),
        }
    }
    Err(Refusal::Unavailable(causes.join("; ")))
}
