//! The command line. Scripts are written against these spellings: add, and do not rename.

use std::path::PathBuf;
use std::time::Duration;

use celldb::{CopyOptions, Creation, Setting};
use clap::{Args, Parser, Subcommand};
use locate::Reference;
use names::{CellPath, Host, Label, Selection, Size, SnapshotName};
use peer::Address;

use crate::addresses::AddressCommand;
use crate::policy::{AutocreateCommand, PolicyCommand};
use crate::top::Top;

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  glamour-admin ", $line),+) };
}

pub(crate) use examples;

/// Administers a Glamour cell, through any of its servers.
///
/// A PATH starts inside the cell: /home/ann is what clients see as /CELL/home/ann.
/// The exit status is 0 if the command was done, 1 if it was refused or failed, and 2 for wrong usage.
#[derive(Debug, Parser)]
#[command(name = "glamour-admin", version, after_help = examples!(
    "status",
    "promote photos --dir /srv/photos --on b --at /media/photos",
    "--server 192.0.2.1 --credential ann.toml --json list"
))]
pub(crate) struct Arguments {
    #[command(flatten)]
    pub options: Options,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Options for every command")]
pub(crate) struct Options {
    /// The state directory of the glamourd on this machine [default: as for glamourd]
    #[arg(long, global = true, value_name = "DIR", env = "GLAMOUR_STATE")]
    pub state: Option<PathBuf>,
    /// Ask this server, over TLS
    #[arg(long, global = true, value_name = "HOST", requires = "credential")]
    pub server: Option<Address>,
    /// A file from `admin add`
    #[arg(long, global = true, value_name = "FILE", requires = "server")]
    pub credential: Option<PathBuf>,
    /// Which cell, if the server is in several [default: its first]
    #[arg(long, global = true, value_name = "NAME")]
    pub cell: Option<Label>,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Return as soon as the job is recorded
    #[arg(long, global = true)]
    pub no_wait: bool,
    /// Do not ask before destroying something
    #[arg(long, short, global = true)]
    pub yes: bool,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Show the cell's servers, and what is wrong
    #[command(after_help = examples!("status", "--json status"))]
    Status,
    /// Look for what commonly goes wrong, and give the remedy; exits 1 if it finds any
    #[command(after_help = examples!("doctor", "doctor example.org"))]
    Doctor {
        /// The domain whose DNS records should lead to this cell [default: the cell's name, if that has a dot]
        domain: Option<Host>,
    },
    /// List filesets and external junctions
    #[command(after_help = examples!("list"))]
    List,
    /// Show one fileset
    #[command(after_help = examples!("show photos"))]
    Show { name: Label },
    /// Say which fileset and server a path is on
    #[command(after_help = examples!("whereis /home/ann/notes"))]
    Whereis { path: CellPath },
    /// List the NFS clients of every server
    #[command(after_help = examples!("clients"))]
    Clients,
    /// Watch the busiest servers, filesets and clients
    #[command(after_help = examples!("top", "--json top"))]
    Top(Top),
    /// Make an empty managed fileset
    #[command(after_help = examples!("create home --on a --at /home", "create ann --at /home/ann --quota 50G --owner 1000:1000"))]
    Create {
        name: Label,
        /// [default: as the policy says]
        #[arg(long, value_name = "SERVER")]
        on: Option<Label>,
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        start: Start,
    },
    /// Make a fileset of a server's directory, or of a directory inside a fileset
    #[command(after_help = examples!("promote photos --dir /srv/photos --on b --at /media/photos", "promote ann --path /home/ann"))]
    Promote {
        name: Label,
        /// A directory on the server, to be served in place
        #[arg(long, value_name = "DIR", required_unless_present = "path")]
        dir: Option<PathBuf>,
        /// A directory in the cell, which stays where it is
        #[arg(long, value_name = "PATH", conflicts_with_all = ["dir", "on", "at"])]
        path: Option<CellPath>,
        #[command(flatten)]
        on: On,
        #[command(flatten)]
        at: At,
    },
    /// Make a promoted fileset a directory of its parent again
    #[command(after_help = examples!("demote ann"))]
    Demote {
        name: Label,
        /// Even if files are open in it
        #[arg(long)]
        force: bool,
    },
    /// Remove a snapshot, or a fileset with its snapshots and junctions; a directory that was served in place stays
    #[command(after_help = examples!("destroy home@monday", "destroy scratch --yes"))]
    Destroy {
        #[arg(value_name = "NAME[@SNAP]")]
        what: Selection,
        /// Forget the fileset even if its pool cannot be reached
        #[arg(long)]
        force: bool,
    },
    /// Keep a managed fileset as it is now, read-only, under its .snapshot
    #[command(after_help = examples!("snapshot home@monday"))]
    Snapshot {
        #[arg(value_name = "NAME@SNAP")]
        name: SnapshotName,
    },
    /// Put a fileset back to one of its snapshots
    #[command(after_help = examples!("restore home@monday"))]
    Restore {
        #[arg(value_name = "NAME@SNAP")]
        name: SnapshotName,
    },
    /// Make a writable fileset that starts as a snapshot and shares its data
    #[command(after_help = examples!("fork tools@v2 trial --at /trial"))]
    Fork {
        #[arg(value_name = "NAME@SNAP")]
        from: SnapshotName,
        new: Label,
        #[command(flatten)]
        at: At,
    },
    /// Read and verify one managed fileset, or all, while they are in use; exits 1 on damage, or if a location differs or is away
    #[command(after_help = examples!("check", "check home"))]
    Check { name: Option<Label> },
    /// Write a fileset or a snapshot to standard output, as a tar archive
    #[command(after_help = examples!("dump home@monday > home.tar"))]
    Dump {
        #[arg(value_name = "NAME[@SNAP]")]
        what: Selection,
    },
    /// Unpack a tar archive from standard input into a managed fileset
    #[command(after_help = examples!("load home < home.tar"))]
    Load { name: Label },
    /// Make a read-only copy of a fileset, which changes only when it is released
    #[command(after_help = examples!("replica tools tools-ro --on b --at /sw/tools"))]
    Replica {
        name: Label,
        replica: Label,
        /// [default: as the policy says]
        #[arg(long, value_name = "SERVER")]
        on: Option<Label>,
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        copy: Copying,
    },
    /// Bring a replica up to date with its source, at all its locations
    #[command(after_help = examples!("release tools-ro"))]
    Release {
        replica: Label,
        #[command(flatten)]
        limit: Limit,
    },
    /// Put a managed fileset, or a read-only replica, on another server as well
    #[command(after_help = examples!("place home b", "place home c --witness", "place tools-ro c"))]
    Place {
        name: Label,
        #[arg(value_name = "SERVER")]
        on: Label,
        #[command(flatten)]
        copy: Copying,
        /// Give the server a vote and no data, so that two locations survive the loss of either
        #[arg(long, conflicts_with_all = ["pool", "limit"])]
        witness: bool,
    },
    /// Take a location or the witness away; its clients go on at another
    #[command(after_help = examples!("unplace tools-ro c"))]
    Unplace {
        name: Label,
        #[arg(value_name = "SERVER")]
        on: Label,
    },
    /// Move a fileset to a server while it is in use; one that is served in place becomes managed
    #[command(after_help = examples!("migrate home b", "migrate home b --limit 50M --hold"))]
    Migrate {
        name: Label,
        #[arg(value_name = "SERVER")]
        to: Label,
        /// Which location, if it has several
        #[arg(long, value_name = "SERVER")]
        from: Option<Label>,
        #[command(flatten)]
        copy: Copying,
        /// Copy, keep the copy current, and hand over only on `job cutover`
        #[arg(long)]
        hold: bool,
    },
    /// Add, list and remove schedules that take and expire snapshots, or release replicas
    #[command(subcommand)]
    Schedule(ScheduleCommand),
    /// Put a fileset, or another server's export, at a path; missing parents are made
    #[command(
        allow_missing_positional = true,
        override_usage = "glamour-admin mount <NAME> <PATH>\n       glamour-admin mount --external <REFERENCE> <PATH>",
        after_help = examples!("mount photos /home/ann/photos", "mount --external server://old.example:/archive /archive")
    )]
    Mount {
        /// server://HOST:/PATH, file://FILE/KEY, dns://NAME or 'ldap://HOST/KEY [-b BASE] [-p PORT]'
        #[arg(long, value_name = "REFERENCE")]
        external: Option<Reference>,
        #[arg(required_unless_present = "external", conflicts_with = "external")]
        name: Option<Label>,
        path: CellPath,
    },
    /// Take away the junction at a path; the fileset stays
    #[command(after_help = examples!("unmount /home/ann/photos"))]
    Unmount { path: CellPath },
    /// Change a fileset: quota=SIZE, allow=RULE, placement=FILES:POOL (both repeatable), redirect=refer|forward, consistency=synchronized|ordered, pin=on|off, locations=COUNT, uid_map= or gid_map=CLIENT:STORED[:COUNT],...; an empty value removes it
    #[command(after_help = examples!("set photos 'allow=192.0.2.0/24(ro)' allow=192.0.2.7", "set home quota=2T", "set home 'placement=*.iso:slow' 'placement=>1G:slow'"))]
    Set {
        name: Label,
        #[command(flatten)]
        settings: Settings,
    },
    /// Invite, list, change, drain and remove servers
    #[command(subcommand)]
    Server(ServerCommand),
    /// Add, list, move and remove service addresses, which fail over
    #[command(subcommand)]
    Address(AddressCommand),
    /// Add, list and remove the directories in which servers keep data
    #[command(subcommand)]
    Pool(PoolCommand),
    /// Create, list, change and recover cells
    #[command(subcommand)]
    Cell(CellCommand),
    /// Add, list and remove administrators
    #[command(subcommand)]
    Admin(AdminCommand),
    /// List, show, cancel and cut over jobs
    #[command(subcommand)]
    Job(JobCommand),
    /// Show and change where the cell puts filesets
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Make the moves that the policy calls for, now, even outside its window
    #[command(after_help = examples!("balance --dry-run", "balance"))]
    Balance {
        /// Only show them, with their reasons
        #[arg(long)]
        dry_run: bool,
    },
    /// Add, list and remove the directories in which mkdir makes a fileset
    #[command(subcommand)]
    Autocreate(AutocreateCommand),
    /// Print the zone records that lead clients from /nfs/DOMAIN to this cell
    #[command(after_help = examples!("dns-records example.org >> example.org.zone"))]
    DnsRecords {
        /// [default: the cell's name]
        domain: Option<Host>,
    },
    /// Print the autofs entry for a domain; needs no glamourd
    #[command(after_help = examples!("automount-map example.org"))]
    AutomountMap { domain: String },
    /// Write the manual pages and the shells' completions into a directory
    #[command(hide = true)]
    WriteManual { dir: PathBuf },
}

