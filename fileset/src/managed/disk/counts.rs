//! How many rows of the database refer to each block.
//!
//! The counts change in the same transaction as the rows. A snapshot or a fork shares rows, not
//! blocks, so it changes none.

use std::collections::BTreeMap;
use std::ops::Range;

use rusqlite::{Connection, OptionalExtension};

use super::database::OrDatabaseError;
use crate::Result;
use crate::managed::format::blocks::{BlockList, CHUNK_BLOCKS, PoolIndex, Run, SegmentId};
use crate::managed::format::wire::{Wire, wire};

const PAGE_BLOCKS: u64 = 1024;

/// A page of counts as it is stored. It repeats its number, which the checksum then covers.
struct StoredPage {
    number: u64,
    stretches: Vec<Stretch>,
}

struct Stretch {
    blocks: usize,
    count: u64,
}

wire!(struct StoredPage { number, stretches });
wire!(struct Stretch { blocks, count });

/// Changes to counts, kept as the steps between neighbours: its size goes with the number of runs.
#[derive(Default)]
pub(crate) struct Tally(BTreeMap<u64, i64>);

impl Tally {
    pub(crate) fn add(&mut self, run: Run, amount: i64) {
        for (address, step) in [(run.start, amount), (run.end(), -amount)] {
            let sum = self.0.entry(address).or_default();
            *sum += step;
            if *sum == 0 {
                self.0.remove(&address);
            }
        }
    }

    /// Notes that one version of a chunk takes the place of another.
    pub(crate) fn exchange(&mut self, old: Option<&BlockList>, new: Option<&BlockList>) {
        for (list, other, amount) in [(old, new, -1), (new, old, 1)] {
            let Some(list) = list else { continue };
            let own =
                (0..CHUNK_BLOCKS).filter(|&i| other.is_none_or(|it| it.get(i) != list.get(i)));
            for run in Run::gather(own.filter_map(|index| list.get(index).address())) {
                self.add(run, amount);
            }
        }
    }

    /// The addresses whose amounts are not zero.
    pub(crate) fn amounts(&self) -> Vec<(Range<u64>, i64)> {
        let (mut amounts, mut start, mut amount) = (Vec::new(), 0, 0);
        for (&address, step) in &self.0 {
            if amount != 0 {
                amounts.push((start..address, amount));
            }
            (start, amount) = (address, amount + step);
        }
        amounts
    }
}

/// `None` if the page is damaged. Its blocks are then neither freed nor used again.
fn load(connection: &Connection, number: u64) -> Result<Option<Vec<u64>>> {
    let mut statement =
        connection.prepare_cached("SELECT value FROM counts WHERE page = ?").db()?;
    let sealed: Option<Vec<u8>> =
        statement.query_row([number as i64], |row| row.get(0)).optional().db()?;
    let Some(sealed) = sealed else { return Ok(Some(vec![0; PAGE_BLOCKS as usize])) };
    let page = StoredPage::unseal(&sealed).filter(|page| page.number == number);
    let expand = |stretch: &Stretch| std::iter::repeat_n(stretch.count, stretch.blocks);
    Ok(page.map(|page| page.stretches.iter().flat_map(expand).collect()))
}

fn save(connection: &Connection, number: u64, counts: &[u64]) -> Result<()> {
    if counts.iter().all(|count| *count == 0) {
        let mut statement = connection.prepare_cached("DELETE FROM counts WHERE page = ?").db()?;
        return statement.execute([number as i64]).map(drop).db();
    }
    let stretch = |same: &[u64]| Stretch { blocks: same.len(), count: same[0] };
    let page = StoredPage { number, stretches: counts.chunk_by(u64::eq).map(stretch).collect() };
    let mut statement = connection.prepare_cached("REPLACE INTO counts VALUES (?, ?)").db()?;
    statement.execute((number as i64, page.seal())).map(drop).db()
}

