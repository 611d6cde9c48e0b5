//! Checking a fileset while it is in use.

use std::collections::HashSet;
use std::fmt;

use rusqlite::Connection;

use super::audit::Audit;
use super::error::Doing;
use super::{Storage, StorageError, paths};
use crate::managed::disk::database::{self, OrDatabaseError};
use crate::managed::family::Family;
use crate::managed::family::view::{Entrance, View};
use crate::managed::format::blocks::{BLOCK_BYTES, Run};
use crate::managed::ops::Call;
use crate::{Error, FilesetId, ObjectId, ObjectRef, Region, Result};

const PROBLEMS_MAX: usize = 1000;
const READ_BYTES: u32 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// The damaged object's paths from the root, if it is about one that can be reached.
    pub paths: Vec<String>,
    pub message: String,
}

#[derive(Default)]
pub(super) struct Findings(Vec<(Option<ObjectId>, String)>);

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.paths.is_empty() {
            true => write!(f, "{}", self.message),
            false => write!(f, "{}: {}", self.paths.join(", "), self.message),
        }
    }
}

impl Findings {
    pub(super) fn add(&mut self, object: Option<ObjectId>, message: impl ToString) {
        match self.0.len() {
            ..PROBLEMS_MAX => self.0.push((object, message.to_string())),
            PROBLEMS_MAX => self.0.push((None, "there are more problems than these".into())),
            _ => {}
        }
    }

    /// A part of the check that fails is a finding, and the other parts go on.
    fn note<T>(&mut self, object: Option<ObjectId>, result: Result<T>) {
        result.err().into_iter().for_each(|error| self.add(object, error));
    }
}

impl Storage {
    /// Reads all of the fileset's or snapshot's data and metadata, and looks for leaked space in
    /// all of its family. It changes nothing that a client can see.
    pub fn check(&self, id: FilesetId) -> std::result::Result<Vec<Problem>, StorageError> {
        let found =
            self.registry.find(id).and_then(|it| Ok(check(&*it.slot.family()?, it.entrance())?));
        found.doing(|| format!("check fileset {id}"))
    }
}

fn check(family: &Family, via: Entrance) -> Result<Vec<Problem>> {
    let mut findings = Findings::default();
    let files = check_database(family, via, &mut findings)?;
    let space = check_space(family, &mut findings);
    findings.note(None, space);
    for file in files {
        match check_data(Call { family, via, is_literal: false, sharing: None }, file) {
            Err(Error::Stale) => {}
            result => findings.note(Some(file.id), result),
        }
    }
    let damaged: HashSet<_> = findings.0.iter().filter_map(|(object, _)| *object).collect();
    let find = |view: View| Ok((!damaged.is_empty()).then(|| paths::of(view, &damaged)));
    let paths = family.read(via, find)?.unwrap_or_default();
    let problem = |(object, message): (Option<ObjectId>, String)| Problem {
        paths: object.and_then(|id| paths.get(&id)).cloned().unwrap_or_default(),
        message,
    };
    Ok(findings.0.into_iter().map(problem).collect())
}

/// Works on one commit of the database, while later ones go on. Returns the files that have blocks.
fn check_database(
    family: &Family,
    via: Entrance,
    findings: &mut Findings,
) -> Result<Vec<ObjectRef>> {
    let (connection, keeper) = (database::open_reader(&family.dir)?, family.keeper.lock());
    findings.note(None, family.checkpoint(&keeper));
    // It is the first read that fixes what a transaction sees.
    connection.execute_batch("BEGIN; PRAGMA user_version;").db()?;
    let (shape, chores) = (family.shape(), keeper.chores.clone());
    drop(keeper);
    let lens = View::enter(family, &shape, via)?.lens;
    findings.note(None, check_pages(&connection));
    let mut audit = Audit::new(&shape, lens, !chores.is_empty(), findings);
    let result = audit.run(&connection);
    let files = audit.files;
    findings.note(None, result);
    Ok(files)
}

fn check_pages(connection: &Connection) -> Result<()> {
    let verdict: String =
        connection.query_row("PRAGMA integrity_check(1)", [], |it| it.get(0)).db()?;
    let damaged = || Error::Io(format!("the database is damaged: {}", verdict.replace('\n', " ")));
    if verdict == "ok" { Ok(()) } else { Err(damaged()) }
}

fn check_space(family: &Family, findings: &mut Findings) -> Result<()> {
    for segment in family.segments.list()? {
        family.segments.drop_cached(segment)?;
        if !family.segments.pool(segment.pool())?.punches {
            continue;
        }
        let (unused, unit) = family.unused_blocks(&family.keeper.lock(), segment)?;
        let whole = |run: &Run| (run.end() / unit).saturating_sub(run.start.div_ceil(unit)) * unit;
        let bytes = unused.iter().map(whole).sum::<u64>() * BLOCK_BYTES;
        if bytes > 0 {
            let path = family.segments.path(segment)?;
            findings.add(None, format!("{bytes} bytes have leaked in {}", path.display()));
        }
    }
    Ok(())
}

fn check_data(call: Call, file: ObjectRef) -> Result<()> {
    let mut offset = 0;
    while let Some(start) = call.seek(file, offset, Region::Data)? {
        if call.read(file, start, READ_BYTES)?.at_end {
            break;
        }
        offset = start + u64::from(READ_BYTES);
    }
    Ok(())
}
