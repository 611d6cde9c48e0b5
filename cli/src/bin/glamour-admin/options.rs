//! The options that several commands take. Scripts are written against these spellings: add, and do not rename.

use std::path::PathBuf;

use celldb::{CopyOptions, Creation, Setting};
use clap::Args;
use names::{CellPath, Label, Size};
use peer::Address;

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  glamour-admin ", $line),+) };
}

pub(crate) use examples;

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

#[derive(Debug, Args)]
pub(crate) struct Settings {
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = setting)]
    pub settings: Vec<Setting>,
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
