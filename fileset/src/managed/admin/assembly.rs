//! Building an import from steps that may come in any order, and more than once.
//!
//! A source that is in use cannot be read at one instant, so the link counts that it reports need
//! not agree with the names that it lists. Here a link count is the number of names that have been
//! given. What has none is in the list of orphans, which a sweep empties.

mod contents;
mod doubts;
mod names;

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use self::doubts::Doubts;
use super::error::{Doing, Done, Outcome};
use super::import::{CHANGE_MAX, Import, inode_from};
use super::{Storage, StorageError, refuse};
use crate::managed::family::draft::Draft;
use crate::managed::family::room::Need;
use crate::managed::family::view::{Rows, View};
use crate::managed::family::{Family, Placed};
use crate::managed::format::row::{Inode, NO_OBJECT};
use crate::managed::format::update::Edit;
use crate::managed::ops::image::{Image, LastIds, Record};
use crate::managed::ops::{orphans, write};
use crate::{Change, Error, FilesetId, Kind, Name, ObjectId, ObjectRef, WriteVerifier};

/// The change value of an object whose contents are not known to be any that its source had.
pub const UNSEALED: Change = Change(0);

const UPDATE_STEPS_MAX: usize = 256;
const XATTR_BYTES_MAX: usize = 65_536 + 255;

/// A step for an object that is not there is skipped: another has taken its id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Makes the object or sets its attributes, and leaves it [`UNSEALED`].
    Open(Record),
    /// The child need not have been opened yet.
    Entry {
        dir: ObjectRef,
        name: Name,
        child: Option<ObjectId>,
    },
    Xattr {
        object: ObjectRef,
        key: Bytes,
        value: Option<Bytes>,
    },
    /// Up to 4 MiB within a file's size, or a symbolic link's whole target.
    Data {
        object: ObjectRef,
        offset: u64,
        data: Bytes,
    },
    Hole {
        file: ObjectRef,
        offset: u64,
        length: u64,
    },
    /// Reserves the holes among up to 4 MiB of a file, as `fallocate` does.
    Reserve {
        file: ObjectRef,
        offset: u64,
        length: u64,
    },
    Seal {
        object: ObjectRef,
        change: Change,
    },
}

/// A fileset that is being imported. It holds nothing open, and may be used by many threads.
pub struct Assembly {
    image: Image,
    verifier: WriteVerifier,
    doubts: Mutex<Doubts>,
}

impl Storage {
    pub fn assemble(&self, id: FilesetId) -> Result<Assembly, StorageError> {
        let image = self.image(id)?;
        let verifier = image.0.slot.family().doing(|| format!("import fileset {id}"))?.verifier;
        Ok(Assembly { image, verifier, doubts: Mutex::default() })
    }
}

impl Assembly {
    pub fn image(&self) -> &Image {
        &self.image
    }

    /// Gives [`Error::Busy`] once steps may have been lost, because the family had to be recovered.
    fn with<T>(&self, work: impl FnOnce(Import) -> Outcome<T>) -> Result<T, StorageError> {
        let id = self.image.0.listed.id;
        let run = || match &*self.image.0.slot.family()? {
            family if family.verifier == self.verifier => work(Import { family, id }),
            _ => Err(Error::Busy.into()),
        };
        run().doing(|| format!("import into fileset {id}"))
    }

    /// The steps reach the disk in order, within a few seconds or at [`Assembly::sync`].
    pub fn apply(&self, steps: &[Step]) -> Done {
        self.with(|import| steps.chunks(UPDATE_STEPS_MAX).try_for_each(|it| self.run(import, it)))
    }

    fn run(&self, import: Import, steps: &[Step]) -> Outcome {
        let mut blocks = contents::place_blocks(import, steps)?;
        let mut done = 0;
        while done < steps.len() {
            done += import.update(Need::Growth(0), |draft| {
                for (count, (step, blocks)) in steps.iter().zip(&mut blocks).skip(done).enumerate()
                {
                    if !self.step(draft, step, blocks)? {
                        return Ok(count);
                    }
                }
                Ok(steps.len() - done)
            })?;
        }
        Ok(())
    }

