//! Telling the sender what the target holds.

use std::ops::Range;

use fileset::managed::{Image, Record, UNSEALED};
use fileset::{Error, FilesetId, Kind, ObjectRef};

use super::{Outcome, Target, refuse};
use crate::delta;
use crate::protocol::{
    Answer, Basis, Held, Question, READ_BYTES_MAX, Reply, SPAN_BYTES_MAX, Signed,
};
use crate::span::{self, Span};

/// Surveys are shorter than this by far. It bounds their answers.
const QUESTIONS_MAX: usize = 1 << 16;

impl Target<'_> {
    pub(super) fn survey(self, basis: Option<FilesetId>, questions: &[Question]) -> Outcome {
        if questions.len() > QUESTIONS_MAX {
            return refuse("a survey is too long");
        }
        let old = basis.map(|id| self.snapshot(id)).transpose()?;
        let answer = |question: &Question| -> Outcome<Answer> {
            let held = record_of(self.head(), question.object)?.map(|it| Held {
                change: it.attrs.change,
                parent: it.parent,
                has_data: it.attrs.used_bytes > 0,
            });
            let differs = held.is_none_or(|held| held.change != question.change);
            let old = basis.zip(old.as_ref()).filter(|_| differs);
            Ok(Answer { held, basis: old.map_or(Ok(None), |old| find_basis(old, question))? })
        };
        Ok(Reply::Surveyed { answers: questions.iter().map(answer).collect::<Outcome<_>>()? })
    }

    pub(super) fn digests(self, spans: Vec<(ObjectRef, Range<u64>)>) -> Outcome {
        check_reading(spans.iter().map(|(_, bytes)| bytes), SPAN_BYTES_MAX)?;
        // What cannot be read is sent again, which mends it. So is a span with reserved blocks,
        // which the source may not have: a digest does not tell them from holes.
        let digest = |(file, bytes): (ObjectRef, Range<u64>)| {
            self.head().reserved(file.id, bytes.clone(), 1).ok().filter(Vec::is_empty)?;
            Span::read(self.head(), file, bytes).ok().map(|it| it.digest())
        };
        Ok(Reply::Digests { digests: spans.into_iter().map(digest).collect() })
    }

    pub(super) fn signatures(self, parts: &[Signed]) -> Outcome {
        check_reading(parts.iter().map(|part| &part.bytes), READ_BYTES_MAX)?;
        let signatures = parts.iter().map(|part| self.sign(part).map(Into::into));
        Ok(Reply::Signatures { signatures: signatures.collect::<Outcome<_>>()? })
    }

    fn sign(self, &Signed { basis, ref bytes, block_bytes }: &Signed) -> Outcome<Vec<u8>> {
        if !delta::BLOCK_BYTES.contains(&block_bytes) || !block_bytes.is_power_of_two() {
            return refuse(format!("blocks of {block_bytes} bytes cannot be signed"));
        }
        let (old, mut signatures) = (self.snapshot(basis.snapshot)?, Vec::new());
        for start in bytes.clone().step_by(SPAN_BYTES_MAX as usize) {
            let end = bytes.end.min(start + SPAN_BYTES_MAX);
            match span::read(&old, basis.file, start..end) {
                // Damaged blocks get signatures that nothing matches.
                Err(Error::Io(_)) => {
                    let blocks = ((end - start) / u64::from(block_bytes)) as usize;
                    signatures.resize(signatures.len() + blocks * delta::SIGNED_BYTES, 0xff);
                }
                data => delta::sign(&data?, block_bytes, &mut signatures),
            }
        }
        Ok(signatures)
    }
}

fn check_reading<'a>(ranges: impl Iterator<Item = &'a Range<u64>>, each_max: u64) -> Outcome<()> {
    let mut total = 0;
    for length in ranges.map(|bytes| bytes.end - bytes.start) {
        total += length.min(READ_BYTES_MAX);
        if length > each_max || total > READ_BYTES_MAX {
            return refuse("a request asks for too much to be read");
        }
    }
    Ok(())
}

pub(super) fn record_of(image: &Image, object: ObjectRef) -> fileset::Result<Option<Record>> {
    Ok(image.record(object.id)?.filter(|record| record.attrs.object == object))
}

/// The file's own older version, or else the file that had its name.
fn find_basis((snapshot, old): (FilesetId, &Image), question: &Question) -> Outcome<Option<Basis>> {
    let usable = |Record { attrs, .. }| {
        let is_usable =
            attrs.kind == Kind::File && attrs.used_bytes > 0 && attrs.change != UNSEALED;
        is_usable.then_some(Basis { snapshot, file: attrs.object, size_bytes: attrs.size_bytes })
    };
    if let Some(own) = record_of(old, question.object)?.and_then(usable) {
        return Ok(Some(own));
    }
    let Some((dir, name)) = &question.place else { return Ok(None) };
    let Some(namesake) = old.entry(dir.id, name)? else { return Ok(None) };
    Ok(old.record(namesake)?.and_then(usable))
}
