//! Carries out an administrator's requests.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use celldb::{Admin, Change, JobId, RequestId};
use dmserver::Advance;
use peer::{Incoming, Refusal, Reply, Secret, Token};

use crate::api::*;
use crate::balance::Creator;
use crate::decide::Proposal;
use crate::looks::Look;
use crate::operator::Operator;
use crate::{AdminServer, Cell};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);
const TOKEN_ADDRESSES: usize = 3;

type Answered<T> = Result<Answer<T>, Refusal>;

fn refused(cause: impl ToString) -> Refusal {
    Refusal::Refused(cause.to_string())
}

/// One request, and who makes it of which cell.
struct Session<'a> {
    server: &'a AdminServer,
    cell: Arc<Cell>,
    operator: &'a Operator,
}

impl AdminServer {
    pub(crate) fn command(&self, operator: &Operator, call: &Incoming) -> Reply {
        macro_rules! dispatch {
            ($($request:ident => $handle:expr,)*) => {
                match call.procedure {
                    $($request::PROCEDURE => call.answer(|command: Command<$request>| {
                        let handle: fn(&Session, $request) -> Answered<_> = $handle;
                        handle(&self.session(operator, command.cell.as_ref())?, command.request)
                    }),)*
                    _ => call.unknown(),
                }
            };
        }
        dispatch! {
            WhoAreYou => |session, _| Ok(session.server.node.identity().name.into()),
            GetStatus => |session, _| Ok(session.look(|look| Ok(look.status()))?.value.into()),
            List => |session, _| session.look(|look| Ok(look.list())),
            Show => |session, request| session.look(|look| look.show(&request.name)),
            WhereIs => |session, request| session.look(|look| look.whereis(request.path)),
            ListClients => |session, _| session.look(|look| Ok(look.clients())),
            ListPools => |session, _| session.look(|look| Ok(look.pools())),
            ListAdmins => |session, _| session.look(|look| Ok(look.admins())),
            ListJobs => |session, _| session.look(|look| Ok(look.jobs())),
            ShowJob => |session, request| session.look(|look| look.job(request.id)),
            ListSchedules => |session, _| session.look(|look| Ok(look.schedules())),
            GetLoad => |session, _| session.look(|look| Ok(look.load())),
            GetPolicy => |session, _| session.look(|look| Ok(look.database.cell.policy.clone())),
            ListNurseries => |session, _| session.look(|look| Ok(look.nurseries())),
            GetPlan => |session, _| session.look(|look| {
                look.check_whole_cell().map(|()| look.cell.plan(&look.database))
            }),
            ChooseServer => |session, ChooseServer { at, pool }| {
                let (database, by) = (session.cell.read()?, (None, Creator::Administrator));
                session.cell.choose_server(&database, (at.as_ref(), &pool), by).map(Answer::from).map_err(refused)
            },
            Examine => |session, Examine { domain }| session.look(|look| {
                let examine = |()| look.cell.examine(&look.database, look.status().problems, domain);
                look.check_whole_cell().map(examine)
            }),
            GetRemovalLosses => |session, request| session.look(|look| look.removal_losses(&request.name)),
            ListCells => |session, _| Ok(session.cells().into()),
            Submit => |session, request| session.submit(request),
            AwaitJob => |session, request| session.await_job(request.id),
            Invite => |session, request| session.invite(request.valid_seconds),
            AddAdmin => |session, request| session.add_admin(request),
            Renew => |session, request| session.audited("renew", session.renew(&request)),
            CreateCell => |session, request| session.audited(&format!("cell create {}", request.name), session.create_cell(request)),
            OpenArchive => |session, request| session.open_archive(&request),
            AdvanceArchive => |session, AdvanceArchive { stream, piece }| {
                session.cell.advance_archive(stream.server, Advance { stream: stream.id, piece }).map(Answer::from)
            },
            Recover => |session, request| session.recover(request.dry_run),
        }
    }

    fn session<'a>(
        &'a self,
        operator: &'a Operator,
        name: Option<&names::Label>,
    ) -> Result<Session<'a>, Refusal> {
        let cell = match &operator.credential {
            None => self.cell_named(name)?,
            Some((cell, _)) if name.is_none_or(|name| *name == cell.member.cell.name) => {
                cell.clone()
            }
            Some((cell, _)) => {
                return Err(refused(format!(
                    "your credential is for the cell {}",
                    cell.member.cell.name
                )));
            }
        };
        Ok(Session { server: self, cell, operator })
    }
}

