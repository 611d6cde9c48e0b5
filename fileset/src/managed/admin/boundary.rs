//! Promote and demote: moving a subtree's rows from one fileset to another of the same family.
//!
//! The rows are moved, not shared, so that neither fileset keeps the other's data alive. The blocks
//! stay where they are.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::error::{Doing, Outcome};
use super::filesets::fileset;
use super::{Cause, Storage, StorageError, paths, refuse};
use crate::managed::family::draft::Draft;
use crate::managed::family::reshape::Reshape;
use crate::managed::family::view::{Rows, View};
use crate::managed::format::catalog::Member;
use crate::managed::format::history::Lineage;
use crate::managed::format::row::{Inode, Key, Row, Totals};
use crate::managed::ops::names;
use crate::{Cookie, Error, FilesetId, Name, ObjectId, ObjectRef, Store};

const LINKED_FILES_NAMED_MAX: usize = 20;

impl Storage {
    /// Makes the directory the root of a new fileset, with the parent's placement rules and no
    /// quota, and takes its name from the parent. The parent's store passes on calls for the
    /// objects that have moved. The family's writers wait meanwhile.
    pub fn promote(
        &self,
        parent: FilesetId,
        dir: ObjectRef,
        new: FilesetId,
    ) -> Result<(), StorageError> {
        let promoted = self.derive((parent, new), None, |it| promote(it, parent, dir, new));
        promoted.doing(|| format!("promote a directory of fileset {parent}"))
    }

    /// Makes the child a directory of the parent, and destroys it as a fileset. It must have no
    /// snapshots, and be kept in the same family.
    pub fn demote(
        &self,
        child: FilesetId,
        parent: FilesetId,
        dir: ObjectRef,
        name: &Name,
    ) -> Result<(), StorageError> {
        let demoted =
            self.registry.find(parent).and_then(|store| match self.registry.find(child) {
                Err(missing) => store.lookup(dir, name).map(drop).or(Err(missing)),
                Ok(it) if it.slot.id != store.slot.id => {
                    refuse(format!("it is not kept with {parent}"))
                }
                Ok(_) => self.registry.administer(parent, |family| {
                    family.reshape(|it| demote(it, child, parent, (dir, name)))
                }),
            });
        demoted.and_then(|()| self.free_after(parent)).doing(|| format!("demote fileset {child}"))
    }

    /// The fileset that holds an object which a handle of `id` names: `id`, or one promoted out of it.
    pub fn holder(&self, id: FilesetId, object: ObjectRef) -> Result<FilesetId, StorageError> {
        let holder = self.registry.find(id).and_then(|store| {
            let find = |view: View| Ok(view.locate(object)?.0.lens.id);
            Ok(store.slot.family()?.read(store.entrance(), find)?)
        });
        holder.doing(|| format!("find object {} of fileset {id}", object.id.0))
    }
}

fn directory<'a>(
    reshape: &mut Reshape<'a>,
    id: FilesetId,
    dir: ObjectRef,
) -> Outcome<(View<'a>, Arc<Inode>)> {
    if fileset(&mut reshape.catalog, id)?.importing {
        return refuse(format!("{id} is still being imported"));
    }
    let view = reshape.view(id)?;
    match view.live(dir)?.filter(|inode| inode.is_dir()) {
        Some(inode) => Ok((view, inode)),
        None => refuse(format!("object {} is not a directory of {id}", dir.id.0)),
    }
}

fn promote(reshape: &mut Reshape, parent: FilesetId, dir: ObjectRef, new: FilesetId) -> Outcome {
    let (view, top) = directory(reshape, parent, dir)?;
    let Some(above) = top.parent.filter(|_| dir != view.lens.member.root) else {
        return refuse("it is the fileset's root");
    };
    let (layer, origin) = (reshape.catalog.history.branch(None), &view.lens.member);
    let (rules, child) = (origin.rules.clone(), origin.copy(layer, origin.space));
    reshape
        .catalog
        .members
        .insert(new, Member { root: dir, promoted_from: Some(parent), rules, ..child });
    let lineage = reshape.catalog.history.lineages()[&layer].clone();
    let totals = move_subtree(reshape, view, &lineage, dir.id)?;
    reshape.batch.put(&lineage, &Key::totals(), Some(&Row::Totals { totals }))?;
    let name = name_of(view, above.id, dir.id)?;
    edit(reshape, view, |draft| {
        draft.exchange_totals(totals, Totals::default());
        names::remove_entry(draft, above.id, &name, &top).map(drop)
    })
}

