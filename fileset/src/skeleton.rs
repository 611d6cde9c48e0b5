//! A read-only tree of empty directories: the part of a namespace that lies above its filesets.

use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, ControlFlow};

use crate::name::hash64;
use crate::{
    Abilities, Attrs, Change, Cookie, Device, Entry, Error, Kind, Name, ObjectGeneration, ObjectId,
    ObjectRef, ObjectSpace, Result, Store, Timestamp, Usage,
};

const ROOT: ObjectRef = ObjectRef { id: ObjectId(1), generation: ObjectGeneration(0) };

/// A directory's id is derived from its path, so every server that builds the same tree gives out
/// the same handles, in whatever order it builds it.
pub struct Skeleton {
    space: ObjectSpace,
    changed: Timestamp,
    dirs: HashMap<ObjectRef, Dir>,
    may_lack_names: Box<dyn Fn() -> bool + Send + Sync>,
}

#[derive(Debug, Default)]
struct Dir {
    parent: Option<ObjectRef>,
    listed: BTreeMap<Cookie, Name>,
    /// Its uid, gid and mode, unless it is root's and nobody may write to it.
    owner: Option<(u32, u32, u32)>,
}

impl Skeleton {
    /// `changed` must grow from one version of the tree to the next.
    pub fn new(space: ObjectSpace, changed: Timestamp) -> Self {
        let dirs = HashMap::from([(ROOT, Dir::default())]);
        Self { space, changed, dirs, may_lack_names: Box::new(|| false) }
    }

    /// While `is_outdated` holds, a name that is not in the tree gives [`Error::Busy`].
    pub fn delay_misses_while(&mut self, is_outdated: impl Fn() -> bool + Send + Sync + 'static) {
        self.may_lack_names = Box::new(is_outdated);
    }

    /// Returns the directory `name` of `parent`, after making it if need be.
    pub fn add(&mut self, parent: ObjectRef, name: &Name) -> ObjectRef {
        self.dirs.entry(parent).or_default().listed.insert(name.cookie(), name.clone());
        self.add_unlisted(parent, name)
    }

    /// Like [`Skeleton::add`], for a directory that can be entered but is left out of listings.
    pub fn add_unlisted(&mut self, parent: ObjectRef, name: &Name) -> ObjectRef {
        let child = Self::child(parent, name);
        self.dirs.entry(child).or_default().parent = Some(parent);
        child
    }

    pub fn set_owner(&mut self, dir: ObjectRef, (uid, gid): (u32, u32), mode: u32) {
        self.dirs.entry(dir).or_default().owner = Some((uid, gid, mode));
    }

    fn child(parent: ObjectRef, name: &Name) -> ObjectRef {
        let hash = hash64(&[&parent.id.0.to_be_bytes(), name.as_bytes()].concat());
        ObjectRef { id: ObjectId((hash >> 1).max(ROOT.id.0 + 1)), ..ROOT }
    }

    fn dir(&self, dir: ObjectRef) -> Result<&Dir> {
        self.dirs.get(&dir).ok_or(Error::Stale)
    }
}

impl Store for Skeleton {
    fn space(&self) -> ObjectSpace {
        self.space
    }

    fn root(&self) -> ObjectRef {
        ROOT
    }

    fn abilities(&self) -> Abilities {
        Abilities { links_max: u32::MAX, file_bytes_max: i64::MAX as u64, ..Abilities::default() }
    }

    fn usage(&self) -> Result<Usage> {
        Ok(Usage::default())
    }

    fn attrs(&self, object: ObjectRef) -> Result<Attrs> {
        let (uid, gid, mode) = self.dir(object)?.owner.unwrap_or((0, 0, 0o555));
        Ok(Attrs {
            object,
            kind: Kind::Directory,
            mode,
            uid,
            gid,
            links: 2 + self.dir(object)?.listed.len() as u32,
            size_bytes: 4096,
            used_bytes: 0,
            device: Device::default(),
            accessed: self.changed,
            modified: self.changed,
            changed: self.changed,
            change: Change(self.changed.as_nanos()),
        })
    }

    fn lookup(&self, dir: ObjectRef, name: &Name) -> Result<Attrs> {
        self.dir(dir)?;
        let miss = |_| if (self.may_lack_names)() { Error::Busy } else { Error::NotFound };
        self.attrs(Self::child(dir, name)).map_err(miss)
    }

    fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        Ok(self.dir(dir)?.parent)
    }

    fn list(
        &self,
        dir: ObjectRef,
        after: Cookie,
        _for_handles: bool,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let mut rest = self.dir(dir)?.listed.range((Bound::Excluded(after), Bound::Unbounded));
        Ok(rest.try_for_each(|(&cookie, name)| {
            visit(Entry { name: name.clone(), cookie, attrs: self.lookup(dir, name) })
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        Name::new(text).unwrap()
    }

    fn empty() -> Skeleton {
        Skeleton::new(ObjectSpace(1), Timestamp::default())
    }

    #[test]
    fn ids_do_not_depend_on_the_order_of_building() {
        let (mut one, mut other) = (empty(), empty());
        other.add(ROOT, &name("b"));
        assert_eq!(one.add(ROOT, &name("a")), other.add(ROOT, &name("a")));
    }

    #[test]
    fn an_unlisted_directory_is_found_but_not_listed() {
        let mut tree = empty();
        tree.add(ROOT, &name("shown"));
        let hidden = tree.add_unlisted(ROOT, &name("hidden"));
        let mut names = Vec::new();
        let mut collect = |entry: Entry| {
            names.push(entry.name);
            ControlFlow::Continue(())
        };
        assert!(tree.list(ROOT, Cookie::START, false, &mut collect).unwrap().is_continue());
        assert_eq!(names, [name("shown")]);
        assert_eq!(tree.lookup(ROOT, &name("hidden")).unwrap().object, hidden);
        assert_eq!(tree.parent(hidden), Ok(Some(ROOT)));
        assert_eq!(tree.lookup(ROOT, &name("other")), Err(Error::NotFound));
    }
}