    /// Returns false if it has removed all that one update may, and must be called again.
    fn step<'a>(
        &self,
        draft: &mut Draft<'_, 'a>,
        step: &Step,
        blocks: &mut Option<(Placed<'a>, Edit)>,
    ) -> Outcome<bool> {
        let object = match step {
            Step::Open(record) => return self.open(draft, record),
            Step::Entry { dir: it, .. } | Step::Hole { file: it, .. } => *it,
            Step::Xattr { object, .. } | Step::Data { object, .. } => *object,
            Step::Seal { object, .. } | Step::Reserve { file: object, .. } => *object,
        };
        let Some(inode) = draft.inode(object.id)?.filter(|it| it.object == object && !it.doomed)
        else {
            return Ok(true);
        };
        match *step {
            Step::Open(_) => {}
            Step::Entry { ref name, child, .. } => self.set_entry(draft, &inode, name, child)?,
            Step::Xattr { ref key, ref value, .. } => set_xattr(draft, object.id, key, value)?,
            Step::Data { offset, ref data, .. } => {
                contents::write(draft, &inode, (offset, data), blocks.take())?
            }
            Step::Hole { offset, length, .. } => {
                inode.require_file()?;
                return contents::zero(draft, &inode, offset..offset.saturating_add(length));
            }
            Step::Reserve { offset, length, .. } => {
                contents::reserve(draft, &inode, offset, length)?
            }
            Step::Seal { change, .. } => self.seal(draft, &inode, change)?,
        }
        Ok(true)
    }

    fn open(&self, draft: &mut Draft, record: &Record) -> Outcome<bool> {
        let Record { ref attrs, parent, verifier } = *record;
        let mut new = Inode { parent, verifier, change: UNSEALED, ..inode_from(attrs)? };
        let (old, root) = (draft.inode(new.id())?, draft.view.lens.member.root);
        if new.id() == root.id && (new.object != root || !new.is_dir()) {
            return refuse("the root cannot be removed or replaced");
        }
        if let Some(old) = &old {
            let is_same = (old.object, old.kind) == (new.object, new.kind) && !old.doomed;
            let is_ready = match is_same {
                true if old.kind == Kind::File => {
                    contents::zero(draft, old, new.size_bytes..u64::MAX)?
                }
                true => true,
                false => self.clear(draft, old)?,
            };
            if !is_ready {
                return Ok(false);
            }
            new.pool = old.pool.filter(|_| is_same);
            self.doubts.lock().opened(old, &new);
        }
        names::adopt_count(&mut new, old.as_deref().map_or(0, names::count));
        self.put(draft, new).map(|()| true)
    }

    /// Removes the object's contents. Returns false if it has removed all that one update may.
    fn clear(&self, draft: &mut Draft, old: &Inode) -> Outcome<bool> {
        if old.is_dir() && !self.remove_entries(draft, old)? {
            return Ok(false);
        }
        if let Some(step) = orphans::first_step(draft, old, &(0..u64::MAX))? {
            draft.edit(Edit::Discard { file: old.id(), first: step.start, end: step.end })?;
            return Ok(false);
        }
        draft.edit(Edit::Forget { object: old.id() })?;
        self.doubts.lock().removed(old.id());
        Ok(true)
    }

    fn seal(&self, draft: &mut Draft, inode: &Inode, change: Change) -> Outcome {
        raise_change(draft, change)?;
        self.put(draft, Inode { change, ..inode.clone() })
    }

    fn put(&self, draft: &mut Draft, inode: Inode) -> Outcome {
        self.doubts.lock().stored(&inode);
        Ok(draft.edit(Edit::Inode { inode: Arc::new(inode) })?)
    }

