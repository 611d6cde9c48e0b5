//! The audit log: a line of JSON for each change, dump and load that an administrator has asked this
//! server for, and for each job that it starts for the policy or for a client's `mkdir`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::SystemTime;

use celldb::JobId;
use parking_lot::Mutex;
use peer::Refusal;
use serde::Serialize;

use crate::Cell;
use crate::decide::Proposal;

/// A longer file is renamed, and replaces the one that was renamed before.
const FILE_BYTES_MAX: u64 = 64 << 20;

static WRITING: Mutex<()> = Mutex::new(());

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    cell: &'a str,
    by: &'a str,
    command: &'a str,
    job: Option<JobId>,
    refused: Option<String>,
}

impl Cell {
    /// As [`Cell::submit`], with a line whether or not it is refused.
    pub(crate) fn submit_audited(&self, proposal: Proposal) -> Result<JobId, Refusal> {
        let (by, command) = (proposal.by.clone(), proposal.change.to_string());
        let job = self.submit(proposal);
        self.audit(&by, &command, job.as_ref().ok().copied(), job.as_ref().err());
        job
    }

    /// A full disk must not stop the command that would free it, so a failure is only logged.
    pub(crate) fn audit(
        &self,
        by: &str,
        command: &str,
        job: Option<JobId>,
        refusal: Option<&Refusal>,
    ) {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let (cell, refused) = (self.member.cell.name.as_str(), refusal.map(Refusal::to_string));
        let line = Line { time, cell, by, command, job, refused };
        let line = serde_json::to_string(&line).expect("it is plain data");
        let path = self.node.state.audit_log();
        let fault = self.node.state_disk_fault();
        if let Some(cause) = fault.or_else(|| Some(append(&path, &line).err()?.to_string())) {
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
