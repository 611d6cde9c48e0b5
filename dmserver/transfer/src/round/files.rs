//! Sending the data of files: nothing where the target has it, else a delta, else the bytes.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use fileset::Region;

use super::Worker;
use super::objects::Subject;
use super::queue::Task;
use super::signatures::{self, OldVersion};
use super::verdict::Extent;
use crate::channel::{ask, exactly};
use crate::delta::Index;
use crate::error::Result;
use crate::protocol::{Answer, Hash, Op, Piece, Request, SPAN_BYTES_MAX};
use crate::span::{self, BLOCK_BYTES, Span};

/// A delta of less would save less than it costs to ask for one.
pub(super) const DELTA_BYTES_MIN: u64 = 2048;
/// What one worker reads before it sends.
const GROUP_BYTES: u64 = 3 << 19;

/// A file that is being sent, perhaps by several workers.
pub(super) struct File {
    subject: Subject,
    /// What may differ.
    ranges: Vec<Range<u64>>,
    /// The target has data of it, which holes must clear.
    is_held: bool,
    /// And some of that may be right already.
    compares: bool,
    old: Option<OldVersion>,
    spans: usize,
    spans_left: AtomicUsize,
    is_gone: AtomicBool,
    /// Some of its data was not at the target.
    has_differed: AtomicBool,
}

pub(super) struct FileSpan {
    file: Arc<File>,
    bytes: Range<u64>,
}