impl Session<'_> {
    /// Without a quorum, it answers from this server's copy and says so.
    fn look<T>(&self, look: impl FnOnce(&Look) -> Result<T, String>) -> Answered<T> {
        let latest = match self.cell.node.state_disk_fault() {
            Some(_) => {
                Err("this server cannot follow the cell without its state disk; ask another".into())
            }
            None => self.cell.read().map_err(|cause| cause.to_string()),
        };
        let (database, doubt) = match latest {
            Ok(database) => (database, None),
            Err(cause) => (self.cell.member.database(), Some(cause)),
        };
        let caveat = doubt.as_ref().map(|doubt| format!("this may be out of date: {doubt}"));
        let value = look(&Look { cell: &self.cell, operator: self.operator, database, doubt })
            .map_err(refused)?;
        Ok(Answer { value, caveat })
    }

    fn own_look(&self) -> Look<'_> {
        Look {
            cell: &self.cell,
            operator: self.operator,
            database: self.cell.member.database(),
            doubt: None,
        }
    }

    fn cells(&self) -> Vec<CellView> {
        let cells = if self.operator.credential.is_some() {
            vec![self.cell.clone()]
        } else {
            self.server.cells()
        };
        cells.iter().map(|cell| crate::looks::cell(cell)).collect()
    }

    fn propose(&self, request: RequestId, change: Change) -> Result<JobId, Refusal> {
        let Operator { name, authority, .. } = self.operator;
        let text = change.to_string();
        let job = self.cell.submit_audited(Proposal {
            request,
            change,
            by: name.clone(),
            authority: authority.clone(),
            reason: None,
        })?;
        tracing::info!("job {job}, by {name}: {text}");
        Ok(job)
    }

    /// For a command that has made no job.
    fn audited<T>(&self, command: &str, outcome: Result<T, Refusal>) -> Result<T, Refusal> {
        self.cell.audit(&self.operator.name, command, None, outcome.as_ref().err());
        outcome
    }

    fn open_archive(&self, request: &OpenArchive) -> Answered<Stream> {
        let command = format!("{} {}", if request.is_load { "load" } else { "dump" }, request.what);
        self.audited(&command, self.cell.open_archive(self.operator, request)).map(Answer::from)
    }

    fn recover(&self, dry_run: bool) -> Answered<<Recover as Request>::Reply> {
        let outcome = self.only_locally().and_then(|()| self.cell.recover(dry_run));
        if dry_run { outcome } else { self.audited("cell recover", outcome) }.map(Answer::from)
    }

    fn submit(&self, Submit { request, change }: Submit) -> Answered<JobView> {
        let refuse = |cause: String| self.audited(&change.to_string(), Err(refused(cause)));
        match &change {
            Change::Found { .. }
            | Change::Join { .. }
            | Change::Declare(_)
            | Change::CatchUp { .. }
            | Change::LoseRelease { .. }
            | Change::RecordKept { .. }
            | Change::RunSchedule { .. } => {
                return refuse("only a server can ask for that".into());
            }
            // It could not see the job through.
            Change::RemoveServer { name, .. }
                if *name == self.server.node.identity().name
                    && !self.cell.member.peers().is_empty() =>
            {
                return refuse(format!(
                    "{name} cannot remove itself; run this command on another server"
                ));
            }
            _ => {}
        }
        let job = self.propose(request, change)?;
        let behind = |_| {
            refused(format!(
                "it is recorded as job {job}, but this server is behind the cell; run `glamour-admin job show {job}` on another"
            ))
        };
        self.own_look().job(job).map(Answer::from).map_err(behind)
    }

    fn await_job(&self, id: JobId) -> Answered<JobView> {
        let has_ended = |database: &celldb::Database| {
            database.jobs.get(&id).is_none_or(celldb::Job::is_finished)
        };
        let ended = self.cell.member.wait_for_database(PROGRESS_INTERVAL, has_ended);
        let look = self.own_look();
        if ended.is_some() || has_ended(&look.database) {
            self.cell.spread();
        }
        look.job(id).map(Answer::from).map_err(refused)
    }

    fn invite(&self, valid_seconds: u64) -> Answered<Token> {
        let (secret, member) = (Secret::generate(), &self.cell.member);
        self.propose(
            RequestId(peer::random()),
            Change::Invite { fingerprint: secret.fingerprint(), valid_seconds },
        )?;
        let own = &self.server.endpoints.peer;
        let others = member
            .peers()
            .into_iter()
            .filter(|peer| !member.health(peer.id).is_silent())
            .map(|peer| peer.endpoints.peer);
        let servers = std::iter::once(own.clone()).chain(others).take(TOKEN_ADDRESSES).collect();
        let is_local = matches!(own.host, names::Host::Address(address) if address.is_loopback());
        let caveat = is_local.then(|| format!("only this machine can reach {own}; for others to join, restart glamourd with --listen"));
        Ok(Answer {
            value: Token {
                cell: member.cell.name.clone(),
                anchor: member.cell.authority.anchor(),
                secret,
                servers,
            },
            caveat,
        })
    }

    fn add_admin(
        &self,
        AddAdmin { name, key, authority }: AddAdmin,
    ) -> Answered<<AddAdmin as Request>::Reply> {
        self.propose(
            RequestId(peer::random()),
            Change::AddAdmin(Admin { name, key: key.fingerprint(), authority }),
        )?;
        self.cell.spread();
        let issuer = &self.cell.member.cell.authority;
        Ok((issuer.anchor(), issuer.certify_admin(&key, SystemTime::now()).map_err(refused)?)
            .into())
    }

    fn renew(&self, Renew { key }: &Renew) -> Answered<peer::Certificate> {
        if self.operator.credential.as_ref().is_none_or(|(_, own)| *own != key.fingerprint()) {
            return Err(refused("that is not the key of your credential"));
        }
        self.cell
            .member
            .cell
            .authority
            .certify_admin(key, SystemTime::now())
            .map(Answer::from)
            .map_err(refused)
    }

    /// The new cell starts with the rules of the one that the command was given in.
    fn create_cell(&self, CreateCell { name }: CreateCell) -> Answered<()> {
        self.only_locally()?;
        self.server.found(name, self.cell.member.database().cell.allow).map_err(refused)?.spread();
        Ok(().into())
    }

    fn only_locally(&self) -> Result<(), Refusal> {
        match self.operator.credential {
            Some(_) => Err(refused("run this command on the server itself, without --server")),
            None => Ok(()),
        }
    }
}
