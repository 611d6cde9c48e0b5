//! The encoding of stored values: fields in order, integers as LEB128, lists after their length.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::VERSION;
use crate::{
    Change, CreateVerifier, Device, FilesetId, Kind, Name, ObjectGeneration, ObjectId, ObjectRef,
    ObjectSpace, Timestamp,
};

pub(crate) trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);

    fn take(input: &mut &[u8]) -> Option<Self>;

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }

    fn decode(mut input: &[u8]) -> Option<Self> {
        Self::take(&mut input).filter(|_| input.is_empty())
    }

    /// The encoding between the format version and a checksum of both.
    fn seal(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        self.put(&mut out);
        out.extend(crc32fast::hash(&out).to_le_bytes());
        out
    }

    fn unseal(sealed: &[u8]) -> Option<Self> {
        let (body, sum) = sealed.split_last_chunk()?;
        let body = Some(body).filter(|body| crc32fast::hash(body) == u32::from_le_bytes(*sum))?;
        Self::decode(body.strip_prefix(&[VERSION])?)
    }
}

/// Implements [`Wire`]. The order of fields and the numbers of variants are the stored format.
macro_rules! wire {
    (newtype $($name:ident),*) => {$(
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                self.0.put(out);
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Wire::take(input).map(Self)
            }
        }
    )*};
    (struct $name:ident { $($field:ident),* $(,)? }) => {
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Wire::take(input)?),* })
            }
        }
    };
    (enum $name:ident { $($tag:literal => $variant:ident { $($field:ident),* }),* $(,)? }) => {
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant { $($field),* } => {
                        out.push($tag);
                        $($field.put(out);)*
                    })*
                }
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                match input.split_off_first()? {
                    $($tag => Some(Self::$variant { $($field: Wire::take(input)?),* }),)*
                    _ => None,
                }
            }
        }
    };
}
pub(crate) use wire;

wire!(newtype FilesetId, ObjectId, ObjectGeneration, ObjectSpace, Change, CreateVerifier);
wire!(struct ObjectRef { id, generation });
wire!(struct Timestamp { seconds, nanos });
wire!(struct Device { major, minor });
wire!(enum Kind {
    1 => File {}, 2 => Directory {}, 3 => Symlink {}, 4 => BlockDevice {}, 5 => CharDevice {},
    6 => Socket {}, 7 => Fifo {},
});

impl Wire for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        let mut rest = *self;
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *input.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }
}

/// Zigzag, so that small negative numbers are short.
impl Wire for i64 {
    fn put(&self, out: &mut Vec<u8>) {
        (((self << 1) ^ (self >> 63)) as u64).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        u64::take(input).map(|value| (value >> 1) as i64 ^ -((value & 1) as i64))
    }
}

macro_rules! narrow {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                (*self as u64).put(out);
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                u64::take(input)?.try_into().ok()
            }
        }
    )*};
}
narrow!(u8, u32, usize);

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        input.split_off_first().map(|byte| *byte != 0)
    }
}

impl<const N: usize> Wire for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        input.split_off(..N)?.try_into().ok()
    }
}

fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    bytes.len().put(out);
    out.extend_from_slice(bytes);
}

fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::take(input)?;
    input.split_off(..length)
}

impl Wire for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self, out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take_bytes(input).map(Bytes::copy_from_slice)
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_bytes(), out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        str::from_utf8(take_bytes(input)?).ok().map(String::from)
    }
}

impl Wire for Name {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_bytes(), out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Name::new(take_bytes(input)?).ok()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

impl<T: Wire> Wire for Arc<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        T::take(input).map(Arc::new)
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.len().put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        (0..usize::take(input)?).map(|_| T::take(input)).collect()
    }
}

impl<K: Wire + Ord, V: Wire> Wire for BTreeMap<K, V> {
    fn put(&self, out: &mut Vec<u8>) {
        self.len().put(out);
        for (key, value) in self {
            key.put(out);
            value.put(out);
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        (0..usize::take(input)?).map(|_| Some((K::take(input)?, V::take(input)?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_is_fixed() {
        assert_eq!(Timestamp { seconds: -2, nanos: 300 }.encode(), [3, 0xac, 2]);
        assert_eq!(vec![Some(String::from("a")), None].encode(), [2, 1, 1, b'a', 0]);
        for extreme in [i64::MIN, i64::MAX] {
            assert_eq!(i64::decode(&extreme.encode()), Some(extreme));
        }
    }

    #[test]
    fn a_sealed_value_with_any_bit_flipped_is_refused() {
        let sealed = String::from("value").seal();
        assert_eq!(String::unseal(&sealed).as_deref(), Some("value"));
        for bit in 0..sealed.len() * 8 {
            let mut damaged = sealed.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(String::unseal(&damaged), None);
        }
    }
}