#[derive(Debug, Args)]
pub(crate) struct On {
    /// [default: the server that is asked]
    #[arg(long, value_name = "SERVER")]
    pub on: Option<Label>,
}

#[derive(Debug, Args)]
pub(crate) struct At {
    /// Also mount it there
    #[arg(long, value_name = "PATH")]
    pub at: Option<CellPath>,
}

#[derive(Debug, Args)]
pub(crate) struct Limit {
    /// The most bytes a second to send, as in 50M
    #[arg(long, value_name = "RATE", value_parser = rate)]
    pub limit: Option<u64>,
}

#[derive(Debug, Args)]
pub(crate) struct Copying {
    /// Which of the server's pools [default: the one named like the source's, or else default]
    #[arg(long)]
    pool: Option<Label>,
    #[command(flatten)]
    limit: Limit,
}

impl From<Copying> for CopyOptions {
    fn from(Copying { pool, limit }: Copying) -> Self {
        Self { pool, limit_bytes_per_second: limit.limit }
    }
}

#[derive(Debug, Args)]
pub(crate) struct Start {
    /// The most that it may hold, as in 50G
    #[arg(long, value_name = "SIZE")]
    quota: Option<Size>,
    /// Which of the server's pools
    #[arg(long, default_value = "default")]
    pool: Label,
    /// Of the directory [default: 0:0]
    #[arg(long, value_name = "UID:GID", value_parser = owner)]
    owner: Option<(u32, u32)>,
    /// Of the directory, in octal [default: 755 with --owner; else 1777, since clients' root is usually squashed]
    #[arg(long, value_parser = mode)]
    mode: Option<u32>,
}

