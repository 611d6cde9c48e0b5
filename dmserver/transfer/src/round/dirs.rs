//! Sending directories, and finding the objects in them.

use fileset::{Attrs, Cookie, Name};

use super::objects::Subject;
use super::queue::Task;
use super::verdict::Extent;
use super::{Item, Worker};
use crate::error::Result;
use crate::protocol::Op;

/// What is left of a directory.
pub(super) struct Listing {
    dir: Box<Subject>,
    after: Cookie,
    /// Otherwise it is only walked through.
    sends_entries: bool,
}

impl Worker<'_> {
    pub(super) fn send_dir(&mut self, mut dir: Subject, extent: Extent) -> Result {
        let looks_inside = dir.walks || self.round.is_unknown(&dir);
        let looks_inside = looks_inside && self.round.walked.lock().insert(dir.object());
        dir.walks &= looks_inside;
        if extent == Extent::Noted {
            self.send_names(&dir)?;
        }
        let sends_entries = extent == Extent::Whole;
        if !sends_entries && !looks_inside {
            return Ok(());
        }
        self.list(Listing { dir: dir.into(), after: Cookie::START, sends_entries })
    }

    fn send_names(&mut self, dir: &Subject) -> Result {
        let note = self.round.plan.notes.get(&dir.object());
        let mut children = Vec::new();
        for name in note.iter().flat_map(|note| &note.names) {
            let attrs = self.round.tree.lookup(dir.object(), name)?;
            let child = attrs.as_ref().map(|attrs| attrs.object.id);
            self.outbox.push(Op::Entry { dir: dir.object(), name: name.clone(), child })?;
            children.extend(attrs.map(|attrs| (name.clone(), attrs)));
        }
        self.push_children(dir, children);
        self.seal(dir)
    }

    pub(super) fn list(&mut self, listing: Listing) -> Result {
        let Listing { ref dir, after, sends_entries } = listing;
        let Some(page) = self.round.tree.page(dir.object(), after)? else {
            self.round.abandon(dir);
            return Ok(());
        };
        if sends_entries {
            let entries = page.entries.iter().map(|(name, it)| (name.clone(), it.object.id));
            let (entries, last) = (entries.collect(), page.more_after.unwrap_or(Cookie(u64::MAX)));
            self.outbox.push(Op::Entries { dir: dir.object(), after, last, entries })?;
        }
        let children = self.children(dir, page.entries);
        match page.more_after {
            Some(after) => {
                // Whoever takes the rest will seal the directory.
                self.outbox.flush()?;
                self.round.queue.push([Task::Listing(Listing { after, ..listing })]);
            }
            None if sends_entries => self.seal(dir)?,
            None => {}
        }
        self.round.queue.push(children);
        Ok(())
    }

    fn push_children(&self, dir: &Subject, children: Vec<(Name, Attrs)>) {
        self.round.queue.push(self.children(dir, children));
    }

    fn children(&self, dir: &Subject, mut children: Vec<(Name, Attrs)>) -> Vec<Task> {
        children.retain(|(_, it)| dir.walks || !self.round.visited.lock().contains(it.object));
        let task = |(name, attrs): (Name, Attrs)| {
            let (object, found) = (attrs.object, Some(Box::new(((dir.object(), name), attrs))));
            Task::Item(Item { object, found, is_member: true, walks: dir.walks })
        };
        children.into_iter().map(task).collect()
    }
}
