//! Asking about a batch of objects, and sending those that differ.

use std::time::Instant;

use bytes::Bytes;
use fileset::managed::Record;
use fileset::{Change, Error as StoreError, Kind, ObjectRef, Store};

use super::files::{DELTA_BYTES_MIN, FileSpan};
use super::verdict::{self, Extent};
use super::{Item, Origin, Round, Worker};
use crate::channel::{ask, exactly};
use crate::error::{Error, Result};
use crate::notes::Mark;
use crate::protocol::{Answer, Op, Piece, Place, Question, Request};

/// An object as it was before any of its contents were read.
pub(super) struct Subject {
    pub record: Record,
    pub place: Option<Place>,
    pub walks: bool,
    pub ripe_at: Option<Instant>,
    /// The change value that the target has for it, once that has been asked.
    pub held: Option<Change>,
    /// Only what its note says is sent.
    pub is_patched: bool,
    is_member: bool,
}

impl Subject {
    pub(super) fn object(&self) -> ObjectRef {
        self.record.attrs.object
    }
}

impl Round<'_> {
    /// `None` if the object is gone.
    pub(super) fn read<T>(
        &self,
        subject: &Subject,
        work: impl Fn(&dyn Store) -> fileset::Result<T>,
    ) -> Result<Option<T>> {
        self.tree.read((subject.object(), subject.place.as_ref()), work)
    }

    /// Has the next round look at the name of an object that vanished after it was listed.
    pub(super) fn abandon(&self, subject: &Subject) {
        if let (Origin::Live { ledger, .. }, Some((dir, name))) = (self.origin, &subject.place) {
            ledger.add(*dir, Mark::Name(name.clone()));
            self.findings.lock().has_stale_names = true;
        }
    }

    /// Precedes the reading of a whole file, so that no local write can be missing from a copy that
    /// is sealed with the file's change value. Returns false if the file is gone.
    pub(super) fn flush_local_writes(&self, file: &mut Subject) -> Result<bool> {
        if matches!(self.origin, Origin::Snapshot(_)) {
            return Ok(true);
        }
        let object = file.object();
        let Some(now) = self.read(file, |store| store.flush_local_writes(object))? else {
            return Ok(false);
        };
        // A long write that was under way has made it grow, under the same change value.
        if now.size_bytes != file.record.attrs.size_bytes {
            file.ripe_at.get_or_insert_with(Instant::now);
        }
        Ok(true)
    }

    fn check_flags(&self, subject: &Subject) -> Result {
        let object = subject.object();
        if self.read(subject, |store| store.has_protecting_flags(object))? != Some(true) {
            return Ok(());
        }
        Err(Error::Failed(format!(
            "{} is immutable or append-only, and would lose that protection in a managed fileset; \
             protect it by its mode, and clear the flag with `chattr -ia`",
            self.tree.path(object, subject.place.as_ref())
        )))
    }

    fn subject(&self, item: Item) -> Result<Option<Subject>> {
        let note = self.plan.notes.get(&item.object);
        let Some(record) = self.record(&item)? else { return Ok(None) };
        let is_missed = self.plan.follows_pass && note.is_some_and(|note| note.is_moved);
        Ok(Some(Subject {
            place: item.found.map(|found| found.0).or_else(|| note?.place.clone()),
            walks: item.walks || is_missed,
            ripe_at: verdict::ripe_at(record.attrs.changed),
            held: None,
            is_patched: false,
            is_member: item.is_member,
            record,
        }))
    }

    fn record(&self, item: &Item) -> Result<Option<Record>> {
        self.tree.read((item.object, None), |store| match (self.origin, &item.found) {
            (Origin::Snapshot(image), _) => image.record(item.object.id)?.ok_or(StoreError::Stale),
            (_, Some(found)) => {
                let ((dir, _), attrs) = &**found;
                let parent = (attrs.kind == Kind::Directory).then_some(*dir);
                Ok(Record { attrs: attrs.clone(), parent, verifier: None })
            }
            (_, None) => {
                let attrs = store.attrs(item.object)?;
                let is_dir = attrs.kind == Kind::Directory;
                let parent = if is_dir { store.parent(item.object)? } else { None };
                Ok(Record { attrs, parent, verifier: None })
            }
        })
    }

    fn survey(&self, subjects: &[Subject]) -> Result<Vec<Answer>> {
        if subjects.is_empty() {
            return Ok(Vec::new());
        }
        let basis = self.plan.basis;
        let question = |subject: &Subject| {
            let attrs = &subject.record.attrs;
            let may_be_delta = attrs.kind == Kind::File && attrs.size_bytes >= DELTA_BYTES_MIN;
            let place = subject.place.as_ref().filter(|_| may_be_delta && basis.is_some());
            Question { object: attrs.object, change: attrs.change, place: place.cloned() }
        };
        let request = Request::Survey { basis, questions: subjects.iter().map(question).collect() };
        exactly(subjects.len(), ask!(self.channel, request, Surveyed { answers }))
    }

    /// `None` for an object that is none of this transfer's business.
    fn claim(&self, subject: &Subject, answer: &Answer) -> Option<Extent> {
        if answer.held.is_none() && !subject.is_member {
            return None;
        }
        let is_first = self.visited.lock().insert(subject.object());
        Some(if is_first { self.extent(subject, answer.held) } else { Extent::Nothing })
    }
}

