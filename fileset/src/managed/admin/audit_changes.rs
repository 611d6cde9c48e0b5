//! Auditing a member by how it differs from one that has been found sound.
//!
//! The summaries were true of the one, so they are true of the other if they have changed by as
//! much as the rows have. That costs what was written between the two.

use std::collections::{BTreeMap, BTreeSet};

use super::audit::{Committed, has_blocks_beyond_end, names_expected};
use crate::managed::disk::versions;
use crate::managed::family::view::{PAGE_KEYS, Rows};
use crate::managed::format::history::Span;
use crate::managed::format::row::{Holdings, Key, NO_OBJECT, Part, Row, Totals};
use crate::{ObjectId, Result};

/// With more changes than this, a whole audit takes less memory.
const KEYS_MAX: usize = 1 << 18;

/// One side's sums over the keys that differ.
#[derive(Default)]
struct Sums {
    totals: Totals,
    holdings: BTreeMap<ObjectId, Holdings>,
    names: BTreeMap<ObjectId, i64>,
}

/// False if only a whole audit can tell, or can say what is wrong.
pub(super) fn is_sound(member: Committed, sound: Committed) -> Result<bool> {
    let is_tree = |it: Committed| !it.lens.member.importing;
    if !is_tree(member) || !is_tree(sound) || member.lens.member.root != sound.lens.member.root {
        return Ok(false);
    }
    let Some(keys) = keys_between(member, sound)? else { return Ok(false) };
    let (Some(new), Some(old)) = (sums(member, &keys)?, sums(sound, &keys)?) else {
        return Ok(false);
    };
    let mut totals = sound.totals()?;
    totals.exchange(old.totals, new.totals);
    let named = new.names.keys().chain(old.names.keys()).copied();
    let orphans = keys.iter().filter(|key| key.part == Part::Orphan).map(|it| ObjectId(it.index));
    let objects = BTreeSet::from_iter(keys.iter().map(|it| it.object).chain(named).chain(orphans));
    for id in objects.into_iter().filter(|id| *id != NO_OBJECT) {
        let (now, before) = (member.inode(id)?, sound.inode(id)?);
        let mut holds = before.as_ref().map(|it| it.holds).unwrap_or_default();
        let [gone, come] = [&old, &new].map(|it| it.holdings.get(&id).copied().unwrap_or_default());
        holds.exchange(gone, come);
        let [gone, come] = [&old, &new].map(|it| it.names.get(&id).copied().unwrap_or_default());
        let [names, names_before] =
            [&now, &before].map(|it| it.as_ref().map_or(0, |it| names_expected(member.lens, it)));
        let is_orphan = now.as_ref().is_some_and(|inode| inode.links == 0);
        if holds != now.map(|it| it.holds).unwrap_or_default()
            || names != names_before + come - gone
            || is_orphan != member.get(Key::orphan(id))?.is_some()
        {
            return Ok(false);
        }
    }
    Ok(totals == member.totals()?)
}

/// `None` if a row does not fit its object.
fn sums(rows: Committed, keys: &BTreeSet<Key>) -> Result<Option<Sums>> {
    let mut sums = Sums::default();
    for key in keys.iter().filter(|key| key.object != NO_OBJECT) {
        let Some(row) = rows.get(key.clone())? else { continue };
        let Some(inode) = rows.inode(key.object)? else { return Ok(None) };
        if has_blocks_beyond_end(&inode, key, &row) {
            return Ok(None);
        }
        sums.totals.exchange(Totals::default(), row.totals(key));
        let holds = sums.holdings.entry(key.object).or_default();
        holds.exchange(Holdings::default(), row.holdings(key));
        if let Row::Entry { child } = row {
            *sums.names.entry(child).or_default() += 1;
            let dir = rows.inode(child)?.filter(|child| child.is_dir());
            if dir.is_some_and(|dir| dir.parent.map(|it| it.id) != Some(key.object)) {
                return Ok(None);
            }
        }
    }
    Ok(Some(sums))
}

fn keys_between(one: Committed, other: Committed) -> Result<Option<BTreeSet<Key>>> {
    let (ours, theirs) = (&one.lens.lineage, &other.lens.lineage);
    let mut keys = BTreeSet::new();
    for span in ours.beyond(theirs).into_iter().chain(theirs.beyond(ours)) {
        let mut next = Some((span.first, Vec::new()));
        while let Some((first, after)) = next.take() {
            let span = Span { first, ..span };
            let mut page = versions::written_in(one.connection, span, &after, PAGE_KEYS)?;
            keys.extend(page.iter().filter_map(|(_, key)| Key::from_bytes(key)));
            if keys.len() > KEYS_MAX {
                return Ok(None);
            }
            next = page.pop().filter(|last| *last > (first, after));
        }
    }
    Ok(Some(keys))
}
