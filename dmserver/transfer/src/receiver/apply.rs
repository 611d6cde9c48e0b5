//! Storing what was sent, reading it back, and only then sealing it.

use std::collections::HashSet;
use std::ops::Range;

use bytes::Bytes;
use fileset::managed::{Image, Record, Step};
use fileset::{Attrs, Cookie, Error, Kind, Name, ObjectId, ObjectRef, Region, Store};

use super::answers::record_of;
use super::{Outcome, Target, refuse};
use crate::protocol::{Basis, Hash, Op, Piece, SPAN_BYTES_MAX, WRITTEN_BYTES_MAX};
use crate::span::{self, BLOCK_BYTES};

/// Steps are applied when this many have gathered, and a listing is compared in pages as long.
const STEPS_MAX: usize = 4096;

struct Batch<'a> {
    target: Target<'a>,
    steps: Vec<Step>,
    /// What the sender says that these ranges now hold.
    written: Vec<(ObjectRef, Range<u64>, Hash)>,
    written_bytes: u64,
    seals: Vec<Step>,
}

impl Target<'_> {
    pub(super) fn apply(self, ops: Vec<Op>) -> Outcome<()> {
        let (steps, written, seals) = Default::default();
        let mut batch = Batch { target: self, steps, written, written_bytes: 0, seals };
        ops.into_iter().try_for_each(|op| batch.add(op))?;
        batch.flush()?;
        for (object, bytes, hash) in &batch.written {
            self.require(*object, holds_data(self.head(), *object, bytes.clone(), hash))?;
        }
        Ok(self.assembly.apply(&batch.seals)?)
    }

    /// Nothing is required of an object whose id another has taken meanwhile.
    fn require(self, object: ObjectRef, is_held: fileset::Result<bool>) -> Outcome<()> {
        if is_held == Ok(true) || record_of(self.head(), object)?.is_none() {
            return Ok(());
        }
        is_held?;
        refuse(format!("inode {} does not read back as it was sent", object.id.0))
    }
}

