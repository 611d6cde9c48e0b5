//! `policy`, `balance` and `autocreate`.

use std::time::Duration;

use adminserver::Failure;
use adminserver::api::{
    GetPlan, GetPolicy, HotFileset, JobState, ListNurseries, MoveView, NurseryView, PlanView,
};
use celldb::{Change, Goal, Nursery, Policy, Siting};
use clap::Subcommand;
use names::CellPath;

use crate::options::{Settings, Start, examples};
use crate::output::{columns, counted, joined, size, table};
use crate::session::Session;
use crate::shared::printable;

#[derive(Debug, Subcommand)]
pub(crate) enum PolicyCommand {
    /// Change the policy; an empty value brings the default back
    ///
    /// placement=spread|round-robin|parent|creator  where new filesets go
    /// balance=on|off      whether the cell makes moves by itself
    /// goals=GOAL,...      of locations, tiers, sites, space, load and addresses
    /// window=HH:MM-HH:MM  when moves may begin, in UTC
    /// limit=RATE          bytes a second, for all its copies together
    /// moves=COUNT         how many may be under way
    /// tolerance=PERCENT   how far above the mean a server may be
    /// min_load=NUMBER     no smaller difference in requests a second is worth a move
    /// half_life=TIME      how quickly load is forgotten
    /// payback=TIME        a move must make up for its copy within this
    /// rest=TIME           a fileset that has moved stays for so long
    /// cold_after=TIME     a fileset that is unused for so long goes to the slow tier
    #[command(verbatim_doc_comment, after_help = examples!("policy set balance=on window=22:00-06:00 limit=100M", "policy set placement=creator"))]
    Set {
        #[command(flatten)]
        settings: Settings,
    },
    /// Show the policy
    #[command(after_help = examples!("policy show"))]
    Show,
}

#[derive(Debug, Subcommand)]
pub(crate) enum AutocreateCommand {
    /// Have a client's mkdir in PATH make a fileset, which the client's user owns
    ///
    /// --quota and --pool are for each new fileset. --owner and --mode are PATH's own, and say who may make one.
    /// For a PATH that is marked already, all its options are replaced.
    #[command(after_help = examples!("autocreate add /home --quota 50G", "autocreate add /projects --placement creator --owner 0:500 --mode 775"))]
    Add {
        path: CellPath,
        /// spread, round-robin, parent or creator [default: as the policy says]
        #[arg(long, value_name = "HOW")]
        placement: Option<Siting>,
        /// How many filesets it may have
        #[arg(long, value_name = "COUNT", default_value_t = 1000)]
        most: u32,
        #[command(flatten)]
        start: Start,
    },
    /// List the marked directories
    #[command(after_help = examples!("autocreate list"))]
    List,
    /// Take the mark away; the filesets stay
    #[command(after_help = examples!("autocreate remove /home"))]
    Remove { path: CellPath },
}

impl Session {
    pub(crate) fn run_policy(&self, command: PolicyCommand) -> Result<(), Failure> {
        match command {
            PolicyCommand::Set { settings } => {
                self.change(Change::SetPolicy { settings: settings.settings })
            }
            PolicyCommand::Show => self.show(&self.ask(GetPolicy {})?, policy),
        }
    }

    pub(crate) fn run_autocreate(&self, command: AutocreateCommand) -> Result<(), Failure> {
        match command {
            AutocreateCommand::Add { path, placement, most, start } => {
                self.change(Change::AddNursery(Nursery {
                    path,
                    placement,
                    creation: start.into(),
                    most,
                }))
            }
            AutocreateCommand::List => self.show(&self.ask(ListNurseries {})?, |it| nurseries(it)),
            AutocreateCommand::Remove { path } => self.change(Change::RemoveNursery(path)),
        }
    }

    /// One move at a time, so that each has the whole of the rate limit.
    pub(crate) fn balance(&self, dry_run: bool) -> Result<(), Failure> {
        if self.options.no_wait && !dry_run {
            return Err("this command makes the moves one by one, so it must wait; `policy set balance=on` leaves them to the cell".into());
        }
        let (view, changes) = self.ask(GetPlan {})?;
        self.show(&view, plan)?;
        if dry_run {
            return Ok(());
        }
        self.make_moves(changes)?;
        self.finish_rebuilding(view)
    }

