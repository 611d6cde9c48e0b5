//! Reading a source that may change meanwhile.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use fileset::{Attrs, Cookie, Entry, Error as StoreError, Name, ObjectRef, Store};

use crate::Control;
use crate::error::{Error, Result};
use crate::protocol::Place;

const PAGE_ENTRIES: usize = 1024;
/// An in-place store is busy while it searches for an object that was moved or deleted directly.
const BUSY_TIME_MAX: Duration = Duration::from_secs(600);
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const PATH_NAMES_MAX: usize = 64;

#[derive(Clone, Copy)]
pub(crate) struct Tree<'a> {
    pub store: &'a dyn Store,
    pub control: &'a Control,
}

/// Part of a directory. Names that share a cookie are never parted.
pub(crate) struct Page {
    pub entries: Vec<(Name, Attrs)>,
    pub more_after: Option<Cookie>,
}

impl Tree<'_> {
    /// `None` if the object is gone. `place` serves only to name it in an error.
    pub(crate) fn read<T>(
        self,
        (object, place): (ObjectRef, Option<&Place>),
        work: impl Fn(&dyn Store) -> fileset::Result<T>,
    ) -> Result<Option<T>> {
        let began = Instant::now();
        loop {
            match work(self.store) {
                Ok(value) => return Ok(Some(value)),
                Err(StoreError::Stale) if object != self.store.root() => return Ok(None),
                Err(StoreError::Busy) if began.elapsed() < BUSY_TIME_MAX => {
                    self.control.sleep_until(Instant::now() + BUSY_PAUSE)?
                }
                Err(error) => {
                    let path = self.path(object, place);
                    return Err(Error::Failed(format!("cannot read {path}: {error}")));
                }
            }
        }
    }

    pub(crate) fn attrs(self, object: ObjectRef) -> Result<Option<Attrs>> {
        self.read((object, None), |store| store.attrs(object))
    }

    /// `None` if the directory is gone.
    pub(crate) fn page(self, dir: ObjectRef, after: Cookie) -> Result<Option<Page>> {
        let listed = self.read((dir, None), |store| list(store, dir, after))?;
        let Some((listed, more_after)) = listed else { return Ok(None) };
        let mut entries = Vec::with_capacity(listed.len());
        for Entry { name, attrs, .. } in listed {
            let attrs = attrs.map(Some).or_else(|_| self.lookup(dir, &name))?;
            entries.extend(attrs.map(|attrs| (name, attrs)));
        }
        Ok(Some(Page { entries, more_after }))
    }

    pub(crate) fn lookup(self, dir: ObjectRef, name: &Name) -> Result<Option<Attrs>> {
        let lookup = |store: &dyn Store| match store.lookup(dir, name) {
            Err(StoreError::NotFound) => Ok(None),
            found => found.map(Some),
        };
        Ok(self.read((dir, Some(&(dir, name.clone()))), lookup)?.flatten())
    }

    /// For an operator: as much of a path from the root as can be found out.
    pub(crate) fn path(self, object: ObjectRef, place: Option<&Place>) -> String {
        let (mut names, mut top) = match place {
            Some((dir, name)) => (vec![name.to_string()], *dir),
            None => (Vec::new(), object),
        };
        while names.len() < PATH_NAMES_MAX
            && let Some((parent, name)) = self.place_of(top)
        {
            names.insert(0, name.to_string());
            top = parent;
        }
        match (top == self.store.root(), names.is_empty()) {
            (true, _) => format!("/{}", names.join("/")),
            (false, true) => format!("inode {}", top.id.0),
            (false, false) => format!(".../{}", names.join("/")),
        }
    }

    fn place_of(self, dir: ObjectRef) -> Option<Place> {
        let (parent, mut found) = (self.store.parent(dir).ok()??, None);
        let mut visit = |entry: Entry| {
            found = entry.attrs.is_ok_and(|attrs| attrs.object == dir).then_some(entry.name);
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.store.list(parent, Cookie::START, false, &mut visit).ok()?.break_value()?;
        found.map(|name| (parent, name))
    }
}

fn list(
    store: &dyn Store,
    dir: ObjectRef,
    after: Cookie,
) -> fileset::Result<(Vec<Entry>, Option<Cookie>)> {
    let mut page: Vec<Entry> = Vec::new();
    let flow = store.list(dir, after, true, &mut |entry| {
        if page.len() >= PAGE_ENTRIES && page.last().is_some_and(|it| it.cookie != entry.cookie) {
            return ControlFlow::Break(());
        }
        page.push(entry);
        ControlFlow::Continue(())
    })?;
    let more_after = page.last().filter(|_| flow.is_break()).map(|last| last.cookie);
    Ok((page, more_after))
}
