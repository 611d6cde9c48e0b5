//! XDR (RFC 4506): the byte layout under ONC RPC and NFS.
//!
//! [`Decoder`] reads input that nobody vouches for. It checks every length against the bytes that
//! remain before it allocates, and hands out payloads as slices of its input. Such a slice pins
//! the whole input, so copy what is kept. [`Encoder`] collects segments for a vectored write, so
//! that file data is not copied on its way out either.
//!
//! This crate knows no protocol and does no I/O.

mod decoder;
mod encoder;
mod impls;

use bytes::Bytes;
pub use decoder::Decoder;
pub use encoder::Encoder;

/// Everything in XDR takes a multiple of this many bytes.
const UNIT_BYTES: usize = 4;

/// The bound of an item that is declared without one.
pub const UNBOUNDED: u32 = u32::MAX;

/// Why input is not the XDR of the type asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message ends in the middle of a value")]
    Truncated,
    #[error("a length of {length} is over the limit of {bound}")]
    TooLong { length: u32, bound: u32 },
    #[error("{value} is not a valid {type_name}")]
    BadDiscriminant { type_name: &'static str, value: u32 },
    #[error("a string is not UTF-8")]
    NotUtf8,
}

/// A value with an XDR form.
///
/// Declared bounds are not checked here: the receiver checks them, and tests need to break them.
pub trait Encode {
    fn encode(&self, out: &mut Encoder);

    /// The value's XDR form, in one piece.
    fn to_bytes(&self) -> Bytes {
        let mut out = Encoder::new();
        self.encode(&mut out);
        out.into_bytes()
    }
}

/// A value that can be read from its XDR form.
pub trait Decode: Sized {
    /// After an error the position of `input` is unspecified.
    fn decode(input: &mut Decoder) -> Result<Self, Error>;
}

fn padding_bytes(length: usize) -> usize {
    length.wrapping_neg() % UNIT_BYTES
}
