//! Values as bytes. Fields follow each other, integers are LEB128, and lists follow their length.

use std::ops::Range;

use bytes::{Buf, Bytes};
use fileset::managed::{LastIds, Record};
use fileset::{
    Attrs, Change, Cookie, CreateVerifier, Device, FilesetId, Kind, Name, ObjectGeneration,
    ObjectId, ObjectRef, ObjectSpace, Timestamp,
};

/// A few bytes can stand for a large value, so the lists of a message share this much memory.
const DECODED_BYTES_MAX: usize = 32 << 20;

pub(crate) struct Input {
    bytes: Bytes,
    budget_bytes: usize,
}

pub(crate) trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);

    fn take(input: &mut Input) -> Option<Self>;

    fn decode(bytes: Bytes) -> Option<Self> {
        let mut input = Input { bytes, budget_bytes: DECODED_BYTES_MAX };
        Self::take(&mut input).filter(|_| input.bytes.is_empty())
    }
}

macro_rules! wire {
    (newtype $($name:ident),*) => {$(
        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                self.0.put(out);
            }

            fn take(input: &mut Input) -> Option<Self> {
                Wire::take(input).map(Self)
            }
        }
    )*};
    (struct $name:ident { $($field:ident),* $(,)? }) => {
        impl $crate::protocol::wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::protocol::wire::Wire::put(&self.$field, out);)*
            }

            fn take(input: &mut $crate::protocol::wire::Input) -> Option<Self> {
                Some(Self { $($field: $crate::protocol::wire::Wire::take(input)?),* })
            }
        }
    };
    (enum $name:ident { $($tag:literal => $variant:ident { $($field:ident),* }),* $(,)? }) => {
        impl $crate::protocol::wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant { $($field),* } => {
                        out.push($tag);
                        $($crate::protocol::wire::Wire::put($field, out);)*
                    }
                )*}
            }

            fn take(input: &mut $crate::protocol::wire::Input) -> Option<Self> {
                Some(match <u64 as $crate::protocol::wire::Wire>::take(input)? {
                    $($tag => Self::$variant {
                        $($field: $crate::protocol::wire::Wire::take(input)?),*
                    },)*
                    _ => return None,
                })
            }
        }
    };
}

pub(super) use wire;

wire!(newtype FilesetId, ObjectId, ObjectGeneration, ObjectSpace, Change, Cookie, CreateVerifier);
wire!(struct ObjectRef { id, generation });
wire!(struct Device { major, minor });
wire!(struct Record { attrs, parent, verifier });
wire!(struct LastIds { object, change });
wire!(struct Attrs {
    object, kind, mode, uid, gid, links, size_bytes, used_bytes, device, accessed, modified,
    changed, change,
});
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

    fn take(input: &mut Input) -> Option<Self> {
        let mut value = 0u128;
        for shift in (0..64).step_by(7) {
            let byte = input.bytes.try_get_u8().ok()?;
            value |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }
}

impl Wire for u32 {
    fn put(&self, out: &mut Vec<u8>) {
        u64::from(*self).put(out);
    }

    fn take(input: &mut Input) -> Option<Self> {
        u64::take(input)?.try_into().ok()
    }
}

impl Wire for u128 {
    fn put(&self, out: &mut Vec<u8>) {
        self.to_be_bytes().put(out);
    }

    fn take(input: &mut Input) -> Option<Self> {
        Wire::take(input).map(Self::from_be_bytes)
    }
}

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn take(input: &mut Input) -> Option<Self> {
        u64::take(input).filter(|value| *value <= 1).map(|value| value == 1)
    }
}

impl Wire for Timestamp {
    fn put(&self, out: &mut Vec<u8>) {
        (self.seconds as u64, self.nanos).put(out);
    }

    fn take(input: &mut Input) -> Option<Self> {
        let (seconds, nanos): (u64, u32) = Wire::take(input)?;
        (nanos < 1_000_000_000).then_some(Self { seconds: seconds as i64, nanos })
    }
}

impl Wire for Range<u64> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.start, self.end - self.start).put(out);
    }

    fn take(input: &mut Input) -> Option<Self> {
        let (start, length): (u64, u64) = Wire::take(input)?;
        Some(start..start.checked_add(length).filter(|end| *end <= i64::MAX as u64)?)
    }
}

impl<const N: usize> Wire for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(input: &mut Input) -> Option<Self> {
        let mut array = [0; N];
        input.bytes.try_copy_to_slice(&mut array).ok().map(|()| array)
    }
}

fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    (bytes.len() as u64).put(out);
    out.extend_from_slice(bytes);
}

impl Wire for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self, out);
    }

    fn take(input: &mut Input) -> Option<Self> {
        let length = u64::take(input).filter(|length| *length <= input.bytes.len() as u64)?;
        Some(input.bytes.split_to(length as usize))
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_bytes(), out);
    }

    fn take(input: &mut Input) -> Option<Self> {
        Self::from_utf8(<Bytes as Wire>::take(input)?.into()).ok()
    }
}

impl Wire for Name {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_bytes(), out);
    }

    fn take(input: &mut Input) -> Option<Self> {
        Self::new(<Bytes as Wire>::take(input)?).ok()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut Input) -> Option<Self> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut Input) -> Option<Self> {
        Some((A::take(input)?, B::take(input)?))
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut Input) -> Option<Self> {
        let count = u64::take(input).filter(|count| *count <= input.bytes.len() as u64)? as usize;
        input.budget_bytes = input.budget_bytes.checked_sub(count.checked_mul(size_of::<T>())?)?;
        let mut list = Self::with_capacity(count);
        for _ in 0..count {
            list.push(T::take(input)?);
        }
        Some(list)
    }
}
