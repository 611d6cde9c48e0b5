//! The messages between servers, generated from `peer.x`.
#![allow(
    unreachable_pub,
    dead_code,
    reason = "the generator makes public all that a user might need"
)]

use fileset::{ObjectGeneration, ObjectId, ObjectRef, ObjectSpace};
use xdr_codec::{Decode, Decoder, Encode, Encoder};

use crate::state::FileKey;

include!(concat!(env!("OUT_DIR"), "/peer.rs"));

pub(crate) fn seal(message: &impl Encode) -> bytes::Bytes {
    let mut out = Encoder::new();
    out.put(&PEER_VERSION);
    out.put(message);
    out.into_bytes()
}

/// `None` if it is damaged, or of another version.
pub(crate) fn open<T: Decode>(message: bytes::Bytes) -> Option<T> {
    let mut input = Decoder::new(message);
    input.get::<u32>().ok().filter(|&version| version == PEER_VERSION)?;
    input.get().ok()
}

impl From<ObjectRef> for Object {
    fn from(object: ObjectRef) -> Self {
        Self { id: object.id.0, generation: object.generation.0 }
    }
}

impl From<Object> for ObjectRef {
    fn from(object: Object) -> Self {
        Self { id: ObjectId(object.id), generation: ObjectGeneration(object.generation) }
    }
}

impl From<FileKey> for File {
    fn from(file: FileKey) -> Self {
        Self { space: file.space.0, object: file.object.into() }
    }
}

impl From<File> for FileKey {
    fn from(file: File) -> Self {
        Self { space: ObjectSpace(file.space), object: file.object.into() }
    }
}