impl From<Start> for Creation {
    fn from(Start { quota, pool, owner, mode }: Start) -> Self {
        let ((uid, gid), usual_mode) = owner.map_or(((0, 0), 0o1777), |owner| (owner, 0o755));
        Self {
            pool,
            quota_bytes: quota.map(|size| size.0),
            uid,
            gid,
            mode: mode.unwrap_or(usual_mode),
        }
    }
}

#[derive(Debug, Subcommand)]
pub(crate) enum ScheduleCommand {
    /// Now and in every period, take a snapshot and keep the newest; or release a replica
    #[command(after_help = examples!("schedule add home --every 1h --keep 24", "schedule add home --every 1day --keep 30 --name daily", "schedule add tools-ro --every 1day"))]
    Add {
        fileset: Label,
        /// Periods count from midnight UTC
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        every: Duration,
        /// How many snapshots; not for a replica
        #[arg(long, value_name = "COUNT")]
        keep: Option<u32>,
        /// What its snapshots' names begin with
        #[arg(long, default_value = "auto")]
        name: Label,
    },
    /// List the schedules
    #[command(after_help = examples!("schedule list"))]
    List,
    /// Stop a schedule; its snapshots stay
    #[command(after_help = examples!("schedule remove home --name daily"))]
    Remove {
        fileset: Label,
        /// [default: its only one]
        #[arg(long)]
        name: Option<Label>,
    },
}

#[derive(Debug, Args)]
pub(crate) struct Settings {
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = setting)]
    pub settings: Vec<Setting>,
}