    /// A plan gives a fileset one location, and it may lack more.
    fn finish_rebuilding(&self, mut last: PlanView) -> Result<(), Failure> {
        let rebuilds = |it: &MoveView| it.goal == Goal::Locations;
        while last.moves.iter().any(rebuilds) {
            let (view, changes) = self.ask(GetPlan {})?;
            let is_next = |it: &MoveView| {
                rebuilds(it) && last.moves.iter().all(|made| made.command != it.command)
            };
            let (moves, changes) =
                view.moves.into_iter().zip(changes).filter(|it| is_next(&it.0)).unzip();
            last = PlanView { moves, hot: Vec::new(), obstacles: Vec::new() };
            if !self.options.json && !last.moves.is_empty() {
                self.show(&last, plan)?;
            }
            self.make_moves(changes)?;
        }
        Ok(())
    }

    fn make_moves(&self, changes: Vec<Change>) -> Result<(), Failure> {
        let failed = changes.into_iter().filter_map(|change| {
            let command = change.to_string();
            self.make_move(change)
                .err()
                .inspect(|cause| eprintln!("{}", printable(&format!("{command}: {cause}"))))
        });
        match failed.count() {
            0 => Ok(()),
            count => Err(format!("{} failed", counted(count, "move")).into()),
        }
    }

    fn make_move(&self, change: Change) -> Result<(), Failure> {
        let job = self.follow(self.submit(change)?)?;
        (job.state == JobState::Done)
            .then_some(())
            .ok_or_else(|| job.error.unwrap_or("it was cancelled".into()).into())
    }
}

fn policy(policy: &Policy) -> String {
    let time = |seconds| humantime::format_duration(Duration::from_secs(seconds)).to_string();
    let settings = [
        ("placement", policy.placement.to_string()),
        ("balance", if policy.balance { "on" } else { "off" }.into()),
        ("goals", joined(&policy.goals).replace(' ', "")),
        ("window", policy.window.map_or("always".into(), |it| it.to_string())),
        ("limit", policy.limit_bytes_per_second.map_or("none".into(), |it| size(Some(it)) + "/s")),
        ("moves", policy.moves.to_string()),
        ("tolerance", format!("{}%", policy.tolerance_percent)),
        ("min_load", policy.min_load.to_string()),
        ("half_life", time(policy.half_life_seconds)),
        ("payback", time(policy.payback_seconds)),
        ("rest", time(policy.rest_seconds)),
        ("cold_after", time(policy.cold_after_seconds)),
    ];
    columns(settings.map(|(key, value)| [key.into(), value]))
}

fn plan(plan: &PlanView) -> String {
    let row = |it: &MoveView| {
        [
            it.command.clone(),
            size(Some(it.bytes).filter(|&it| it > 0)),
            it.goal.to_string(),
            it.reason.clone(),
        ]
    };
    let moves = match plan.moves.is_empty() {
        true => "nothing needs to move\n".into(),
        false => table(["MOVE", "COPIES", "FOR", "REASON"], plan.moves.iter().map(row)),
    };
    let remarks = plan.hot.iter().map(advice).chain(plan.obstacles.iter().cloned());
    moves + &String::from_iter(remarks.map(|it| printable(&it) + "\n"))
}

fn advice(HotFileset { fileset, load, subtree, share }: &HotFileset) -> String {
    let remedy = match subtree.as_ref().zip(*share) {
        Some((path, share)) => format!(
            "{path} gets {:.0}% of its requests; `glamour-admin promote NAME --path {path}` lets that move by itself",
            share * 100.0
        ),
        None => "No directory was found that divides it; if it is mostly read, `place` it on more servers".into(),
    };
    format!("{fileset} has a load of {load}, which is more than a server's share. {remedy}")
}

fn nurseries(all: &[NurseryView]) -> String {
    let row = |it: &NurseryView| {
        [
            it.path.to_string(),
            format!("{}/{}", it.filesets, it.most),
            it.placement.to_string(),
            it.pool.to_string(),
            format!("{}:{}", it.uid, it.gid),
            format!("{:o}", it.mode),
            size(it.quota_bytes),
        ]
    };
    table(["PATH", "FILESETS", "PLACEMENT", "POOL", "OWNER", "MODE", "QUOTA"], all.iter().map(row))
}
