//! The filehandle format. Clients keep handles for ever, so it is a stored format.
//!
//! | Bytes | Field, big-endian |
//! |---|---|
//! | 4 | format version, 1 |
//! | 8 | fileset id |
//! | 4 | fileset generation |
//! | 8 | object id |
//! | 8 | object generation |
//! | 16 | keyed BLAKE3 of the bytes above, truncated |

use std::fmt;

use bytes::{Buf, BufMut};

use crate::{FilesetGeneration, FilesetId, ObjectGeneration, ObjectId, ObjectRef};

const VERSION: u32 = 1;
const FIELD_BYTES: usize = 32;
const MAC_BYTES: usize = 16;

/// The cell's secret, without which no handle can be made.
#[derive(Clone, PartialEq, Eq)]
pub struct HandleKey(pub [u8; 32]);

/// What a filehandle says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    pub fileset: FilesetId,
    pub generation: FilesetGeneration,
    pub object: ObjectRef,
}

/// A filehandle as it travels: well-formed, but not to be believed until it is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SealedHandle([u8; FIELD_BYTES + MAC_BYTES]);

impl Handle {
    pub fn seal(&self, key: &HandleKey) -> SealedHandle {
        let mut bytes = [0; FIELD_BYTES + MAC_BYTES];
        let mut fields = &mut bytes[..FIELD_BYTES];
        fields.put_u32(VERSION);
        fields.put_u64(self.fileset.0);
        fields.put_u32(self.generation.0);
        fields.put_u64(self.object.id.0);
        fields.put_u64(self.object.generation.0);
        let mac = blake3::keyed_hash(&key.0, &bytes[..FIELD_BYTES]);
        bytes[FIELD_BYTES..].copy_from_slice(&mac.as_bytes()[..MAC_BYTES]);
        SealedHandle(bytes)
    }
}

impl SealedHandle {
    /// `None` if the bytes are not a handle of a known version.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let sealed = Self(bytes.try_into().ok()?);
        bytes.starts_with(&VERSION.to_be_bytes()).then_some(sealed)
    }

    /// The fileset whose key will open this handle, if it is genuine.
    pub fn claimed_fileset(&self) -> FilesetId {
        self.fields().fileset
    }

    /// `None` if the handle was not sealed with `key`.
    pub fn open(&self, key: &HandleKey) -> Option<Handle> {
        let handle = self.fields();
        // Every byte is compared, so that the time taken does not tell how much of a guess was right.
        let difference =
            handle.seal(key).0.iter().zip(&self.0).fold(0, |sum, (a, b)| sum | (a ^ b));
        (std::hint::black_box(difference) == 0).then_some(handle)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn fields(&self) -> Handle {
        let mut fields = &self.0[size_of::<u32>()..];
        Handle {
            fileset: FilesetId(fields.get_u64()),
            generation: FilesetGeneration(fields.get_u32()),
            object: ObjectRef {
                id: ObjectId(fields.get_u64()),
                generation: ObjectGeneration(fields.get_u64()),
            },
        }
    }
}

impl fmt::Debug for HandleKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HandleKey(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: HandleKey = HandleKey([7; 32]);
    const HANDLE: Handle = Handle {
        fileset: FilesetId(0x0102_0304_0506_0708),
        generation: FilesetGeneration(9),
        object: ObjectRef { id: ObjectId(10), generation: ObjectGeneration(11) },
    };

    #[test]
    fn the_layout_is_fixed() {
        let hex: String = HANDLE.seal(&KEY).0.iter().map(|byte| format!("{byte:02x}")).collect();
        let fields = "00000001 0102030405060708 00000009 000000000000000a 000000000000000b";
        assert_eq!(hex, fields.replace(' ', "") + "2a50297889170aa19a76335df5d1e0c8");
    }

    #[test]
    fn a_handle_opens_only_with_its_key() {
        assert_eq!(HANDLE.seal(&KEY).open(&KEY), Some(HANDLE));
        assert_eq!(HANDLE.seal(&KEY).open(&HandleKey([8; 32])), None);
    }

    #[test]
    fn a_handle_with_any_bit_changed_is_refused() {
        for bit in 0..(FIELD_BYTES + MAC_BYTES) * 8 {
            let mut bytes = HANDLE.seal(&KEY).0;
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(SealedHandle::parse(&bytes).and_then(|sealed| sealed.open(&KEY)), None);
        }
    }
}