#[derive(Debug, Subcommand)]
pub(crate) enum ServerCommand {
    /// Print a token with which one server can join
    #[command(after_help = examples!("server invite", "server invite --expires 2days"))]
    Invite {
        /// How long it can be used
        #[arg(long, value_name = "TIME", default_value = "1h", value_parser = humantime::parse_duration)]
        expires: Duration,
    },
    /// List the servers
    #[command(after_help = examples!("server list"))]
    List,
    /// Change a server: site=NAME, subnets=CIDR,... (where the site's clients are), tier=fast|slow, closed=on|off (the policy gives it nothing)
    #[command(after_help = examples!("server set b site=east subnets=192.0.2.0/24,2001:db8::/48"))]
    Set {
        name: Label,
        #[command(flatten)]
        settings: Settings,
    },
    /// Move everything off a server, and wait until no client depends on it
    #[command(after_help = examples!("server drain c", "server drain c --to d --limit 100M"))]
    Drain {
        name: Label,
        /// [default: for each fileset, the server with the most room, at the same site if there is one]
        #[arg(long, value_name = "SERVER")]
        to: Option<Label>,
        #[command(flatten)]
        limit: Limit,
    },
    /// Take a server out of the cell, alive or dead
    #[command(after_help = examples!("server remove c", "server remove c --force --yes"))]
    Remove {
        name: Label,
        /// Even if it holds filesets, which are then left without a server
        #[arg(long)]
        force: bool,
    },
}

#[derive(Debug, Subcommand)]
pub(crate) enum PoolCommand {
    /// Give a server another directory to keep data in
    #[command(after_help = examples!("pool add fast /mnt/ssd/glamour --on b"))]
    Add {
        name: Label,
        dir: PathBuf,
        #[command(flatten)]
        on: On,
    },
    /// List every server's pools
    #[command(after_help = examples!("pool list"))]
    List,
    /// Stop using a pool; its directory stays
    #[command(after_help = examples!("pool remove fast --on b"))]
    Remove {
        name: Label,
        #[command(flatten)]
        on: On,
    },
}

#[derive(Debug, Subcommand)]
pub(crate) enum CellCommand {
    /// Found another cell on this server
    #[command(after_help = examples!("cell create lab", "--cell lab server invite"))]
    Create { name: Label },
    /// List this server's cells
    #[command(after_help = examples!("cell list"))]
    List,
    /// Change the cell: allow=RULE (repeatable), redirect=refer|forward, referrals=COUNT (the most locations in a referral)
    #[command(after_help = examples!("cell set allow=192.0.2.0/24 referrals=3"))]
    Set {
        #[command(flatten)]
        settings: Settings,
    },
    /// Go on from this server after a majority of the voters is lost for good, and remove those
    #[command(after_help = examples!("cell recover"))]
    Recover,
}

#[derive(Debug, Subcommand)]
pub(crate) enum AdminCommand {
    /// Make a credential for --credential, and print it or write it to a file
    #[command(after_help = examples!("admin add ann --output ann.toml", "admin add physics --subtree /physics > physics.toml"))]
    Add {
        name: Label,
        /// May look, and not change
        #[arg(long)]
        read_only: bool,
        /// May see and change only what lies under this path
        #[arg(long, value_name = "PATH")]
        subtree: Option<CellPath>,
        /// A new file, which only you can read
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// List the administrators
    #[command(after_help = examples!("admin list"))]
    List,
    /// Revoke an administrator's credential
    #[command(after_help = examples!("admin remove ann"))]
    Remove { name: Label },
}

#[derive(Debug, Subcommand)]
pub(crate) enum JobCommand {
    /// List running and recent jobs
    #[command(after_help = examples!("job list"))]
    List,
    /// Show one job
    #[command(after_help = examples!("job show 12"))]
    Show { id: u64 },
    /// Stop a running job, and undo what it has done
    #[command(after_help = examples!("job cancel 12"))]
    Cancel { id: u64 },
    /// Let a `migrate --hold` hand over, and wait until it has
    #[command(after_help = examples!("job cutover 12"))]
    Cutover { id: u64 },
}

fn setting(text: &str) -> Result<Setting, &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE")?;
    Ok(Setting { key: key.trim().into(), value: value.trim().into() })
}

fn rate(text: &str) -> Result<u64, &'static str> {
    let size = text.strip_suffix("/s").unwrap_or(text).parse::<Size>().ok();
    size.map(|size| size.0)
        .filter(|&bytes| bytes >= 1024)
        .ok_or("give bytes a second, 1K or more, as in 50M")
}

fn owner(text: &str) -> Result<(u32, u32), &'static str> {
    text.split_once(':')
        .and_then(|(uid, gid)| uid.parse().ok().zip(gid.parse().ok()))
        .ok_or("give two numbers, as in 1000:1000")
}

fn mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8)
        .ok()
        .filter(|&mode| mode <= 0o7777)
        .ok_or("give an octal number, as in 750")
}
