//! The command line. Scripts are written against these spellings: add, and do not rename.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use locate::Reference;
use names::{CellPath, Host, Label, Selection, SnapshotName};

use crate::addresses::AddressCommand;
use crate::admins::AdminCommand;
use crate::cells::CellCommand;
use crate::jobs::JobCommand;
use crate::options::{At, Copying, Limit, On, Options, Settings, Start, examples};
use crate::policy::{AutocreateCommand, PolicyCommand};
use crate::pools::PoolCommand;
use crate::schedules::ScheduleCommand;
use crate::servers::ServerCommand;
use crate::top::Top;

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
        /// Forget the fileset even if its pool cannot be reached, or its rules still protect files in older snapshots
        #[arg(long)]
        force: bool,
    },
    /// Keep a managed fileset as it is now, read-only, under its .snapshot
    #[command(after_help = examples!("snapshot home@monday"))]
    Snapshot {
        #[arg(value_name = "NAME@SNAP")]
        name: SnapshotName,
    },
    /// Put a fileset back to one of its snapshots, and keep its present state as a new one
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
}
