use bytes::{Buf, Bytes};

use crate::{Decode, Error, UNIT_BYTES, padding_bytes};

/// An element can be far larger in memory than on the wire, so a count is trusted only this far.
const PREALLOCATED_BYTES_MAX: usize = 4096;

/// Reads values from the front of a message. A clone is cheap and has a position of its own.
#[derive(Clone, Debug)]
pub struct Decoder {
    rest: Bytes,
}

impl Decoder {
    pub fn new(message: Bytes) -> Self {
        Self { rest: message }
    }

    pub fn get<T: Decode>(&mut self) -> Result<T, Error> {
        T::decode(self)
    }

    /// The number of bytes not yet read.
    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn into_rest(self) -> Bytes {
        self.rest
    }

    /// Reads `opaque<bound>` without copying it.
    pub fn opaque(&mut self, bound: u32) -> Result<Bytes, Error> {
        let length = self.length(bound)?;
        self.require_padded(length)?;
        let value = self.rest.split_to(length);
        self.rest.advance(padding_bytes(length));
        Ok(value)
    }

    /// Reads `string<bound>`, which must be UTF-8.
    pub fn string(&mut self, bound: u32) -> Result<String, Error> {
        let bytes = self.opaque(bound)?;
        str::from_utf8(&bytes).map(str::to_owned).map_err(|_| Error::NotUtf8)
    }

    /// Reads `T<bound>`, where each `T` takes at least four bytes.
    pub fn array<T>(
        &mut self,
        bound: u32,
        mut element: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let count = self.length(bound)?;
        if count > self.remaining() / UNIT_BYTES {
            return Err(Error::Truncated);
        }
        let trusted_count = count.min(PREALLOCATED_BYTES_MAX / size_of::<T>().max(1));
        let mut elements = Vec::with_capacity(trusted_count);
        for _ in 0..count {
            elements.push(element(self)?);
        }
        Ok(elements)
    }

    /// Reads `T *`.
    pub fn optional<T>(
        &mut self,
        value: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.get::<bool>()?.then(|| value(self)).transpose()
    }

    /// Reads a linked list (RFC 4506, section 4.19) in a loop, so that its length costs no stack.
    pub fn list<T: Decode>(&mut self) -> Result<Vec<T>, Error> {
        let mut elements = Vec::new();
        while self.get()? {
            elements.push(self.get()?);
        }
        Ok(elements)
    }

    #[inline]
    pub(crate) fn fixed<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.require_padded(N)?;
        let value = *self.rest.first_chunk().ok_or(Error::Truncated)?;
        self.rest.advance(N + padding_bytes(N));
        Ok(value)
    }

    fn length(&mut self, bound: u32) -> Result<usize, Error> {
        match self.get()? {
            length if length > bound => Err(Error::TooLong { length, bound }),
            length => Ok(length as usize),
        }
    }

    #[inline]
    fn require_padded(&self, length: usize) -> Result<(), Error> {
        match self.rest.len().checked_sub(length) {
            Some(after) if after >= padding_bytes(length) => Ok(()),
            _ => Err(Error::Truncated),
        }
    }
}
