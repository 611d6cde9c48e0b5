//! Finding the blocks of an old file in a new one, at any offset.
//!
//! The receiver signs each block with a checksum that can be rolled along a byte at a time, and
//! with part of its BLAKE3. The sender looks at one window of the new file at a time.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;

use crate::protocol::Piece;

pub(crate) const BLOCK_BYTES: RangeInclusive<u32> = 512..=256 << 10;
const STRONG_BYTES: usize = 16;
pub(crate) const SIGNED_BYTES: usize = 4 + STRONG_BYTES;
/// Bounds an index to about 100 MiB, which is reached at 1 TiB.
pub(crate) const BLOCKS_MAX: u64 = 4 << 20;

const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

type Strong = [u8; STRONG_BYTES];

/// Balances the signatures against the block that each edit costs.
pub(crate) fn block_bytes_for(file_bytes: u64) -> u32 {
    let (least, most) = (*BLOCK_BYTES.start(), *BLOCK_BYTES.end());
    file_bytes.isqrt().next_power_of_two().clamp(least.into(), most.into()) as u32
}

/// A polynomial of the bytes. Its high half is the checksum.
fn polynomial(block: &[u8]) -> u64 {
    block.iter().fold(0, |sum, byte| extend(sum, *byte))
}

fn extend(sum: u64, byte: u8) -> u64 {
    sum.wrapping_add(byte.into()).wrapping_mul(MULTIPLIER)
}

fn weak(polynomial: u64) -> u32 {
    (polynomial >> 32) as u32
}

fn strong(block: &[u8]) -> Strong {
    *blake3::hash(block).as_bytes().first_chunk().expect("a hash has 32 bytes")
}

/// Signs the whole blocks of `data`.
pub(crate) fn sign(data: &[u8], block_bytes: u32, signatures: &mut Vec<u8>) {
    for block in data.chunks_exact(block_bytes as usize) {
        signatures.extend(weak(polynomial(block)).to_be_bytes());
        signatures.extend(strong(block));
    }
}

/// The signed blocks of an old file.
pub(crate) struct Index {
    first_offset: u64,
    pub block_bytes: usize,
    /// What a window's first byte has been multiplied by.
    leaving_factor: u64,
    /// By position.
    strong: Vec<Strong>,
    /// Checksums and positions, sorted.
    weak: Vec<(u32, u32)>,
    /// One bit for each group of checksums, so that most offsets need no search.
    filter: Vec<u64>,
}

impl Index {
    pub(crate) fn new(first_offset: u64, block_bytes: u32, signatures: &[u8]) -> Self {
        let (mut weak, mut strong) = (Vec::new(), Vec::new());
        for (signed, position) in signatures.as_chunks::<SIGNED_BYTES>().0.iter().zip(0..) {
            let [a, b, c, d, hash @ ..] = *signed;
            weak.push((u32::from_be_bytes([a, b, c, d]), position));
            strong.push(hash);
        }
        weak.sort_unstable_by_key(|&(sum, position)| (sum, strong[position as usize], position));
        weak.dedup_by_key(|&mut (sum, position)| (sum, strong[position as usize]));
        let mut filter = vec![0; weak.len().next_power_of_two().min(1 << 20)];
        for (sum, _) in &weak {
            let (word, bit) = filter_bit(&filter, *sum);
            filter[word] |= bit;
        }
        let leaving_factor = MULTIPLIER.wrapping_pow(block_bytes);
        Self { first_offset, block_bytes: block_bytes as _, leaving_factor, strong, weak, filter }
    }