impl Worker<'_> {
    pub(super) fn plan_file(
        &mut self,
        mut subject: Subject,
        answer: Answer,
        extent: Extent,
        all_spans: &mut Vec<FileSpan>,
    ) -> Result {
        let (size_bytes, is_whole) = (subject.record.attrs.size_bytes, extent == Extent::Whole);
        if is_whole && !self.round.flush_local_writes(&mut subject)? {
            self.round.abandon(&subject);
            return Ok(());
        }
        let ranges = match self.round.plan.notes.get(&subject.object()) {
            _ if is_whole => Vec::from_iter(Some(0..size_bytes)),
            note => note.map(|note| note.bytes_within(size_bytes)).unwrap_or_default(),
        };
        let (is_held, mut spans) = (answer.held.is_some_and(|held| held.has_data), Vec::new());
        for bytes in &ranges {
            if !self.cut(&subject, bytes.clone(), is_held, &mut spans)? {
                self.round.abandon(&subject);
                return Ok(());
            }
        }
        if spans.is_empty() {
            return self.end_file(&subject, &ranges, false);
        }
        let old = answer
            .basis
            .and_then(|basis| OldVersion::worth_using(basis, &spans, size_bytes, is_whole));
        let (compares, count) = (is_held && is_whole, spans.len());
        let (spans_left, is_gone) = (count.into(), false.into());
        let file = Arc::new(File {
            subject,
            ranges,
            is_held,
            compares,
            old,
            spans: count,
            spans_left,
            is_gone,
            has_differed: false.into(),
        });
        all_spans.extend(spans.into_iter().map(|bytes| FileSpan { file: file.clone(), bytes }));
        Ok(())
    }

    /// Cuts a range into spans, and steps over long holes. Returns false if the file is gone.
    fn cut(
        &mut self,
        subject: &Subject,
        Range { mut start, end }: Range<u64>,
        is_held: bool,
        spans: &mut Vec<Range<u64>>,
    ) -> Result<bool> {
        let (file, seeks) = (subject.object(), end - start > SPAN_BYTES_MAX);
        while start < end {
            let seek = || self.round.read(subject, |it| it.seek(file, start, Region::Data));
            let Some(found) = (if seeks { seek()? } else { Some(Some(start)) }) else {
                return Ok(false);
            };
            let data = found.map_or(end, |at| (at / BLOCK_BYTES * BLOCK_BYTES).clamp(start, end));
            if is_held && start < data {
                self.outbox.push(Op::Hole { file, bytes: start..data })?;
            }
            start = end.min((data + 1).next_multiple_of(SPAN_BYTES_MAX));
            spans.extend(Some(data..start).filter(|bytes| !bytes.is_empty()));
        }
        Ok(true)
    }

    /// Sends the spans, or leaves them to all the workers if they are many.
    pub(super) fn share_spans(&mut self, spans: Vec<FileSpan>) -> Result {
        let (mut groups, mut bytes): (Vec<Vec<_>>, _) = (Vec::new(), GROUP_BYTES);
        for span in spans {
            if bytes >= GROUP_BYTES {
                groups.push(Vec::new());
                bytes = 0;
            }
            bytes += (span.bytes.end - span.bytes.start).max(BLOCK_BYTES);
            groups.last_mut().expect("one has been pushed").push(span);
        }
        if groups.len() <= 1 {
            return groups.pop().map_or(Ok(()), |group| self.send_spans(group));
        }
        // The files must be open at the target before another worker writes to them.
        self.outbox.flush()?;
        self.round.queue.push(groups.into_iter().rev().map(Task::Spans));
        Ok(())
    }

    pub(super) fn send_spans(&mut self, spans: Vec<FileSpan>) -> Result {
        let differing = self.read_differing(&spans)?;
        let olds = differing.iter().filter_map(|(file, _)| file.old.as_ref());
        signatures::fetch(self.round.channel, olds)?;
        differing.into_iter().try_for_each(|(file, span)| self.send_span(file, span))?;
        let by_file = || spans.chunk_by(|one, next| Arc::ptr_eq(&one.file, &next.file));
        if by_file().any(|ours| ours.len() < ours[0].file.spans) {
            // Another worker may be the one to seal.
            self.outbox.flush()?;
        }
        by_file().try_for_each(|ours| self.end_spans(&ours[0].file, ours.len()))
    }

    fn end_spans(&mut self, file: &File, count: usize) -> Result {
        match file.spans_left.fetch_sub(count, SeqCst) == count {
            true if file.is_gone.load(SeqCst) => self.round.abandon(&file.subject),
            true => self.end_file(&file.subject, &file.ranges, file.has_differed.load(SeqCst))?,
            false => {}
        }
        Ok(())
    }

    /// Sends the reservations last, since sending a hole clears them, and seals the file.
    fn end_file(&mut self, subject: &Subject, ranges: &[Range<u64>], has_differed: bool) -> Result {
        ranges.iter().try_for_each(|bytes| self.send_reservations(subject, bytes.clone()))?;
        let change = self.round.seal_for_file(subject, has_differed);
        self.outbox.push(Op::Seal { object: subject.object(), change })
    }

    fn send_reservations(&mut self, subject: &Subject, mut rest: Range<u64>) -> Result {
        let file = subject.object();
        while !rest.is_empty() {
            let reserved = self.round.read(subject, |it| it.reservations(file, rest.clone()))?;
            let reserved = reserved.unwrap_or_default();
            rest.start = reserved.last().map_or(rest.end, |last| last.end);
            for Range { start, end } in reserved {
                for start in (start..end).step_by(SPAN_BYTES_MAX as usize) {
                    let bytes = start..end.min(start + SPAN_BYTES_MAX);
                    self.outbox.push(Op::Reserve { file, bytes })?;
                }
            }
        }
        Ok(())
    }

    fn read_differing<'s>(&self, spans: &'s [FileSpan]) -> Result<Vec<(&'s File, Span)>> {
        let (mut digests, mut differing) = (self.digests(spans)?.into_iter(), Vec::new());
        for FileSpan { file, bytes } in spans {
            let held = if file.compares { digests.next().flatten() } else { None };
            let object = file.subject.object();
            match self.round.read(&file.subject, |it| Span::read(it, object, bytes.clone()))? {
                None => file.is_gone.store(true, SeqCst),
                Some(span) if held.is_some_and(|held| held == span.digest()) => {}
                Some(span) => {
                    // Without a digest, the target has either no data or a reservation there.
                    let differs = held.is_some() || !file.compares && !span.runs.is_empty();
                    file.has_differed.fetch_or(differs, SeqCst);
                    differing.push((&**file, span));
                }
            }
        }
        Ok(differing)
    }

    fn digests(&self, spans: &[FileSpan]) -> Result<Vec<Option<Hash>>> {
        let compared = spans.iter().filter(|span| span.file.compares);
        let spans = Vec::from_iter(compared.map(|it| (it.file.subject.object(), it.bytes.clone())));
        if spans.is_empty() {
            return Ok(Vec::new());
        }
        exactly(
            spans.len(),
            ask!(self.round.channel, Request::Digests { spans }, Digests { digests }),
        )
    }

    fn send_span(&mut self, file: &File, span: Span) -> Result {
        let object = file.subject.object();
        for bytes in span.holes().filter(|_| file.is_held) {
            self.outbox.push(Op::Hole { file: object, bytes })?;
        }
        let old = file.old.as_ref().and_then(|old| Some((old.basis, old.index()?)));
        let window = old.as_ref().map(|(_, index)| self.window(file, &span, index)).transpose()?;
        for run in &span.runs {
            let (offset, data) = (span.offset + run.start as u64, span.data.slice(run.clone()));
            let (hash, basis) = (blake3::hash(&data).into(), old.as_ref().map(|(basis, _)| *basis));
            let pieces = match old.as_ref().zip(window.as_ref()) {
                Some(((_, index), (window, lead))) => {
                    delta(index, window, run.start + lead..run.end + lead)
                }
                None => vec![Piece::Literal { data }],
            };
            self.outbox.push(Op::Write { object, offset, basis, pieces, hash })?;
        }
        Ok(())
    }

    /// The span with up to a block on each side of it, and where in that it starts.
    fn window(&self, file: &File, span: &Span, index: &Index) -> Result<(Bytes, usize)> {
        let read = |bytes: Range<u64>| -> Result<Bytes> {
            let object = file.subject.object();
            let read = |store: &dyn fileset::Store| span::read(store, object, bytes.clone());
            let data =
                if bytes.is_empty() { None } else { self.round.read(&file.subject, read)? };
            Ok(data.unwrap_or_default())
        };
        let (margin, end) = (index.block_bytes as u64, span.offset + span.data.len() as u64);
        let before = read(span.offset.saturating_sub(margin)..span.offset)?;
        let after = read(end..file.subject.record.attrs.size_bytes.min(end + margin))?;
        Ok(([&before[..], &span.data, &after].concat().into(), before.len()))
    }
}

fn delta(index: &Index, window: &Bytes, wanted: Range<usize>) -> Vec<Piece> {
    let start = wanted.start.saturating_sub(index.block_bytes);
    let end = window.len().min(wanted.end + index.block_bytes);
    index.pieces(&window.slice(start..end), wanted.start - start..wanted.end - start)
}
