//! One pass over a family's rows, which works out again everything that is kept as a summary.

use std::collections::{HashMap, HashSet};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use rusqlite::Connection;

use super::check::Findings;
use crate::managed::disk::counts::{self, Tally};
use crate::managed::disk::versions::{self, Page, Version};
use crate::managed::family::tables::{Lens, Shape};
use crate::managed::family::view::{PAGE_KEYS, Rows};
use crate::managed::format::blocks::{BLOCK_BYTES, CHUNK_BLOCKS};
use crate::managed::format::history::Epoch;
use crate::managed::format::row::{Holdings, Inode, Key, Row, Totals};
use crate::{Cookie, ObjectId, Result};

/// A member's rows in the one commit that a connection sees.
#[derive(Clone, Copy)]
pub(super) struct Committed<'a> {
    pub connection: &'a Connection,
    pub lens: &'a Lens,
}

impl Rows for Committed<'_> {
    fn get(&self, key: Key) -> Result<Option<Row>> {
        versions::get(self.connection, &self.lens.lineage, &key)
    }

    fn page(&self, range: &Range<Key>) -> Result<Page> {
        versions::page(self.connection, &self.lens.lineage, range, PAGE_KEYS)
    }
}

/// How many entries must lead to the object.
pub(super) fn names_expected(lens: &Lens, inode: &Inode) -> i64 {
    if inode.is_dir() { i64::from(inode.object != lens.member.root) } else { inode.links.into() }
}

pub(super) fn has_blocks_beyond_end(inode: &Inode, key: &Key, row: &Row) -> bool {
    let end = row.blocks().map_or(0, |list| key.index * CHUNK_BLOCKS + list.0.len() as u64);
    end > inode.size_bytes.div_ceil(BLOCK_BYTES)
}

pub(super) struct Audit<'a> {
    shape: &'a Shape,
    lens: &'a Lens,
    findings: &'a mut Findings,
    /// Rows that nobody sees are then expected.
    has_chores: bool,
    tally: Tally,
    layers: HashMap<u64, Option<usize>>,
    unseen_rows: u64,
    stated: Totals,
    counted: Totals,
    /// The object whose rows are passing, and what they have held so far.
    current: Option<(Arc<Inode>, Holdings)>,
    /// Each object's link count, less the names that have been met.
    unnamed: HashMap<ObjectId, i64>,
    parents: HashMap<ObjectId, Option<ObjectId>>,
    orphans: HashSet<ObjectId>,
}

impl<'a> Audit<'a> {
    pub(super) fn new(
        shape: &'a Shape,
        lens: &'a Lens,
        has_chores: bool,
        findings: &'a mut Findings,
    ) -> Self {
        let (tally, layers, unseen_rows, stated, counted) = Default::default();
        let (current, unnamed, parents, orphans) = Default::default();
        Self {
            shape,
            lens,
            findings,
            has_chores,
            tally,
            layers,
            unseen_rows,
            stated,
            counted,
            current,
            unnamed,
            parents,
            orphans,
        }
    }

    pub(super) fn run(&mut self, connection: &Connection) -> Result<()> {
        let mut of_key: Vec<Version> = Vec::new();
        versions::each_from(connection, &[], |version| {
            if of_key.last().is_some_and(|last| last.key != version.key) {
                self.key(&std::mem::take(&mut of_key));
            }
            of_key.push(version);
            Ok(ControlFlow::Continue(()))
        })?;
        self.key(&of_key);
        self.end_object();
        if self.stated != self.counted {
            let (stated, counted) = (self.stated, self.counted);
            self.findings
                .add(None, format!("the usage is given as {stated:?}, and is {counted:?}"));
        }
        // An import is a tree only when it is whole.
        if !self.lens.member.importing {
            self.check_names();
            self.check_parents(connection)?;
        }
        Ok(())
    }

    pub(super) fn first_finding(&self) -> Option<&str> {
        self.findings.first()
    }

    /// All versions of one key, oldest first.
    fn key(&mut self, versions: &[Version]) {
        let (mut seen, mut layers) = (None, HashSet::new());
        for version in versions {
            let layer = self.layer_of(version.epoch);
            self.unseen_rows += u64::from(!layer.is_some_and(|layer| layers.insert(layer)));
            let is_seen = self.lens.lineage.sees(version.epoch);
            let row = version.row().unwrap_or_else(|error| {
                let object = version.key().ok().filter(|_| is_seen).map(|key| key.object);
                self.findings.add(object, error);
                None
            });
            self.tally.exchange(None, row.as_ref().and_then(Row::blocks));
            if is_seen {
                seen = version.key().ok().zip(row);
            }
        }
        seen.into_iter().for_each(|(key, row)| self.row(key, row));
    }