    /// Removes what has no name and is not in `keep`, with all that only it leads to.
    pub fn sweep(&self, keep: &HashSet<ObjectId>) -> Done {
        self.with(|import| {
            let (mut after, mut has_removed) = (NO_OBJECT, false);
            loop {
                let page = self.image.nameless(after, UPDATE_STEPS_MAX)?;
                let mut unwanted =
                    Vec::from_iter(page.iter().copied().filter(|it| !keep.contains(it)));
                has_removed |= !unwanted.is_empty();
                while !unwanted.is_empty() {
                    import.update(Need::Upkeep, |draft| self.remove_some(draft, &mut unwanted))?;
                }
                match page.last() {
                    Some(last) => after = *last,
                    None if std::mem::take(&mut has_removed) => after = NO_OBJECT,
                    None => return Ok(()),
                }
            }
        })
    }

    fn remove_some(&self, draft: &mut Draft, unwanted: &mut Vec<ObjectId>) -> Outcome {
        while let Some(id) = unwanted.last() {
            let inode = draft.known_inode(*id)?;
            if !self.clear(draft, &inode)? {
                break;
            }
            unwanted.pop();
            // Each large object gets an update of its own, so that none grows without bound.
            if inode.is_dir() || inode.holds.blocks > 256 {
                break;
            }
        }
        Ok(())
    }

    /// Whether every object met here is sealed, has no name that is not its own, and can be reached.
    pub fn is_settled(&self) -> Result<bool, StorageError> {
        self.with(|import| {
            let (shape, mut doubts) = (import.family.shape(), self.doubts.lock());
            doubts.review(View::new(import.family, &shape, import.id)?)?;
            Ok(doubts.is_empty())
        })
    }

    /// Whether [`Assembly::is_settled`] has found a directory that may be part of a cycle.
    pub fn may_have_cycles(&self) -> bool {
        self.doubts.lock().are_about_directories()
    }

    /// Directories that were sent at different times may hold each other and nothing hold them.
    /// This reads the whole fileset to find such, and empties them, so that a sweep removes them.
    pub fn break_cycles(&self) -> Done {
        self.with(|import| {
            let shape = import.family.shape();
            for id in doubts::stranded(View::new(import.family, &shape, import.id)?)? {
                let empty = |draft: &mut Draft| {
                    let dir = Inode { change: UNSEALED, ..Inode::clone(&*draft.known_inode(id)?) };
                    self.put(draft, dir.clone())?;
                    self.remove_entries(draft, &dir)
                };
                while !import.update(Need::Upkeep, empty)? {}
            }
            Ok(())
        })
    }

    /// Objects that are created after the import get unused ids, and change values, beyond these.
    pub fn go_on_from(&self, last: LastIds) -> Done {
        self.with(|import| {
            import.update(Need::Upkeep, |draft| {
                raise_change(draft, last.change)?;
                draft.counters.object = last.object;
                // Counters are recorded only along with an edit.
                let inode = draft.known_inode(draft.view.lens.member.root.id)?;
                Ok(draft.edit(Edit::Inode { inode })?)
            })
        })
    }

    /// Returns when every step so far is on disk.
    pub fn sync(&self) -> Done {
        self.with(|Import { family, .. }| sync(family))
    }

    /// Fails if a step that was applied may have been lost.
    pub fn check_intact(&self) -> Done {
        self.with(|_| Ok(()))
    }
}

fn sync(family: &Family) -> Outcome {
    if family.log.is_started() { Ok(write::sync_all(family)?) } else { Ok(()) }
}

fn raise_change(draft: &mut Draft, change: Change) -> Outcome {
    if change > CHANGE_MAX {
        return Err(Error::Invalid.into());
    }
    draft.counters.change = draft.counters.change.max(change);
    Ok(())
}

fn set_xattr(draft: &mut Draft, object: ObjectId, key: &[u8], value: &Option<Bytes>) -> Outcome {
    if key.is_empty() || key.len() + value.as_ref().map_or(0, Bytes::len) > XATTR_BYTES_MAX {
        return Err(Error::XattrTooLarge.into());
    }
    // A slice would keep its whole message in memory.
    let value = value.as_deref().map(Bytes::copy_from_slice);
    Ok(draft.edit(Edit::Xattr { object, key: Bytes::copy_from_slice(key), value })?)
}