/// Returns the blocks that nothing refers to now, of those in the tally and those newly `placed`.
pub(crate) fn apply(connection: &Connection, tally: &Tally, placed: &[Run]) -> Result<Vec<Run>> {
    let mut pages: BTreeMap<u64, Vec<(Range<usize>, i64)>> = BTreeMap::new();
    let placed = placed.iter().map(|run| (run.start..run.end(), 0));
    for (addresses, amount) in tally.amounts().into_iter().chain(placed) {
        for number in addresses.start / PAGE_BLOCKS..addresses.end.div_ceil(PAGE_BLOCKS) {
            let index = |at: u64| at.saturating_sub(number * PAGE_BLOCKS).min(PAGE_BLOCKS) as usize;
            let indexes = index(addresses.start)..index(addresses.end);
            pages.entry(number).or_default().push((indexes, amount));
        }
    }
    let mut freed = Vec::new();
    for (number, changes) in pages {
        match load(connection, number)?.and_then(|counts| change(counts, &changes)) {
            None => tracing::error!("page {number} of the block counts is damaged: none is freed"),
            Some((counts, unused)) => {
                save(connection, number, &counts)?;
                unused.iter().for_each(|at| Run::append(&mut freed, number * PAGE_BLOCKS + at));
            }
        }
    }
    Ok(freed)
}

/// The new counts, and which of the changed ones are zero.
fn change(mut counts: Vec<u64>, changes: &[(Range<usize>, i64)]) -> Option<(Vec<u64>, Vec<u64>)> {
    let mut touched = [false; PAGE_BLOCKS as usize];
    for (indexes, amount) in changes {
        for index in indexes.clone() {
            counts[index] = counts[index].checked_add_signed(*amount)?;
            touched[index] = true;
        }
    }
    let unused = (0..PAGE_BLOCKS).filter(|&i| touched[i as usize] && counts[i as usize] == 0);
    let unused = unused.collect();
    Some((counts, unused))
}

/// The numbers of the pages that exist for these addresses, highest first.
fn pages(connection: &Connection, addresses: Range<u64>, limit: i64) -> Result<Vec<u64>> {
    let sql = "SELECT page FROM counts WHERE page >= ? AND page < ? ORDER BY page DESC LIMIT ?";
    let mut statement = connection.prepare_cached(sql).db()?;
    let [start, end] = [addresses.start, addresses.end].map(|at| (at / PAGE_BLOCKS) as i64);
    let numbers = statement.query_map((start, end, limit), |row| Ok(row.get::<_, i64>(0)? as u64));
    numbers.and_then(Iterator::collect).db()
}

pub(crate) fn is_in_use(connection: &Connection, segment: SegmentId) -> Result<bool> {
    Ok(!pages(connection, segment.addresses(), 1)?.is_empty())
}

/// The address after the pool's last block that is in use.
pub(crate) fn first_unused(connection: &Connection, pool: PoolIndex) -> Result<u64> {
    let Some(&number) = pages(connection, pool.addresses(), 1)?.first() else {
        return Ok(pool.addresses().start);
    };
    let last = load(connection, number)?.and_then(|page| page.iter().rposition(|count| *count > 0));
    Ok(number * PAGE_BLOCKS + last.map_or(PAGE_BLOCKS, |index| index as u64 + 1))
}

/// For each block of the segment, whether it must be kept.
pub(crate) fn in_use(connection: &Connection, segment: SegmentId) -> Result<Vec<bool>> {
    let mut used = Vec::new();
    for number in segment.addresses().step_by(PAGE_BLOCKS as usize).map(|at| at / PAGE_BLOCKS) {
        let counts = load(connection, number)?.unwrap_or_else(|| vec![1; PAGE_BLOCKS as usize]);
        used.extend(counts.iter().map(|count| *count > 0));
    }
    Ok(used)
}

/// Takes every stored count off the tally. A damaged page counts as empty.
pub(crate) fn subtract_all(connection: &Connection, tally: &mut Tally) -> Result<()> {
    for number in pages(connection, 0..u64::MAX, i64::MAX)? {
        let mut start = number * PAGE_BLOCKS;
        for same in load(connection, number)?.unwrap_or_default().chunk_by(u64::eq) {
            let run = Run { start, blocks: same.len() as u64 };
            tally.add(run, -(same[0] as i64));
            start = run.end();
        }
    }
    Ok(())
}
