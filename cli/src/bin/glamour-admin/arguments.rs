//! The command line. Scripts are written against these spellings: add, and do not rename.

use std::path::PathBuf;
use std::time::Duration;

use celldb::Setting;
use clap::{Args, Parser, Subcommand};
use locate::Reference;
use names::{CellPath, Host, Label};
use peer::Address;

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  glamour-admin ", $line),+) };
}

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
    /// Make a server's directory a fileset, served in place
    #[command(after_help = examples!("promote photos --dir /srv/photos --on b --at /media/photos"))]
    Promote {
        name: Label,
        /// A directory on the server
        #[arg(long, value_name = "DIR")]
        dir: PathBuf,
        #[command(flatten)]
        on: On,
        /// Also mount it there
        #[arg(long, value_name = "PATH")]
        at: Option<CellPath>,
    },
    /// Remove a fileset and its junctions; a directory that was served in place is left as it is
    #[command(after_help = examples!("destroy photos --yes"))]
    Destroy { name: Label },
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
    /// Change a fileset: allow=RULE (repeatable; empty for the cell's rules)
    #[command(after_help = examples!("set photos 'allow=192.0.2.0/24(ro)' allow=192.0.2.7", "set photos allow="))]
    Set {
        name: Label,
        #[command(flatten)]
        settings: Settings,
    },
    /// Invite, list, change and remove servers
    #[command(subcommand)]
    Server(ServerCommand),
    /// Add, list and remove the directories in which servers keep data
    #[command(subcommand)]
    Pool(PoolCommand),
    /// Create, list, change and recover cells
    #[command(subcommand)]
    Cell(CellCommand),
    /// Add, list and remove administrators
    #[command(subcommand)]
    Admin(AdminCommand),
    /// List, show and cancel jobs
    #[command(subcommand)]
    Job(JobCommand),
    /// Print the zone records that lead clients from /nfs/DOMAIN to this cell
    #[command(after_help = examples!("dns-records example.org >> example.org.zone"))]
    DnsRecords {
        /// [default: the cell's name]
        domain: Option<Host>,
    },
    /// Print the autofs entry for a domain; needs no glamourd
    #[command(after_help = examples!("automount-map example.org"))]
    AutomountMap { domain: String },
}

#[derive(Debug, Args)]
pub(crate) struct On {
    /// [default: the server that is asked]
    #[arg(long, value_name = "SERVER")]
    pub on: Option<Label>,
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
    /// Change a server: site=NAME, subnets=CIDR,... (where the site's clients are)
    #[command(after_help = examples!("server set b site=east subnets=192.0.2.0/24,2001:db8::/48"))]
    Set {
        name: Label,
        #[command(flatten)]
        settings: Settings,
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
    /// Change the cell: allow=RULE (repeatable), referrals=COUNT (the most locations in a referral)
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
}

fn setting(text: &str) -> Result<Setting, &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE")?;
    Ok(Setting { key: key.trim().into(), value: value.trim().into() })
}
