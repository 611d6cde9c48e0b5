//! The XDR forms of Rust's own types.

use bytes::Bytes;

use crate::{Decode, Decoder, Encode, Encoder, Error, UNBOUNDED};

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Encode for $integer {
            #[inline]
            fn encode(&self, out: &mut Encoder) {
                out.copy(&self.to_be_bytes());
            }
        }

        impl Decode for $integer {
            #[inline]
            fn decode(input: &mut Decoder) -> Result<Self, Error> {
                input.fixed().map(Self::from_be_bytes)
            }
        }
    )*};
}

integers!(u32, i32, u64, i64);

impl Encode for bool {
    fn encode(&self, out: &mut Encoder) {
        out.put(&u32::from(*self));
    }
}

impl Decode for bool {
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        match input.get()? {
            0 => Ok(false),
            1 => Ok(true),
            value => Err(Error::BadDiscriminant { type_name: "bool", value }),
        }
    }
}

impl Encode for () {
    fn encode(&self, _: &mut Encoder) {}
}

impl Decode for () {
    fn decode(_: &mut Decoder) -> Result<Self, Error> {
        Ok(())
    }
}

/// Fixed-length opaque data.
impl<const N: usize> Encode for [u8; N] {
    fn encode(&self, out: &mut Encoder) {
        out.copy(self);
        out.pad(N);
    }
}

impl<const N: usize> Decode for [u8; N] {
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        input.fixed()
    }
}

/// Variable-length opaque data.
impl Encode for [u8] {
    fn encode(&self, out: &mut Encoder) {
        out.put_length(self.len());
        out.copy(self);
        out.pad(self.len());
    }
}

/// Variable-length opaque data, shared if it is large.
impl Encode for Bytes {
    fn encode(&self, out: &mut Encoder) {
        out.put_length(self.len());
        out.put_shared(self);
        out.pad(self.len());
    }
}

impl Decode for Bytes {
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        input.opaque(UNBOUNDED)
    }
}

impl Encode for str {
    fn encode(&self, out: &mut Encoder) {
        out.put(self.as_bytes());
    }
}

impl Encode for String {
    fn encode(&self, out: &mut Encoder) {
        out.put(self.as_bytes());
    }
}

impl Decode for String {
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        input.string(UNBOUNDED)
    }
}

impl<T: Encode> Encode for Vec<T> {
    fn encode(&self, out: &mut Encoder) {
        out.put_length(self.len());
        for element in self {
            out.put(element);
        }
    }
}

impl<T: Decode> Decode for Vec<T> {
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        input.array(UNBOUNDED, T::decode)
    }
}

impl<T: Encode> Encode for Option<T> {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.is_some());
        if let Some(value) = self {
            out.put(value);
        }
    }
}

impl<T: Decode> Decode for Option<T> {
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        input.optional(T::decode)
    }
}

impl<T: Encode + ?Sized> Encode for &T {
    fn encode(&self, out: &mut Encoder) {
        T::encode(self, out);
    }
}
