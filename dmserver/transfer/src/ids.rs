//! The ids of the snapshots that transfers make.

use fileset::FilesetId;

use crate::error::{Error, Result};

const NONCE_MASK: u64 = (1 << 24) - 1;

/// The snapshot of `target` that holds the release `snapshot`.
pub fn copy_of(target: FilesetId, snapshot: FilesetId) -> FilesetId {
    FilesetId::derive(&[b"copy", &target.0.to_be_bytes(), &snapshot.0.to_be_bytes()])
}

/// Whether a snapshot of the fileset was made by a transfer for its own use.
pub fn is_temporary(fileset: FilesetId, snapshot: FilesetId) -> bool {
    SnapshotKind::Round.is(fileset, snapshot) || SnapshotKind::Basis.is(fileset, snapshot)
}

/// The snapshot that holds a location's last consistent state while a transfer replaces it.
pub fn fallback_of(fileset: FilesetId) -> FilesetId {
    FilesetId::derive(&[b"fallback", &fileset.0.to_be_bytes()])
}

/// An id for a snapshot in which one location keeps what the others have overruled.
pub fn new_kept_snapshot(fileset: FilesetId) -> Result<FilesetId> {
    SnapshotKind::Kept.choose(fileset, &[])
}

pub fn is_kept(fileset: FilesetId, snapshot: FilesetId) -> bool {
    SnapshotKind::Kept.is(fileset, snapshot)
}

/// Whether a snapshot belongs to one location, so that mirroring neither sends nor removes it.
pub fn is_local(fileset: FilesetId, snapshot: FilesetId) -> bool {
    is_kept(fileset, snapshot) || snapshot == fallback_of(fileset)
}

/// Whether every location of a replicated fileset has the snapshot.
pub fn is_at_every_location(fileset: FilesetId, snapshot: FilesetId) -> bool {
    !is_temporary(fileset, snapshot) && !is_local(fileset, snapshot)
}

/// A snapshot that no command has made. The high bits of its id are a hash of the low ones, so
/// a later sender can tell it from an operator's.
#[derive(Clone, Copy)]
pub(crate) enum SnapshotKind {
    /// A state of a moving fileset, which has the same contents on both sides.
    Round,
    /// A state of the target, as the old side of deltas.
    Basis,
    /// A state of the target that a transfer has replaced, and that is kept for the operator.
    Kept,
}

impl SnapshotKind {
    fn id(self, fileset: FilesetId, nonce: u64) -> FilesetId {
        let nonce = nonce & NONCE_MASK;
        let (fileset, kind) = (fileset.0.to_be_bytes(), [self as u8]);
        let hash = FilesetId::derive(&[b"temporary", &kind, &fileset, &nonce.to_be_bytes()]);
        FilesetId(hash.0 & !NONCE_MASK | nonce)
    }

    pub(crate) fn is(self, fileset: FilesetId, id: FilesetId) -> bool {
        self.id(fileset, id.0) == id
    }

    pub(crate) fn choose(self, fileset: FilesetId, taken: &[FilesetId]) -> Result<FilesetId> {
        loop {
            let id = self.id(fileset, random()?);
            if !taken.contains(&id) {
                return Ok(id);
            }
        }
    }
}

pub(crate) fn random() -> Result<u64> {
    getrandom::u64().map_err(|error| Error::Failed(format!("cannot get random bytes: {error}")))
}