    fn layer_of(&mut self, epoch: Epoch) -> Option<usize> {
        let find = || self.shape.lineages.iter().position(|lineage| lineage.owns(epoch));
        *self.layers.entry(epoch.0).or_insert_with(find)
    }

    fn row(&mut self, key: Key, row: Row) {
        self.counted.exchange(Totals::default(), row.totals(&key));
        match row {
            Row::Totals { totals } => self.stated = totals,
            Row::Orphan => drop(self.orphans.insert(ObjectId(key.index))),
            Row::Inode { inode } => self.begin_object(inode),
            _ => self.part(&key, &row),
        }
    }

    fn begin_object(&mut self, inode: Arc<Inode>) {
        self.end_object();
        let (id, is_root) = (inode.id(), inode.object == self.lens.member.root);
        self.count_names(id, names_expected(self.lens, &inode));
        if inode.is_dir() && !is_root {
            self.parents.insert(id, inode.parent.map(|parent| parent.id));
        }
        if self.orphans.remove(&id) != (inode.links == 0) {
            self.findings
                .add(Some(id), format!("the list of orphans is wrong about object {}", id.0));
        }
        self.current = Some((inode, Holdings::default()));
    }

    fn count_names(&mut self, id: ObjectId, names: i64) {
        let left = self.unnamed.remove(&id).unwrap_or(0) + names;
        self.unnamed.extend((left != 0).then_some((id, left)));
    }

    fn part(&mut self, key: &Key, row: &Row) {
        if let Row::Entry { child } = row {
            self.count_names(*child, -1);
        }
        let id = key.object;
        let Some((inode, holds)) = self.current.as_mut().filter(|(inode, _)| inode.id() == id)
        else {
            let message = format!("object {} has a {:?} record and no inode", id.0, key.part);
            return self.findings.add(Some(id), message);
        };
        holds.exchange(Holdings::default(), row.holdings(key));
        if has_blocks_beyond_end(inode, key, row) {
            self.findings.add(Some(id), format!("object {} has blocks beyond its end", id.0));
        }
    }

    fn end_object(&mut self) {
        if let Some((inode, holds)) = self.current.take().filter(|(it, holds)| it.holds != *holds) {
            let (id, stated) = (inode.id(), inode.holds);
            self.findings
                .add(Some(id), format!("object {} claims {stated:?} and has {holds:?}", id.0));
        }
    }

    fn check_names(&mut self) {
        for (&id, missing) in &self.unnamed {
            let message = format!(
                "object {} has {} names for its link count",
                id.0,
                match missing {
                    1.. => "too few",
                    _ => "too many",
                }
            );
            self.findings.add(Some(id), message);
        }
        for id in &self.orphans {
            self.findings.add(None, format!("the orphan {} does not exist", id.0));
        }
    }

    /// Walks down from the root. Each directory has one name, so those not reached form cycles.
    fn check_parents(&mut self, connection: &Connection) -> Result<()> {
        let mut waiting = vec![self.lens.member.root.id];
        while let Some(dir) = waiting.pop() {
            for row in
                (Committed { connection, lens: self.lens }).scan(Key::entries(dir, Cookie::START))
            {
                let (_, Row::Entry { child }) = row? else { continue };
                let Some(parent) = self.parents.remove(&child) else { continue };
                waiting.push(child);
                if parent != Some(dir) {
                    self.findings.add(Some(child), "the directory names another as its parent");
                }
            }
        }
        for id in self.parents.keys() {
            self.findings.add(None, format!("directory {} cannot be reached from the root", id.0));
        }
        Ok(())
    }

    /// Comes after [`Self::run`], and is about the whole family.
    pub(super) fn check_space(&mut self, connection: &Connection) -> Result<()> {
        if self.unseen_rows > 0 && !self.has_chores {
            self.findings.add(None, format!("{} records have leaked", self.unseen_rows));
        }
        counts::subtract_all(connection, &mut self.tally)?;
        for (addresses, amount) in self.tally.amounts() {
            let (blocks, at) = (addresses.end - addresses.start, addresses.start);
            let fault = if amount < 0 { "have leaked" } else { "are used more than is counted" };
            self.findings.add(None, format!("{blocks} blocks at address {at:#x} {fault}"));
        }
        Ok(())
    }
}
