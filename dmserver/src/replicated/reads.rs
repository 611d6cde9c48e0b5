//! Reads that this location answers without a request to its machine.
//!
//! While no other location claims anything, a read takes no lock at all. Otherwise it asks about its
//! own objects before and after, and only a read of what another location is writing costs more.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::SeqCst;

use fileset::{Attrs, Cookie, Entry, Error, ObjectRef, Result};
use replication::{Consistency, Key};

use super::Group;
use super::call::{Call, Look, Reply, key_of};
use super::group::Core;
use crate::clock::now;

const STRIPES: usize = 64;
/// In a stripe, says that the machine has an update which the store does not show yet.
const PENDING: u64 = u64::MAX;

/// When the other locations last changed each object. Objects share stripes, so one may seem to have
/// changed when it has not.
pub(super) struct ForeignChanges {
    /// Counts the batches of updates that the store has taken.
    count: u64,
    stripes: [u64; STRIPES],
    is_any_pending: bool,
}

impl Default for ForeignChanges {
    fn default() -> Self {
        Self { count: 0, stripes: [0; _], is_any_pending: false }
    }
}

impl ForeignChanges {
    pub(super) fn begin(&mut self, key: Key) {
        if let Key::Object(object) = key {
            (self.stripes[object.0 as usize % STRIPES], self.is_any_pending) = (PENDING, true);
        }
    }

    pub(super) fn finish(&mut self) {
        if std::mem::take(&mut self.is_any_pending) {
            self.count += 1;
            self.stripes.iter_mut().for_each(|it| *it = self.count.min(*it));
        }
    }

    /// Whether the object may differ from what the store showed at that count.
    fn has_changed(&self, object: ObjectRef, since: u64) -> bool {
        self.stripes[object.id.0 as usize % STRIPES] > since
    }
}

/// Another location may not have these errors: this one may be behind, or have a damaged block.
fn is_doubtful<T>(result: &Result<T>) -> bool {
    matches!(result, Err(Error::Stale | Error::Io(_)))
}

impl Group {
    pub(super) fn note_calm(&self, core: &Core) {
        let is_settled =
            !core.changes.is_any_pending || core.machine.view().consistency == Consistency::Ordered;
        let is_open = is_settled && self.takes_part(core);
        let until = if is_open { core.machine.reads_freely_until().0 } else { 0 };
        if until < self.calm_until_ms.swap(until, SeqCst) {
            self.disturbances.fetch_add(1, SeqCst);
        }
    }

    /// If any read may run now, gives a test of whether that has held ever since.
    fn calm(&self) -> Option<impl Fn() -> bool> {
        let before = self.disturbances.load(SeqCst);
        let has_lasted =
            move || self.calm_until_ms.load(SeqCst) > 0 && self.disturbances.load(SeqCst) == before;
        (now().0 < self.calm_until_ms.load(SeqCst)).then_some(has_lasted)
    }

    /// `None` if the read needs a request to the machine.
    pub(super) fn read_freely(&self, object: ObjectRef, look: &Look) -> Option<Result<Reply>> {
        let read = || Some(look.run(&*self.local.read().as_ref()?.reader, object));
        if let Some(has_lasted) = self.calm() {
            return read().filter(|result| has_lasted() && !is_doubtful(result));
        }
        let permit = || {
            let core = self.core.lock();
            let is_free = self.takes_part(&core) && core.is_current(object, core.changes.count);
            is_free.then(|| (core.machine.view().epoch, core.changes.count))
        };
        let (epoch, seen) = permit()?;
        let result =
            read().filter(|it| !is_doubtful(it) && permit().is_some_and(|it| it.0 == epoch))?;
        Some(result.and_then(|reply| self.refresh_children(look, reply, seen)))
    }

    /// Lists the directory for as long as any read may run, and moves `after` along. `None` if the
    /// rest needs a request to the machine.
    pub(super) fn list_freely(
        &self,
        dir: ObjectRef,
        after: &mut Cookie,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Option<ControlFlow<()>> {
        let (has_lasted, local, mut is_cut_off) = (self.calm()?, self.local().ok()?, false);
        let listed = local.reader.list(dir, *after, true, &mut |entry| {
            // Names that share a cookie are never parted.
            is_cut_off = entry.cookie != *after && !has_lasted();
            if is_cut_off {
                return ControlFlow::Break(());
            }
            *after = entry.cookie;
            visit(entry)
        });
        listed.ok().filter(|flow| !is_cut_off && (flow.is_break() || has_lasted()))
    }

    /// Waits until the store shows all that the machine has of the object. Returns the count to give
    /// to [`Group::refresh_children`].
    pub(super) fn await_changes(&self, object: ObjectRef) -> u64 {
        let core = self.core.lock();
        let seen = core.changes.count;
        if core.changes.has_changed(object, seen) {
            drop(core);
            drop(self.order.lock());
        }
        seen
    }

    /// A directory's primary need not be that of its entries. This reads again the attributes of
    /// those that this location may not have had when it counted `seen`.
    pub(super) fn refresh_children(
        &self,
        look: &Look,
        mut reply: Reply,
        seen: u64,
    ) -> Result<Reply> {
        let mut children: Vec<&mut Attrs> = match (&mut reply, look) {
            (Reply::Attrs(attrs), Look::Lookup(_)) => vec![attrs],
            (Reply::Page(page), _) => {
                page.entries.iter_mut().filter_map(|it| it.attrs.as_mut().ok()).collect()
            }
            _ => return Ok(reply),
        };
        let core = self.core.lock();
        children.retain(|attrs| !core.is_current(attrs.object, seen));
        drop(core);
        for attrs in children {
            match self.serve(&Call::Look(attrs.object, Look::Attrs)) {
                // It has been removed since its name was read.
                Err(Error::Stale) => {}
                newer => *attrs = newer?,
            }
        }
        Ok(reply)
    }
}

impl Core {
    /// Whether what the store showed of the object at that count may be given to a client.
    fn is_current(&self, object: ObjectRef, seen: u64) -> bool {
        !self.changes.has_changed(object, seen) && self.machine.may_read(now(), key_of(object))
    }
}
