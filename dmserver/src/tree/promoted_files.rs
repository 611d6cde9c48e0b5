//! Finds which promoted directory a file is in, in a copy that is older than the promote.
//!
//! A file does not record its directory, so the directories are walked once and their files are kept.

use std::collections::VecDeque;
use std::sync::Arc;

use fileset::{Attrs, Error, FilesetGeneration, FilesetId, Kind, ObjectRef, Result, Store};
use nfs4d::Rules;
use parking_lot::Mutex;

/// The least recently used walks are forgotten beyond these limits, except for the last one.
const WALKS_MAX: usize = 256;
const FILES_MAX: usize = 4 << 20;

/// The root directories of a lineage's members with their rules, sorted by directory.
pub(super) type Roots = Arc<[(ObjectRef, Arc<Rules>)]>;

/// A snapshot, a release, or a fileset since its last restore.
pub(super) type CopyId = (FilesetId, FilesetGeneration);

/// The sorted files of each of the [`Roots`], without those below another of them.
type Files = Vec<Box<[ObjectRef]>>;

struct Walk {
    copy: CopyId,
    roots: Roots,
    /// Locked during the walk, so that requests which need it meanwhile wait for that one.
    files: Mutex<Option<Files>>,
}

impl Walk {
    fn file_count(&self) -> usize {
        let count = |files: &Files| files.iter().map(|it| it.len()).sum();
        self.files.try_lock().and_then(|files| files.as_ref().map(count)).unwrap_or(0)
    }
}

/// It belongs to the server, since the tree is built anew at each change to a cell.
#[derive(Default)]
pub(crate) struct PromotedFiles {
    /// The most recently used comes first.
    walks: Mutex<VecDeque<Arc<Walk>>>,
}

impl PromotedFiles {
    /// The rules of the nearest root above `file`, other than the copy's own.
    pub(super) fn rules_of<'a>(
        &self,
        (copy, store): (CopyId, &dyn Store),
        roots: &'a Roots,
        file: ObjectRef,
    ) -> Result<Option<&'a Arc<Rules>>> {
        let walk = self.walk_of(copy, roots);
        let mut files = walk.files.lock();
        if files.is_none() {
            let walked = roots.iter().map(|&(root, _)| files_below(store, root, roots));
            *files = Some(walked.collect::<Result<_>>()?);
            self.trim();
        }
        let position = files.iter().flatten().position(|it| it.binary_search(&file).is_ok());
        Ok(position.map(|position| &roots[position].1))
    }

    fn walk_of(&self, copy: CopyId, roots: &Roots) -> Arc<Walk> {
        let mut walks = self.walks.lock();
        let position = walks.iter().position(|it| it.copy == copy && it.roots == *roots);
        let fresh = || Arc::new(Walk { copy, roots: roots.clone(), files: Mutex::default() });
        let walk = position.and_then(|position| walks.remove(position)).unwrap_or_else(fresh);
        walks.push_front(walk.clone());
        walks.truncate(WALKS_MAX);
        walk
    }

    fn trim(&self) {
        let mut total = 0;
        self.walks.lock().retain(|walk| {
            total += walk.file_count();
            total <= FILES_MAX
        });
    }
}

fn files_below(store: &dyn Store, top: ObjectRef, roots: &Roots) -> Result<Box<[ObjectRef]>> {
    let mut files = Vec::new();
    if top != store.root() && store.attrs(top) != Err(Error::Stale) {
        fileset::walk(store, top, &mut |_, &Attrs { object, kind, .. }| {
            if kind != Kind::Directory {
                files.push(object);
            }
            Ok::<_, Error>(roots.iter().all(|&(root, _)| root != object))
        })?;
    }
    files.sort_unstable();
    Ok(files.into())
}
