//! Rounds from a managed fileset. Each sends one snapshot, and is proved by its fingerprint.

use std::collections::HashMap;

use fileset::managed::{Image, LastIds, Storage, Touch};
use fileset::{FilesetId, Name, ObjectId, ObjectRef};

use super::destination::{Destination, fresh_range};
use super::pace::Pace;
use crate::error::{Error, Result};
use crate::ids::{SnapshotKind, copy_of, is_at_every_location, is_local};
use crate::notes::{Mark, Notes};
use crate::protocol::Check;
use crate::round::{self, Origin, Plan, Trust};
use crate::tree::Tree;

pub(super) struct Managed<'a> {
    pub storage: &'a Storage,
    pub fileset: FilesetId,
}

/// A state that both sides have as a snapshot.
#[derive(Clone, Copy)]
struct Base {
    ours: FilesetId,
    theirs: FilesetId,
}

impl Managed<'_> {
    pub(super) fn release(&self, to: &mut Destination, id: FilesetId) -> Result {
        to.greet(&self.head()?)?;
        let copy = copy_of(to.target, id);
        if !to.has(copy) {
            let relayed = copy_of(self.fileset, id);
            self.send(to, if self.snapshots()?.contains(&relayed) { relayed } else { id }, None)?;
            to.keep(copy)?;
        }
        to.discard_superseded()
    }

    pub(super) fn converge(
        &self,
        to: &mut Destination,
        pace: &mut Pace,
        snapshots: &[FilesetId],
    ) -> Result {
        to.greet(&self.head()?)?;
        self.send_snapshots(to, snapshots)?;
        // Runs that were cut short leave snapshots that the target never got.
        self.discard_all_but(&to.snapshots)?;
        let mut lap = pace.start();
        loop {
            let snapshot = self.take_snapshot(to)?;
            self.send(to, snapshot, None)?;
            to.keep(snapshot)?;
            to.discard_superseded()?;
            self.discard_all_but(&[snapshot])?;
            if pace.is_nearly_done(&mut lap, &to.channel) {
                return Ok(());
            }
        }
    }

    pub(super) fn finish(&self, to: &mut Destination) -> Result {
        let head = self.head()?;
        if !to.is_greeted() {
            to.greet(&head)?;
        }
        let (snapshot, mut last) = (self.take_snapshot(to)?, head.last_ids()?);
        if head.shares_space()? {
            last.object = fresh_range()?;
        }
        self.send(to, snapshot, Some(last))
    }

    pub(super) fn mirror<T>(
        &self,
        to: &mut Destination,
        at_rest: impl FnOnce(&mut dyn FnMut() -> Result) -> Result<T>,
    ) -> Result<T> {
        let head = self.head()?;
        to.greet(&head)?;
        to.snapshots.retain(|&id| !is_local(self.fileset, id));
        self.discard_all_but(&to.snapshots)?;
        let (mut kept, mut taken) = (Vec::new(), None);
        let witness = at_rest(&mut || {
            kept = self.snapshots()?;
            taken = Some((self.take_snapshot(to)?, head.last_ids()?));
            Ok(())
        })?;
        let (snapshot, last) = taken.ok_or_else(|| Error::Failed("it was not at rest".into()))?;
        kept.retain(|&id| is_at_every_location(self.fileset, id));
        self.send_snapshots(to, &kept)?;
        self.send(to, snapshot, Some(last))?;
        to.keep(snapshot)?;
        to.discard(|id| *id != snapshot && !kept.contains(id))?;
        self.discard_all_but(&[snapshot]).map(|()| witness)
    }

    fn send_snapshots(&self, to: &mut Destination, snapshots: &[FilesetId]) -> Result {
        for &snapshot in snapshots {
            if !to.has(snapshot) {
                self.send(to, snapshot, None)?;
                to.keep(snapshot)?;
            }
        }
        Ok(())
    }

    fn head(&self) -> Result<Image> {
        Ok(self.storage.image(self.fileset)?)
    }

    fn snapshots(&self) -> Result<Vec<FilesetId>> {
        Ok(self.head()?.snapshots()?)
    }

    fn take_snapshot(&self, to: &Destination) -> Result<FilesetId> {
        let taken = [self.snapshots()?, to.snapshots.clone()].concat();
        let snapshot = SnapshotKind::Round.choose(self.fileset, &taken)?;
        Ok(self.storage.snapshot(self.fileset, snapshot).map(|()| snapshot)?)
    }

    fn discard_all_but(&self, kept: &[FilesetId]) -> Result {
        let mut unwanted = self.snapshots()?;
        unwanted.retain(|id| SnapshotKind::Round.is(self.fileset, *id) && !kept.contains(id));
        Ok(unwanted.into_iter().try_for_each(|id| self.storage.destroy_snapshot(id))?)
    }

    /// The target's newest snapshot that the source has too.
    fn base(&self, to: &Destination) -> Result<Option<Base>> {
        let pairs =
            self.snapshots()?.into_iter().flat_map(|it| [(it, it), (copy_of(to.target, it), it)]);
        let ours: HashMap<_, _> = pairs.collect();
        let base = |theirs: &FilesetId| Some(Base { ours: *ours.get(theirs)?, theirs: *theirs });
        Ok(to.snapshots.iter().rev().find_map(base))
    }

    /// Makes the target equal to the snapshot, and puts it on disk.
    fn send(&self, to: &mut Destination, snapshot: FilesetId, last: Option<LastIds>) -> Result {
        let image = self.storage.image(snapshot)?;
        if image.snapshot_of() != Some(self.fileset) {
            return Err(Error::Failed(format!("{snapshot} is no snapshot of {}", self.fileset)));
        }
        let base = self.base(to)?;
        let notes =
            base.map(|base| self.notes(to, (snapshot, &image), base)).transpose()?.flatten();
        let plan = plan(&image, notes, to.basis()?)?;
        if self.attempt(to, (snapshot, &image), plan, base, last)? {
            return Ok(());
        }
        tracing::warn!("the copy of {} is not as it should be: comparing all of it", self.fileset);
        let plan = Plan { trust: Trust::Nothing, ..self::plan(&image, None, to.basis()?)? };
        match self.attempt(to, (snapshot, &image), plan, None, last)? {
            true => Ok(()),
            false => Err(Error::Failed(
                "the copy does not match the source: `check` the fileset and both pools".into(),
            )),
        }
    }

    /// Returns whether the target has proved equal.
    fn attempt(
        &self,
        to: &Destination,
        (snapshot, image): (FilesetId, &Image),
        plan: Plan,
        base: Option<Base>,
        last: Option<LastIds>,
    ) -> Result<bool> {
        let keep = plan.nameless.iter().map(|object| object.id).collect();
        let tree = Tree { store: image, control: to.channel.control };
        let (sent, fingerprint) = std::thread::scope(|scope| {
            let ours = scope.spawn(|| self.storage.fingerprint(snapshot, base.map(|it| it.ours)));
            let sent = round::run(tree, Origin::Snapshot(image), &to.channel, plan);
            (sent, ours.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        let fingerprint = sent.and(fingerprint.map_err(Error::from))?;
        to.settle(keep, last, Check::Fingerprint { since: base.map(|it| it.theirs), fingerprint })
    }

    /// What has changed since the base, here and at the target. `None` if that may be anything.
    fn notes(
        &self,
        to: &Destination,
        (snapshot, image): (FilesetId, &Image),
        base: Base,
    ) -> Result<Option<Notes>> {
        let Some(ours) = self.storage.touched(snapshot, base.ours)? else { return Ok(None) };
        let Some(theirs) = to.touched(base.theirs)? else { return Ok(None) };
        let mut notes = Notes::new();
        let mut note = |id, mark| -> Result<Option<ObjectRef>> {
            let object = image.record(id)?.map(|record| record.attrs.object);
            Ok(object.inspect(|object| notes.entry(*object).or_default().add(mark)))
        };
        for (id, touch) in ours {
            let (mark, entry) = mark_of(touch);
            if let (Some(dir), Some((name, child))) = (note(id, mark)?, entry) {
                note(child, Mark::Linked((dir, name)))?;
            }
        }
        theirs.into_iter().try_for_each(|id| note(id, Mark::Whole).map(drop))?;
        Ok(Some(notes))
    }
}

/// With the name that a directory has gained, if any, and where that leads.
fn mark_of(touch: Touch) -> (Mark, Option<(Name, ObjectId)>) {
    match touch {
        Touch::Attrs => (Mark::Attrs, None),
        Touch::Xattrs => (Mark::Xattrs, None),
        Touch::Bytes(bytes) => (Mark::Bytes(bytes), None),
        Touch::Entry(name, child) => (Mark::Name(name.clone()), child.map(|child| (name, child))),
    }
}

fn plan(image: &Image, notes: Option<Notes>, basis: Option<FilesetId>) -> Result<Plan> {
    let mut nameless = Vec::new();
    for id in image.nameless(ObjectId(0), usize::MAX)? {
        nameless.extend(image.record(id)?.map(|record| record.attrs.object));
    }
    Ok(Plan {
        walks_everything: notes.is_none(),
        trust: if notes.is_some() { Trust::Notes } else { Trust::Seals },
        notes: notes.unwrap_or_default(),
        nameless,
        follows_pass: false,
        basis,
    })
}
