//! Getting the signatures of the older versions of files, once each and many in one call.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::files::DELTA_BYTES_MIN;
use crate::channel::{Channel, ask, exactly, wrong_reply};
use crate::delta::{self, Index};
use crate::error::Result;
use crate::protocol::{Basis, READ_BYTES_MAX, Request, Signed};
use crate::span::BLOCK_BYTES;

/// The receiver reads at most this many bytes of a basis for each byte that has changed.
const READ_PER_CHANGED_MAX: u64 = 16;

pub(super) struct OldVersion {
    pub basis: Basis,
    /// The whole blocks of it in which the changed data may be found.
    bytes: Range<u64>,
    block_bytes: u32,
    index: Mutex<Option<Arc<Index>>>,
}

impl OldVersion {
    /// `None` if the changes are so few, or so scattered, that they are best sent as they are.
    pub(super) fn worth_using(
        basis: Basis,
        changed: &[Range<u64>],
        size_bytes: u64,
        is_whole: bool,
    ) -> Option<Self> {
        let changed_bytes: u64 = changed.iter().map(|bytes| bytes.end - bytes.start).sum();
        // What was cut out of the file has pulled later data forward.
        let shrinkage = basis.size_bytes.saturating_sub(size_bytes);
        let end = changed.last()?.end.saturating_add(shrinkage).min(basis.size_bytes);
        let (start, length_max) = (changed.first()?.start, changed_bytes * READ_PER_CHANGED_MAX);
        let length = match end.checked_sub(start)? {
            length if is_whole || changed_bytes == size_bytes => length.min(length_max),
            length if (2 * BLOCK_BYTES + 1..=length_max).contains(&length) => length,
            _ => return None,
        };
        let block_bytes = delta::block_bytes_for(length);
        let blocks = (length / u64::from(block_bytes)).min(delta::BLOCKS_MAX);
        let bytes = start..start + blocks * u64::from(block_bytes);
        (length.min(changed_bytes) >= DELTA_BYTES_MIN).then(|| Self {
            basis,
            bytes,
            block_bytes,
            index: None.into(),
        })
    }

    pub(super) fn index(&self) -> Option<Arc<Index>> {
        self.index.lock().clone()
    }

    fn parts(&self) -> impl Iterator<Item = Signed> {
        let Self { basis, block_bytes, bytes: Range { start, end }, .. } = *self;
        let part = move |start| Signed {
            basis,
            bytes: start..end.min(start + READ_BYTES_MAX),
            block_bytes,
        };
        (start..end).step_by(READ_BYTES_MAX as usize).map(part)
    }
}

/// Workers that share files have them in the same order, so they cannot wait for each other.
pub(super) fn fetch<'a>(channel: &Channel, olds: impl Iterator<Item = &'a OldVersion>) -> Result {
    let mut olds = Vec::from_iter(olds);
    olds.dedup_by(|one, other| std::ptr::eq(*one, *other));
    let locked = olds.into_iter().map(|old| (old, old.index.lock()));
    let missing = Vec::from_iter(locked.filter(|(_, index)| index.is_none()));
    let mut signatures =
        sign(channel, missing.iter().flat_map(|(old, _)| old.parts()))?.into_iter();
    for (old, mut index) in missing {
        let own = Vec::from_iter(signatures.by_ref().take(old.parts().count())).concat();
        let blocks = (old.bytes.end - old.bytes.start) / u64::from(old.block_bytes);
        if own.len() as u64 != blocks * delta::SIGNED_BYTES as u64 {
            return Err(wrong_reply());
        }
        *index = Some(Arc::new(Index::new(old.bytes.start, old.block_bytes, &own)));
    }
    Ok(())
}

fn sign(channel: &Channel, parts: impl Iterator<Item = Signed>) -> Result<Vec<bytes::Bytes>> {
    let (mut waiting, mut all) = (parts.peekable(), Vec::new());
    while waiting.peek().is_some() {
        let mut total = 0;
        let mut fits = |part: &Signed| {
            total += part.bytes.end - part.bytes.start;
            total <= READ_BYTES_MAX
        };
        let parts = Vec::from_iter(std::iter::from_fn(|| waiting.next_if(&mut fits)));
        let count = parts.len();
        all.extend(exactly(
            count,
            ask!(channel, Request::Signatures { parts }, Signatures { signatures }),
        )?);
    }
    Ok(all)
}
