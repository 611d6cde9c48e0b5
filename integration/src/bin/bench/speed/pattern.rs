//! File contents in which every block shows its place.

use std::sync::LazyLock;

use bytes::Bytes;

pub(super) const BLOCK_BYTES: usize = 4096;
pub(super) const FILE_BYTES: usize = 32 << 20;

static FILLER: LazyLock<Vec<u8>> =
    LazyLock::new(|| (8..BLOCK_BYTES).map(|at| (at % 251) as u8).collect());
static CONTENTS: LazyLock<Bytes> = LazyLock::new(|| {
    let offsets = (0..FILE_BYTES as u64).step_by(BLOCK_BYTES);
    Vec::from_iter(offsets.map(|it| [&it.to_be_bytes(), &FILLER[..]].concat())).concat().into()
});

pub(super) fn slice(offset: usize, length: usize) -> Bytes {
    CONTENTS.slice(offset..offset + length)
}

/// Compares every byte, with something that stays in the processor's cache.
pub(super) fn check(offset: usize, length: usize, data: &[u8]) {
    assert_eq!(data.len(), length, "a short read at {offset}");
    for (block, offset) in data.chunks(BLOCK_BYTES).zip((offset as u64..).step_by(BLOCK_BYTES)) {
        let (place, filler) = block.split_at(8);
        assert!(place == offset.to_be_bytes() && filler == *FILLER, "wrong data at {offset}");
    }
}
