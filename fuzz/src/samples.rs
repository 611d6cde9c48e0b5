//! Makes up values of any type that serde can read, so that seeds keep up with the messages.

use serde::de::value::{Error, U32Deserializer};
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

const TRIES: usize = 3000;

/// One for each type that is stored as text.
fn texts() -> Vec<String> {
    let plain =
        ["a", "/a/b", "a@b", "192.0.2.50/24", "192.0.2.1", "1:2:3", "dns://a", ">1M:a", "YQ=="];
    let hex = [8, 16, 32].map(|bytes| "1f".repeat(bytes));
    plain
        .map(String::from)
        .into_iter()
        .chain(hex)
        .chain([crate::handles::token(crate::handles::INVITATION)])
        .collect()
}

/// A type can refuse a value only after it has been given it, so the last choice is tried anew.
pub(crate) fn sample<T: DeserializeOwned>(seed: u64) -> Option<T> {
    let mut maker = Maker { seed, texts: texts(), retries: Vec::new(), made: 0 };
    (0..TRIES).find_map(|_| {
        maker.made = 0;
        let value = T::deserialize(&mut maker).ok();
        maker.retries.truncate(maker.made);
        maker.retries.last_mut().into_iter().for_each(|count| *count += 1);
        value
    })
}

struct Maker {
    seed: u64,
    texts: Vec<String>,
    /// How often each choice has been refused.
    retries: Vec<u64>,
    made: usize,
}

impl Maker {
    fn below(&mut self, bound: usize) -> usize {
        self.retries.resize(self.retries.len().max(self.made + 1), 0);
        let hash = blake3::hash([self.seed, self.made as u64].map(u64::to_be_bytes).as_flattened());
        let choice = u64::from(hash.as_bytes()[0]) + self.retries[self.made];
        self.made += 1;
        choice as usize % bound
    }
}

/// Defines methods that visit what an expression gives.
macro_rules! give {
    ($this:ident, $it:ident; $($method:ident($($name:tt: $type:ty),*) => $body:expr;)*) => {$(
        fn $method<V: Visitor<'de>>($this, $($name: $type,)* $it: V) -> Result<V::Value, Error> {
            $body
        }
    )*};
}

type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for &mut Maker {
    type Error = Error;

    serde::forward_to_deserialize_any!(i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char identifier ignored_any);

    give! { self, it;
        deserialize_any() => it.visit_u64(self.below(128) as u64);
        deserialize_bool() => it.visit_bool(self.below(2) == 0);
        deserialize_string() => self.deserialize_str(it);
        deserialize_str() => {
            let index = self.below(self.texts.len());
            it.visit_str(&self.texts[index])
        };
        deserialize_byte_buf() => self.deserialize_bytes(it);
        deserialize_bytes() => it.visit_bytes(b"bytes");
        deserialize_option() => if self.below(4) == 0 { it.visit_none() } else { it.visit_some(self) };
        deserialize_unit() => it.visit_unit();
        deserialize_unit_struct(_: &'static str) => it.visit_unit();
        deserialize_newtype_struct(_: &'static str) => it.visit_newtype_struct(self);
        deserialize_seq() => it.visit_seq(Parts(self.below(3), self));
        deserialize_map() => it.visit_map(Parts(self.below(3), self));
        deserialize_tuple(count: usize) => it.visit_seq(Parts(count, self));
        deserialize_tuple_struct(_: &'static str, count: usize) => it.visit_seq(Parts(count, self));
        deserialize_struct(_: &'static str, fields: Names) => it.visit_seq(Parts(fields.len(), self));
        deserialize_enum(_: &'static str, variants: Names) => it.visit_enum(Parts(self.below(variants.len()), self));
    }
}

/// With how many parts are left, or which variant it is.
struct Parts<'a>(usize, &'a mut Maker);

impl<'de> SeqAccess<'de> for Parts<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        part: T,
    ) -> Result<Option<T::Value>, Error> {
        let Some(left) = self.0.checked_sub(1) else { return Ok(None) };
        self.0 = left;
        part.deserialize(&mut *self.1).map(Some)
    }
}

impl<'de> MapAccess<'de> for Parts<'_> {
    type Error = Error;

    fn next_key_seed<T: DeserializeSeed<'de>>(
        &mut self,
        key: T,
    ) -> Result<Option<T::Value>, Error> {
        self.next_element_seed(key)
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, value: T) -> Result<T::Value, Error> {
        value.deserialize(&mut *self.1)
    }
}

impl<'de> EnumAccess<'de> for Parts<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, variant: T) -> Result<(T::Value, Self), Error> {
        Ok((variant.deserialize(U32Deserializer::<Error>::new(self.0 as u32))?, self))
    }
}

impl<'de> VariantAccess<'de> for Parts<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, value: T) -> Result<T::Value, Error> {
        value.deserialize(self.1)
    }

    give! { self, it;
        tuple_variant(count: usize) => it.visit_seq(Parts(count, self.1));
        struct_variant(fields: Names) => it.visit_seq(Parts(fields.len(), self.1));
    }
}
