//! The audit log: a line of JSON for each thing that an administrator has asked this server to change.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::SystemTime;

use celldb::JobId;
use parking_lot::Mutex;
use serde::Serialize;

/// A longer file is renamed, and replaces the one that was renamed before.
const FILE_BYTES_MAX: u64 = 64 << 20;

static WRITING: Mutex<()> = Mutex::new(());

#[derive(Serialize)]
pub(crate) struct Deed<'a> {
    pub cell: &'a str,
    pub by: &'a str,
    pub command: &'a str,
    pub job: Option<JobId>,
    pub refused: Option<String>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    #[serde(flatten)]
    deed: &'a Deed<'a>,
}

impl Deed<'_> {
    /// A full disk must not stop the command that would free it, so a failure is only logged.
    pub(crate) fn record(&self, path: &Path) {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let line = serde_json::to_string(&Line { time, deed: self }).expect("it is plain data");
        if let Err(cause) = append(path, &line) {
            tracing::error!("cannot write to {}: {cause}; it lacks {line}", path.display());
        }
    }
}

fn append(path: &Path, line: &str) -> io::Result<()> {
    let alone = WRITING.lock();
    if fs::metadata(path).is_ok_and(|it| it.len() > FILE_BYTES_MAX) {
        fs::rename(path, path.with_added_extension("1"))?;
    }
    let mut file = OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
    file.write_all(format!("{line}\n").as_bytes())?;
    drop(alone);
    file.sync_data()
}
