//! The sender's half of what is read from a peer, for `fuzz/`.

use bytes::Bytes;

use crate::delta::{self, Index};
use crate::protocol::{self, Effort, Piece, Reply};

pub fn rewrite_reply(message: Bytes) -> Option<Bytes> {
    protocol::seal(&protocol::open::<Reply>(message).ok()?, Effort::None, 0).ok()
}

/// What the delta from `old` to `new` makes of `old`.
pub fn rebuild(old: &[u8], new: &Bytes, block_bytes: u32) -> Vec<u8> {
    let mut signatures = Vec::new();
    delta::sign(old, block_bytes, &mut signatures);
    let pieces = Index::new(0, block_bytes, &signatures).pieces(new, 0..new.len());
    let parts = pieces.iter().map(|piece| match piece {
        Piece::Literal { data } => &data[..],
        Piece::Copy { bytes } => &old[bytes.start as usize..bytes.end as usize],
    });
    Vec::from_iter(parts).concat()
}