impl Worker<'_> {
    pub(super) fn visit(&mut self, items: Vec<Item>) -> Result {
        let round = self.round;
        let subjects = items.into_iter().filter_map(|item| round.subject(item).transpose());
        let subjects: Vec<_> = subjects.collect::<Result<_>>()?;
        let answers = round.survey(&subjects)?;
        let extents = subjects.iter().zip(&answers).map(|(it, answer)| round.claim(it, answer));
        let (extents, mut spans) = (Vec::from_iter(extents), Vec::new());
        for ((subject, answer), extent) in subjects.into_iter().zip(answers).zip(extents) {
            if let Some(extent) = extent {
                self.send(subject, answer, extent, &mut spans)?;
            }
        }
        self.share_spans(spans)
    }

    fn send(
        &mut self,
        mut subject: Subject,
        answer: Answer,
        extent: Extent,
        spans: &mut Vec<FileSpan>,
    ) -> Result {
        subject.held = answer.held.map(|held| held.change);
        subject.is_patched = extent == Extent::Noted;
        if extent == Extent::Whole
            && matches!(self.round.origin, Origin::Live { is_move: true, .. })
        {
            self.round.check_flags(&subject)?;
        }
        if extent != Extent::Nothing {
            self.round.findings.lock().has_sent = true;
            self.outbox.push(Op::Open { record: subject.record.clone() })?;
            let note = self.round.plan.notes.get(&subject.object());
            if extent == Extent::Whole || note.is_some_and(|note| note.has_xattrs) {
                self.send_xattrs(&subject, answer.held.is_some())?;
            }
        }
        match (subject.record.attrs.kind, extent) {
            (Kind::Directory, _) => self.send_dir(subject, extent),
            (_, Extent::Nothing) => Ok(()),
            (Kind::File, _) => self.plan_file(subject, answer, extent, spans),
            (Kind::Symlink, Extent::Whole) => self.send_target(&subject),
            _ => self.seal(&subject),
        }
    }

    pub(super) fn seal(&mut self, subject: &Subject) -> Result {
        self.outbox
            .push(Op::Seal { object: subject.object(), change: self.round.seal_for(subject) })
    }

    fn send_xattrs(&mut self, subject: &Subject, is_held: bool) -> Result {
        let object = subject.object();
        self.round.read(subject, |store| store.check_acl_can_be_copied(object))?;
        let keys = self.round.read(subject, |store| match store.xattr_keys(object) {
            Err(StoreError::Unsupported) => Ok(Vec::new()),
            keys => keys,
        })?;
        let mut sent = Vec::new();
        for key in keys.into_iter().flatten().map(Bytes::from) {
            let value = self.round.read(subject, |store| match store.xattr(object, &key) {
                Err(StoreError::NoXattr) => Ok(None),
                value => value.map(Some),
            })?;
            if let Some(value) = value.flatten() {
                sent.push(key.clone());
                self.outbox.push(Op::Xattr { object, key, value: value.into() })?;
            }
        }
        if is_held { self.outbox.push(Op::XattrKeys { object, keys: sent }) } else { Ok(()) }
    }

    fn send_target(&mut self, link: &Subject) -> Result {
        let object = link.object();
        let Some(target) = self.round.read(link, |store| store.read_link(object))? else {
            self.round.abandon(link);
            return Ok(());
        };
        let (hash, data) = (blake3::hash(&target).into(), target.into());
        let pieces = vec![Piece::Literal { data }];
        self.outbox.push(Op::Write { object, offset: 0, basis: None, pieces, hash })?;
        self.seal(link)
    }
}
