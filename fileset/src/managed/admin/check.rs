//! Checking a fileset while it is in use.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::audit::{Audit, Committed};
use super::error::Doing;
use super::scrub::{DamagedChunk, Pass};
use super::{Storage, StorageError, audit_changes, paths};
use crate::managed::disk::damage::{damaged, is_damage};
use crate::managed::disk::database::{self, OrDatabaseError};
use crate::managed::disk::hooks::OnDamage;
use crate::managed::family::Family;
use crate::managed::family::slot::Slot;
use crate::managed::family::tables::Shape;
use crate::managed::format::blocks::{BLOCK_BYTES, Run, SegmentId};
use crate::managed::ops::read::damaged_block;
use crate::{Error, FilesetId, ObjectId, Result};

const PROBLEMS_MAX: usize = 1000;

type Problems = HashMap<FilesetId, Vec<Problem>>;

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

    pub(super) fn first(&self) -> Option<&str> {
        self.0.first().map(|(_, message)| &**message)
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
        let problems = self.check_together(id, &[])?.remove(&id);
        problems.ok_or(Error::Stale).doing(|| format!("check fileset {id}"))
    }

    /// As [`Storage::check`] for `id` and for those of `others` that are in its family, at the cost
    /// of what they store together. What is wrong with the family as a whole is listed under `id`.
    pub fn check_together(
        &self,
        id: FilesetId,
        others: &[FilesetId],
    ) -> std::result::Result<Problems, StorageError> {
        let members =
            Vec::from_iter([id].into_iter().chain(others.iter().copied().filter(|it| *it != id)));
        let found = self.registry.find(id).and_then(|it| Ok(check(&it.slot, &members)?));
        found.doing(|| format!("check fileset {id}"))
    }
}

fn check(slot: &Arc<Slot>, members: &[FilesetId]) -> Result<Problems> {
    let (family, damage_count) = (slot.family()?, slot.damage.count());
    let mut general = Findings::default();
    let mut pass = Pass::new(slot, members, &|_| ControlFlow::Continue(()));
    // Damaged metadata is reported once, at the end.
    general.note(
        None,
        pass.run().map(drop).or_else(|it| if is_damage(&it) { Ok(()) } else { Err(it) }),
    );
    let space = check_space(&family, &mut general);
    general.note(None, space);
    let mut problems = check_database(&family, members, &pass.damaged, &mut general)?;
    general.note(None, slot.damage.conclude(damage_count));
    if let Some(own) = problems.get_mut(&members[0]) {
        own.extend(
            general.0.into_iter().map(|(_, message)| Problem { paths: Vec::new(), message }),
        );
    }
    Ok(problems)
}

/// Works on one commit of the database, while later ones go on.
fn check_database(
    family: &Family,
    members: &[FilesetId],
    chunks: &[DamagedChunk],
    general: &mut Findings,
) -> Result<Problems> {
    let connection = &database::open_reader(&family.dir, &family.page_sums, OnDamage::GoOn)?;
    let keeper = family.keeper.lock();
    general.note(None, family.checkpoint(&keeper));
    // It is the first read that fixes what a transaction sees.
    connection.execute_batch("BEGIN; PRAGMA user_version;").db()?;
    let (shape, has_chores) = (family.shape(), !keeper.chores.is_empty());
    drop(keeper);
    match database::check_structure(connection) {
        Err(error) if is_damage(&error) => family.page_sums.damage.note(&error),
        other => general.note(None, other),
    }
    let mut lenses = Vec::from_iter(members.iter().filter_map(|id| shape.lenses.get(id)));
    // Neighbours in time differ least.
    lenses.sort_by_key(|lens| Reverse(lens.member.layer));
    let (mut problems, mut sound) = (Problems::new(), None);
    for lens in lenses {
        let (rows, mut findings) = (Committed { connection, lens }, Findings::default());
        let is_sound = sound.is_some_and(|it| audit_changes::is_sound(rows, it) == Ok(true))
            || audit(family, (&shape, has_chores), rows, &mut findings);
        sound = is_sound.then_some(rows);
        add_damaged_blocks(
            family,
            chunks.iter().filter(|it| it.place.member == lens.id),
            &mut findings,
        );
        problems.insert(lens.id, with_paths(rows, findings));
    }
    Ok(problems)
}

/// Returns whether the member's rows agree with each other. Leaked space does not count.
fn audit(
    family: &Family,
    (shape, has_chores): (&Shape, bool),
    rows: Committed,
    findings: &mut Findings,
) -> bool {
    let mut audit = Audit::new(shape, rows.lens, has_chores, findings);
    let result = audit.run(rows.connection);
    let flaw = audit.first_finding().map(damaged).or(result.clone().err());
    let result = result.and_then(|()| audit.check_space(rows.connection));
    findings.note(None, result);
    flaw.inspect(|flaw| family.page_sums.damage.note(flaw)).is_none()
}

/// Names the first damaged block of each file.
fn add_damaged_blocks<'a>(
    family: &Family,
    chunks: impl Iterator<Item = &'a DamagedChunk>,
    findings: &mut Findings,
) {
    let mut files = HashSet::new();
    for chunk in chunks.filter(|chunk| files.insert(chunk.place.file)) {
        let (file, (offset, address)) = (chunk.place.file.id, chunk.blocks[0]);
        let path = family.segments.path(SegmentId::of(address));
        findings.add(Some(file), path.map_or_else(|it| it, |it| damaged_block(file, offset, &it)));
    }
}

fn with_paths(rows: Committed, findings: Findings) -> Vec<Problem> {
    let damaged: HashSet<_> = findings.0.iter().filter_map(|(object, _)| *object).collect();
    let root = rows.lens.member.root.id;
    let paths =
        if damaged.is_empty() { Default::default() } else { paths::of(&rows, root, &damaged) };
    let problem = |(object, message): (Option<ObjectId>, String)| Problem {
        paths: object.and_then(|id| paths.get(&id)).cloned().unwrap_or_default(),
        message,
    };
    findings.0.into_iter().map(problem).collect()
}

fn check_space(family: &Family, findings: &mut Findings) -> Result<()> {
    for segment in family.segments.list()? {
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