fn name_of(view: View, dir: ObjectId, child: ObjectId) -> crate::Result<Name> {
    for row in view.scan(Key::entries(dir, Cookie::START)) {
        let (key, row) = row?;
        if row == (Row::Entry { child }) {
            return key.entry_name();
        }
    }
    Err(Key::inode(child).damaged())
}

/// Makes an update part of the transaction.
fn edit(
    reshape: &mut Reshape,
    view: View,
    work: impl FnOnce(&mut Draft) -> crate::Result<()>,
) -> Outcome {
    let mut draft = Draft::new(view.family, view, reshape.writer)?;
    work(&mut draft)?;
    draft.check_quota(0)?;
    reshape.writer.counters = draft.counters;
    reshape.altered.insert(view.lens.id);
    let mut changes = draft.into_changes().into_iter();
    Ok(changes
        .try_for_each(|(key, row)| reshape.batch.put(&view.lens.lineage, &key, row.as_ref()))?)
}

fn move_subtree(reshape: &mut Reshape, from: View, to: &Lineage, top: ObjectId) -> Outcome<Totals> {
    // For each file with several names: how many have been met, and how many there should be.
    let mut linked: BTreeMap<ObjectId, (u32, u32)> = BTreeMap::new();
    let (mut totals, mut waiting) = (Totals::default(), vec![top]);
    while let Some(id) = waiting.pop() {
        if let Some((met, _)) = linked.get_mut(&id) {
            *met += 1;
            continue;
        }
        for row in from.scan(Key::all_of(id)) {
            let (key, row) = row?;
            match &row {
                Row::Entry { child } => waiting.push(*child),
                Row::Inode { inode } if !inode.is_dir() && inode.links > 1 => {
                    linked.insert(id, (1, inode.links));
                }
                _ => {}
            }
            totals.exchange(Totals::default(), row.totals(&key));
            reshape.batch.put(to, &key, Some(&row))?;
            reshape.batch.put(&from.lens.lineage, &key, None)?;
        }
    }
    let crossing = linked.into_iter().filter(|(_, (met, links))| met < links);
    let crossing: HashSet<_> = crossing.map(|(id, _)| id).take(LINKED_FILES_NAMED_MAX).collect();
    if crossing.is_empty() {
        return Ok(totals);
    }
    Err(Cause::HardLinks(
        paths::of(&from, from.lens.member.root.id, &crossing).into_values().flatten().collect(),
    ))
}

fn demote(
    reshape: &mut Reshape,
    child: FilesetId,
    parent: FilesetId,
    (dir, name): (ObjectRef, &Name),
) -> Outcome {
    let (to, _) = directory(reshape, parent, dir)?;
    if !reshape.catalog.members.contains_key(&child) && to.entry(dir.id, name)?.is_some() {
        return Ok(());
    }
    let root = fileset(&mut reshape.catalog, child)?.root;
    let (from, top) = directory(reshape, child, root)?;
    if !reshape.catalog.snapshots_of(child).is_empty() {
        return refuse("it has snapshots, which must be destroyed first");
    } else if to.entry(dir.id, name)?.is_some() {
        return Err(Error::Exists.into());
    }
    copy_rows(reshape, from, to, dir)?;
    let totals = from.totals()?;
    edit(reshape, to, |draft| {
        draft.exchange_totals(Totals::default(), totals);
        names::add_entry(draft, dir.id, name, &top).map(drop)
    })?;
    reshape.catalog.merge(child, parent);
    Ok(())
}

fn copy_rows(reshape: &mut Reshape, from: View, to: View, dir: ObjectRef) -> Outcome {
    for row in from.scan(Key::everything()) {
        let (key, mut row) = row?;
        match &mut row {
            Row::Totals { .. } => continue,
            Row::Inode { .. } if to.inode(key.object)?.is_some() => {
                return refuse(format!("{} has an object {} too", to.lens.id, key.object.0));
            }
            Row::Inode { inode } => {
                let inode = Arc::make_mut(inode);
                inode.change = from.attrs(inode).change;
                if inode.object == from.lens.member.root {
                    inode.parent = Some(dir);
                }
            }
            _ => {}
        }
        reshape.batch.put(&to.lens.lineage, &key, Some(&row))?;
    }
    Ok(())
}
