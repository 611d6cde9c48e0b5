//! Dropping the hints of objects that were deleted directly, so that the index levels off.

use super::Export;
use super::hints::Hint;
use super::tree::{Node, unless_missing};
use crate::{Error, ObjectId, Result};

const ROWS_PER_TURN: u32 = 2048;

pub(super) struct Sweep {
    next_key: i64,
    rows_kept: i64,
}

impl Export {
    /// Checks some rows if a sweep is due. Returns whether there is more to do.
    pub(super) fn sweep_in_background(&self) -> bool {
        if !self.hints.index().sweep_due() {
            return false;
        }
        let mut slot = self.sweep.lock();
        let sweep = slot.get_or_insert(Sweep { next_key: i64::MIN, rows_kept: 0 });
        let rows = self.hints.index().rows(sweep.next_key, ROWS_PER_TURN);
        let next_key = rows.last().and_then(|(id, _)| (id.0 as i64).checked_add(1));
        let is_full = rows.len() == ROWS_PER_TURN as usize;
        sweep.rows_kept += self.sweep_rows(rows);
        match next_key.filter(|_| is_full) {
            Some(key) => sweep.next_key = key,
            None => {
                self.hints.flush();
                self.hints.index().swept(sweep.rows_kept);
                *slot = None;
            }
        }
        slot.is_some()
    }

    /// Returns how many were kept.
    fn sweep_rows(&self, rows: Vec<(ObjectId, Option<Hint>)>) -> i64 {
        let (mut parent, mut kept) = (None, 0);
        for (id, hint) in rows {
            let holds = hint.map_or(Ok(false), |hint| self.holds(id, &hint, &mut parent));
            // The row may be behind the hint that is in memory.
            if holds == Ok(false) && matches!(self.follow_hints_between_renames(id), Ok(None)) {
                self.hints.forget(id);
            } else {
                kept += 1;
            }
        }
        kept
    }

    /// Neighbouring inodes often share their `parent`, which is kept from one row to the next.
    fn holds(&self, id: ObjectId, hint: &Hint, parent: &mut Option<Node>) -> Result<bool> {
        if parent.as_ref().is_none_or(|parent| parent.id() != hint.parent) {
            *parent = self.follow_hints(hint.parent)?;
        }
        let child = parent.as_ref().ok_or(Error::NotFound);
        let child = unless_missing(child.and_then(|parent| self.tree.child(parent, &hint.name)))?;
        Ok(child.is_some_and(|child| child.id() == id))
    }
}