    /// The pieces that make `wanted` of the window. For blocks that cross the ends of that to be
    /// found, the window must reach one block further on each side.
    pub(crate) fn pieces(&self, window: &Bytes, wanted: Range<usize>) -> Vec<Piece> {
        let (mut pieces, mut done) = (Vec::new(), wanted.start);
        let mut found = self.search(window, 0);
        while let Some((at, position)) = found.filter(|(at, _)| *at < wanted.end) {
            let (start, end) = (at.max(done), (at + self.block_bytes).min(wanted.end));
            if start < end {
                push_literal(&mut pieces, window.slice(done..start));
                let offset = self.first_offset + position as u64 * self.block_bytes as u64;
                push_copy(&mut pieces, offset + (start - at) as u64..offset + (end - at) as u64);
                done = end;
            }
            let next = at + self.block_bytes;
            found = self.guess(window, next, position + 1).or_else(|| self.search(window, next));
        }
        push_literal(&mut pieces, window.slice(done..wanted.end));
        pieces
    }

    /// One match is mostly followed by the next block, and then no checksum is needed.
    fn guess(&self, window: &[u8], at: usize, position: usize) -> Option<(usize, usize)> {
        let block = window.get(at..at + self.block_bytes)?;
        (*self.strong.get(position)? == strong(block)).then_some((at, position))
    }

    /// The first offset from `start` on at which a block is found, and that block's position.
    fn search(&self, window: &[u8], start: usize) -> Option<(usize, usize)> {
        let (mut at, mut sum) = (start, polynomial(window.get(start..start + self.block_bytes)?));
        loop {
            let (word, bit) = filter_bit(&self.filter, weak(sum));
            if self.filter[word] & bit != 0
                && let Some(position) = self.find(weak(sum), &window[at..at + self.block_bytes])
            {
                return Some((at, position));
            }
            let leaving = u64::from(window[at]).wrapping_mul(self.leaving_factor);
            sum = extend(sum.wrapping_sub(leaving), *window.get(at + self.block_bytes)?);
            at += 1;
        }
    }

    fn find(&self, sum: u32, block: &[u8]) -> Option<usize> {
        let rest = &self.weak[self.weak.partition_point(|(other, _)| *other < sum)..];
        rest.first().filter(|(other, _)| *other == sum)?;
        let hash = strong(block);
        let positions = rest.iter().take_while(|it| it.0 == sum).map(|it| it.1 as usize);
        positions.into_iter().find(|position| self.strong[*position] == hash)
    }
}

fn filter_bit(filter: &[u64], sum: u32) -> (usize, u64) {
    ((sum >> 6) as usize & (filter.len() - 1), 1 << (sum & 63))
}

fn push_literal(pieces: &mut Vec<Piece>, data: Bytes) {
    if !data.is_empty() {
        pieces.push(Piece::Literal { data });
    }
}

fn push_copy(pieces: &mut Vec<Piece>, bytes: Range<u64>) {
    match pieces.last_mut() {
        Some(Piece::Copy { bytes: last }) if last.end == bytes.start => last.end = bytes.end,
        _ => pieces.push(Piece::Copy { bytes }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_costs_about_a_block_wherever_the_windows_end() {
        let mut old = vec![0; 40 * 512];
        blake3::Hasher::new().finalize_xof().fill(&mut old);
        let mut signatures = Vec::new();
        sign(&old, 512, &mut signatures);
        let index = Index::new(0, 512, &signatures);
        let new = Bytes::from([b"7 bytes", &old[..9000], &old[9100..]].concat());

        let (mut rebuilt, mut literal_bytes) = (Vec::new(), 0);
        for start in (0..new.len()).step_by(3000) {
            let (from, end) = (start.saturating_sub(512), (start + 3000).min(new.len()));
            let window = new.slice(from..(end + 512).min(new.len()));
            for piece in index.pieces(&window, start - from..end - from) {
                match piece {
                    Piece::Copy { bytes } => rebuilt.extend(&old[bytes.start as _..bytes.end as _]),
                    Piece::Literal { data } => {
                        literal_bytes += data.len();
                        rebuilt.extend(data);
                    }
                }
            }
        }
        assert_eq!(rebuilt, new);
        assert_eq!(literal_bytes, 7 + 512 - 100);
    }
}
