//! New filesets whose server nobody has named: an administrator's, and those that a client's `mkdir` makes.

use std::net::IpAddr;
use std::time::Duration;

use celldb::{
    Change, Creation, Database, Job, Nursery, ServerId, Siting, UnixTime, Verdict, nearest_to,
};
use dmserver::Birth;
use fileset::{FilesetId, Name};
use names::{CellPath, Label};
use nfs4d::Stillbirth;
use peer::Refusal;
use policy::Newcomer;

use super::observe::observe;
use crate::Cell;
use crate::decide::Proposal;

/// After this long, a client's request gives up its thread.
const QUEUE_TIME: Duration = Duration::from_secs(1);
const JOB_TIME: Duration = Duration::from_secs(10);
/// Leaves room for a number within the 255 bytes of a name.
const STEM_CHARS: usize = 60;

#[derive(Clone, Copy)]
pub(crate) enum Creator {
    /// One who has asked this server.
    Administrator,
    Client(IpAddr),
}

impl Cell {
    pub(crate) fn choose_server(
        &self,
        database: &Database,
        (at, pool): (Option<&CellPath>, &Label),
        (how, creator): (Option<Siting>, Creator),
    ) -> Result<Label, String> {
        // Its own refusal says more than ours could.
        if let [only] = Vec::from_iter(database.members())[..] {
            return Ok(only.name.clone());
        }
        let (observed, policy) =
            (observe(database, &self.gather(false), UnixTime::now()), &database.cell.policy);
        let index = |id: ServerId| observed.servers.iter().position(|&it| it == id);
        let parent = at.and_then(|at| database.filesets.get(&database.resolve(at).place.within?));
        let previous = database.jobs.values().rev().find_map(|job| match &job.change {
            Change::Create { on, .. } | Change::Replica { on, .. } => {
                index(database.member_named(on)?.id)
            }
            _ => None,
        });
        let new = Newcomer {
            pool: pool.clone(),
            parents: parent
                .iter()
                .flat_map(|it| &it.locations)
                .filter_map(|at| index(at.server))
                .collect(),
            near: self.near(database, creator).into_iter().filter_map(index).collect(),
            previous,
        };
        let chosen = policy::choose(&observed.cell, policy, how.unwrap_or(policy.placement), &new);
        chosen.map(|it| observed.cell.servers[it].name.clone()).ok_or_else(|| {
            format!("no open server that answers has a usable pool {pool}; `glamour-admin pool list` shows them")
        })
    }

    /// The servers of a client's site. For anyone else, this one.
    fn near(&self, database: &Database, creator: Creator) -> Vec<ServerId> {
        let members = Vec::from_iter(database.members());
        let nearest = match creator {
            Creator::Client(address) => nearest_to(address, members.iter().copied()),
            Creator::Administrator => Vec::new(),
        };
        let near = members.iter().filter(|it| nearest.iter().any(|near| near.shares_site_with(it)));
        if nearest.is_empty() { vec![self.member.id] } else { near.map(|it| it.id).collect() }
    }

    /// Returns when the clients of every server that answers can see it.
    pub(crate) fn bear(&self, birth: &Birth) -> Result<FilesetId, Stillbirth> {
        let alone = self.bearing.try_lock_for(QUEUE_TIME).ok_or(Stillbirth::Later)?;
        let (database, by) =
            (self.read().map_err(|_| Stillbirth::Later)?, format!("client {}", birth.client));
        let path = birth.dir.join(std::slice::from_ref(&birth.name));
        let is_for_it = |job: &&Job| matches!(&job.change, Change::Create { at, .. } if at.as_ref() == Some(&path));
        let job = match database.jobs.values().rfind(|it| is_for_it(it) && it.verdict.is_none()) {
            Some(job) if job.by == by => job.id,
            Some(_) => return Err(Stillbirth::Later),
            None => self.conceive(&database, birth, &by)?,
        };
        drop(alone);
        let has_ended = |it: &Database| it.jobs.get(&job).is_some_and(|it| it.verdict.is_some());
        let database =
            self.member.wait_for_database(JOB_TIME, has_ended).ok_or(Stillbirth::Later)?;
        self.spread();
        match &database.jobs[&job] {
            job @ Job { verdict: Some(Verdict::Done), .. } => Ok(job.new_id()),
            _ if database.resolve(&path).junction.is_some() => Err(Stillbirth::Exists),
            _ => Err(Stillbirth::Failed),
        }
    }

    fn conceive(
        &self,
        database: &Database,
        birth: &Birth,
        by: &str,
    ) -> Result<celldb::JobId, Stillbirth> {
        let nursery = database.cell.nurseries.iter().find(|it| it.path == birth.dir);
        let Nursery { placement, creation, most, .. } = nursery.ok_or(Stillbirth::Failed)?;
        let path = birth.dir.join(std::slice::from_ref(&birth.name));
        let place = |path: &CellPath| celldb::Place { within: None, path: path.clone() };
        if database.junctions_under(&place(&path)).next().is_some() {
            self.spread();
            return Err(Stillbirth::Exists);
        }
        if database.junctions_under(&place(&birth.dir)).count() >= *most as usize {
            return Err(Stillbirth::TooMany);
        }
        let creator = Creator::Client(birth.client);
        let on = self.choose_server(database, (Some(&path), &creation.pool), (*placement, creator));
        let on = on.inspect_err(|cause| tracing::warn!("cannot make {path} for {by}: {cause}"));
        let change = Change::Create {
            name: free_name(database, &path),
            on: on.map_err(|_| Stillbirth::Failed)?,
            at: Some(path),
            creation: Creation {
                uid: birth.uid,
                gid: birth.gid,
                mode: birth.mode,
                ..creation.clone()
            },
        };
        let job = self.submit_audited(Proposal { by: by.into(), ..self.own_proposal(change) });
        job.map_err(|it| {
            if matches!(it, Refusal::Refused(_)) { Stillbirth::Failed } else { Stillbirth::Later }
        })
    }
}

/// The path with dots for slashes, as in `home.ann`, and with a number if that is taken.
fn free_name(database: &Database, path: &CellPath) -> Label {
    let text = |name: &Name| String::from_utf8_lossy(name.as_bytes()).into_owned();
    let whole = Vec::from_iter(path.names().iter().map(text)).join(".");
    let plain = whole.replace(|it: char| it == '@' || it.is_control() || it.is_whitespace(), "_");
    let stem = String::from_iter(plain.trim_start_matches(['.', '-']).chars().take(STEM_CHARS));
    let stem = if stem.is_empty() { "fileset".into() } else { stem };
    let names = std::iter::once(stem.clone()).chain((2_u64..).map(|it| format!("{stem}-{it}")));
    let mut usable = names.filter_map(|it| it.parse().ok());
    usable.find(|it| database.fileset_named(it).is_none()).expect("the numbers have no end")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_directory_gives_a_usable_name() {
        let long = "é".repeat(127);
        for (last, expected) in
            [("ann", "ann"), ("-.a b@c\n", "a_b_c_"), ("...", "fileset"), (&long, &long[..120])]
        {
            let path = CellPath::default().join(&[Name::new(last).unwrap()]);
            assert_eq!(free_name(&Database::default(), &path).as_str(), expected);
        }
    }
}
