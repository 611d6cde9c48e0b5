//! Visits everything below a directory, a page of each open directory at a time.

use std::ops::ControlFlow;

use crate::{Attrs, Cookie, Entry, Error, Kind, ObjectRef, Store};

const PAGE_ENTRIES: usize = 256;

/// Is given a path from the top, without a leading slash. Returns whether to enter a directory.
type Visitor<'a, E> = dyn FnMut(&[u8], &Attrs) -> Result<bool, E> + 'a;

struct Level {
    dir: ObjectRef,
    path_bytes: usize,
    /// `None` once the last page has been read.
    after: Option<Cookie>,
    page: std::vec::IntoIter<Entry>,
}

impl Level {
    fn new(dir: ObjectRef, path_bytes: usize) -> Self {
        Self { dir, path_bytes, after: Some(Cookie::START), page: Vec::new().into_iter() }
    }

    fn next(&mut self, store: &dyn Store) -> Result<Option<Entry>, Error> {
        if let (0, Some(after)) = (self.page.len(), self.after) {
            let mut page: Vec<Entry> = Vec::new();
            // Names that share a cookie must stay on one page.
            let flow = store.list(self.dir, after, true, &mut |entry| {
                if page.len() >= PAGE_ENTRIES
                    && page.last().is_some_and(|last| last.cookie != entry.cookie)
                {
                    return ControlFlow::Break(());
                }
                page.push(entry);
                ControlFlow::Continue(())
            })?;
            self.after = page.last().filter(|_| flow.is_break()).map(|last| last.cookie);
            self.page = page.into_iter();
        }
        Ok(self.page.next())
    }
}

/// A directory comes before its contents, and `top` is left out. So is what vanishes meanwhile.
pub fn walk<E: From<Error>>(
    store: &dyn Store,
    top: ObjectRef,
    visit: &mut Visitor<E>,
) -> Result<(), E> {
    let (mut levels, mut path) = (vec![Level::new(top, 0)], Vec::new());
    while let Some(level) = levels.last_mut() {
        path.truncate(level.path_bytes);
        let is_top = level.path_bytes == 0;
        let entry = match level.next(store) {
            Err(Error::Stale) if !is_top => None,
            result => result?,
        };
        let Some(Entry { name, attrs, .. }) = entry else {
            levels.pop();
            continue;
        };
        let attrs = attrs?;
        path.extend_from_slice(name.as_bytes());
        if visit(&path, &attrs)? && attrs.kind == Kind::Directory {
            path.push(b'/');
            levels.push(Level::new(attrs.object, path.len()));
        }
    }
    Ok(())
}