impl Batch<'_> {
    fn add(&mut self, op: Op) -> Outcome<()> {
        match op {
            Op::Open { record } => self.push(Step::Open(record)),
            Op::Entry { dir, name, child } => self.push(Step::Entry { dir, name, child }),
            Op::Entries { dir, after, last, entries } => self.entries(dir, (after, last), entries),
            Op::XattrKeys { object, keys } => self.xattr_keys(object, keys),
            Op::Xattr { object, key, value } => {
                self.push(Step::Xattr { object, key, value: Some(value) })
            }
            Op::Write { object, offset, basis, pieces, hash } => {
                let data = self.rebuild(basis, pieces)?;
                self.written.push((object, offset..offset.saturating_add(data.len() as _), hash));
                self.write(object, offset, data, basis.is_some())
            }
            Op::Hole { file, bytes } => {
                self.push(Step::Hole { file, offset: bytes.start, length: bytes.end - bytes.start })
            }
            Op::Reserve { file, bytes } => self.push(Step::Reserve {
                file,
                offset: bytes.start,
                length: bytes.end - bytes.start,
            }),
            Op::Seal { object, change } => {
                self.seals.push(Step::Seal { object, change });
                Ok(())
            }
        }
    }

    fn push(&mut self, step: Step) -> Outcome<()> {
        self.steps.push(step);
        if self.steps.len() < STEPS_MAX { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> Outcome<()> {
        self.target.assembly.apply(&self.steps)?;
        self.steps.drain(..).try_for_each(|step| {
            let (object, is_held) = holds(self.target.head(), &step);
            self.target.require(object, is_held)
        })
    }

    fn entries(
        &mut self,
        dir: ObjectRef,
        (mut after, last): (Cookie, Cookie),
        entries: Vec<(Name, ObjectId)>,
    ) -> Outcome<()> {
        let wanted: HashSet<_> = entries.iter().map(|(name, _)| name).collect();
        loop {
            let page = self.target.head().entries(dir.id, (after, last), STEPS_MAX)?;
            // The next page may have more names with the last one's cookie.
            let next = page.get(STEPS_MAX - 1).map(|(name, _)| Cookie(name.cookie().0 - 1));
            for (name, _) in page.into_iter().filter(|(name, _)| !wanted.contains(name)) {
                self.push(Step::Entry { dir, name, child: None })?;
            }
            let Some(next) = next.filter(|next| *next > after) else { break };
            after = next;
        }
        let step = |(name, child)| Step::Entry { dir, name, child: Some(child) };
        entries.into_iter().try_for_each(|entry| self.push(step(entry)))
    }

    fn xattr_keys(&mut self, object: ObjectRef, keys: Vec<Bytes>) -> Outcome<()> {
        let held = match self.target.head().xattr_keys(object) {
            Err(Error::Stale) => Vec::new(),
            held => held?,
        };
        let keys: HashSet<_> = keys.into_iter().collect();
        let mut others = held.into_iter().map(Bytes::from).filter(|key| !keys.contains(key));
        others.try_for_each(|key| self.push(Step::Xattr { object, key, value: None }))
    }

    fn rebuild(&mut self, basis: Option<Basis>, pieces: Vec<Piece>) -> Outcome<Bytes> {
        let length = pieces.iter().map(Piece::length).fold(0, u64::saturating_add);
        self.written_bytes = self.written_bytes.saturating_add(length);
        if length > SPAN_BYTES_MAX || self.written_bytes > WRITTEN_BYTES_MAX {
            return refuse("a request asks for too much to be written");
        }
        if let [Piece::Literal { data }] = &pieces[..] {
            return Ok(data.clone());
        }
        let old = basis.map(|it| self.target.snapshot(it.snapshot)).transpose()?;
        let mut whole = Vec::with_capacity(length as usize);
        for piece in pieces {
            whole.extend_from_slice(&match (piece, basis.zip(old.as_ref())) {
                (Piece::Literal { data }, _) => data,
                (Piece::Copy { bytes }, Some((it, old))) => span::read(old, it.file, bytes)?,
                (Piece::Copy { .. }, None) => return refuse("a delta has no basis"),
            });
        }
        Ok(whole.into())
    }

    /// Leaves alone the blocks that a delta has not changed, so that snapshots go on sharing them.
    fn write(
        &mut self,
        object: ObjectRef,
        offset: u64,
        data: Bytes,
        is_delta: bool,
    ) -> Outcome<()> {
        let read = || self.target.head().read(object, offset, data.len() as u32).ok();
        let Some(old) = is_delta.then(read).flatten() else {
            return self.push(Step::Data { object, offset, data });
        };
        let mut runs = Vec::new();
        for start in (0..data.len()).step_by(BLOCK_BYTES as usize) {
            let block = start..data.len().min(start + BLOCK_BYTES as usize);
            let new = &data[block.clone()];
            // Old zeros may be a hole.
            if old.data.get(block.clone()) != Some(new) || span::is_zero(new) {
                span::append(&mut runs, block);
            }
        }
        runs.into_iter().try_for_each(|run| {
            let offset = offset.saturating_add(run.start as u64);
            self.push(Step::Data { object, offset, data: data.slice(run) })
        })
    }
}

fn holds_data(
    head: &Image,
    object: ObjectRef,
    bytes: Range<u64>,
    hash: &Hash,
) -> fileset::Result<bool> {
    let data = match span::read(head, object, bytes) {
        Err(Error::Invalid) => head.read_link(object)?.into(),
        data => data?,
    };
    Ok(blake3::hash(&data) == *hash)
}

/// A hole ends within a block if its file was cut short while it was read.
fn holds_hole(head: &Image, file: ObjectRef, bytes: Range<u64>) -> fileset::Result<bool> {
    match head.seek(file, bytes.start, Region::Data)?.filter(|data| *data < bytes.end) {
        Some(data) if bytes.end - data < BLOCK_BYTES => {
            Ok(span::is_zero(&span::read(head, file, data..bytes.end)?))
        }
        data => Ok(data.is_none()),
    }
}

/// The step's object, and whether it shows the step's effect. Data is judged by its hash instead.
fn holds(head: &Image, step: &Step) -> (ObjectRef, fileset::Result<bool>) {
    match *step {
        Step::Open(ref sent) => {
            let held = head.record(sent.attrs.object.id);
            (sent.attrs.object, held.map(|held| held.is_some_and(|held| is_like(sent, &held))))
        }
        Step::Entry { dir, ref name, child } => {
            (dir, head.entry(dir.id, name).map(|it| it == child))
        }
        Step::Xattr { object, ref key, ref value } => match head.xattr(object, key) {
            Err(Error::NoXattr) => (object, Ok(value.is_none())),
            held => (object, held.map(|held| value.as_deref() == Some(&held))),
        },
        Step::Hole { file, offset, length } => {
            (file, holds_hole(head, file, offset..offset + length))
        }
        // It may cover data, and changes no byte. From a managed source the fingerprint proves it.
        Step::Reserve { file, .. } => (file, Ok(true)),
        Step::Data { object, .. } | Step::Seal { object, .. } => (object, Ok(true)),
    }
}

/// Apart from what the target works out for itself, and the change value that comes with the seal.
fn is_like(sent: &Record, held: &Record) -> bool {
    let Attrs { links, used_bytes, change, kind, .. } = held.attrs;
    let device = if kind == Kind::Directory { held.attrs.device } else { sent.attrs.device };
    let attrs = Attrs { links, used_bytes, change, device, ..sent.attrs.clone() };
    Record { attrs, ..*sent } == *held
}
