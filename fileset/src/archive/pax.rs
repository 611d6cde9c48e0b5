//! pax records (`LENGTH KEY=VALUE\n`), and the values in them.

use std::str::FromStr;

use super::{Result, malformed};
use crate::Timestamp;

const NANOS_PER_SECOND: u32 = 1_000_000_000;
pub(super) const XATTR_PREFIX: &[u8] = b"SCHILY.xattr.";

/// In order. A later record outranks an earlier one with its key.
#[derive(Clone, Debug, Default)]
pub(super) struct Records(pub Vec<(Vec<u8>, Vec<u8>)>);

impl Records {
    pub(super) fn push(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.0.push((key.as_ref().into(), value.as_ref().into()));
    }

    pub(super) fn get(&self, key: &str) -> Option<&[u8]> {
        self.0
            .iter()
            .rfind(|(name, _)| name == key.as_bytes())
            .map(|(_, value)| &value[..])
            .filter(|value| !value.is_empty())
    }

    pub(super) fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>> {
        self.get(key).map(number).transpose()
    }

    pub(super) fn parse(&mut self, mut bytes: &[u8]) -> Result<()> {
        while bytes.first().is_some_and(|&byte| byte != 0) {
            let split = || {
                let space = bytes.iter().position(|&byte| byte == b' ')?;
                let (record, rest) = bytes.split_at_checked(number(&bytes[..space]).ok()?)?;
                let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
                let equals = pair.iter().position(|&byte| byte == b'=')?;
                Some((&pair[..equals], &pair[equals + 1..], rest))
            };
            let Some((key, value, rest)) = split() else {
                return malformed("a pax header is damaged");
            };
            self.push(key, value);
            bytes = rest;
        }
        Ok(())
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let record = |(key, value): &(Vec<u8>, Vec<u8>)| {
            let rest = key.len() + value.len() + " =\n".len();
            // The length counts its own digits.
            let length = (rest + 1..)
                .find(|length| rest + length.to_string().len() == *length)
                .unwrap_or(rest);
            [length.to_string().as_bytes(), b" ", key, b"=", value, b"\n"].concat()
        };
        self.0.iter().flat_map(record).collect()
    }
}

pub(super) fn number<T: FromStr>(digits: &[u8]) -> Result<T> {
    str::from_utf8(digits)
        .ok()
        .and_then(|text| text.parse().ok())
        .map_or_else(|| malformed("a header has a bad number"), Ok)
}

/// `-1.25` is a quarter of a second before -1.
pub(super) fn parse_time(text: &[u8]) -> Result<Timestamp> {
    let (whole, fraction) = text
        .iter()
        .position(|&byte| byte == b'.')
        .map_or((text, &[][..]), |dot| (&text[..dot], &text[dot + 1..]));
    let (seconds, nanos): (i64, u32) =
        (number(whole)?, number(&[fraction, b"000000000"].concat()[..9])?);
    Ok(match text.starts_with(b"-") && nanos > 0 {
        true => Timestamp { seconds: seconds.saturating_sub(1), nanos: NANOS_PER_SECOND - nanos },
        false => Timestamp { seconds, nanos },
    })
}

pub(super) fn time_text(Timestamp { seconds, nanos }: Timestamp) -> String {
    match seconds < 0 && nanos > 0 {
        true => format!("-{}.{:09}", (seconds + 1).unsigned_abs(), NANOS_PER_SECOND - nanos),
        false => format!("{seconds}.{nanos:09}"),
    }
}

/// An attribute's name, for use in a key.
pub(super) fn escape(name: &[u8]) -> Vec<u8> {
    name.iter()
        .flat_map(|&byte| {
            if b"%=".contains(&byte) { format!("%{byte:02X}").into_bytes() } else { vec![byte] }
        })
        .collect()
}

pub(super) fn unescape(mut key: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    while let [first, rest @ ..] = key {
        let digits =
            rest.get(..2).filter(|_| *first == b'%').and_then(|digits| str::from_utf8(digits).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        name.push(escaped.unwrap_or(*first));
        key = &rest[if escaped.is_some() { 2 } else { 0 }..];
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_of_every_length_come_back_with_their_newlines() {
        let (mut written, mut read) = (Records::default(), Records::default());
        (0..1100).for_each(|length| written.push("k", vec![b'\n'; length]));
        read.parse(&written.to_bytes()).unwrap();
        assert_eq!(read.0, written.0);
    }

    #[test]
    fn times_before_1970_count_their_fraction_backward() {
        for (text, seconds, nanos) in [
            ("-1.250000000", -2, 750_000_000),
            ("-0.500000000", -1, 500_000_000),
            ("7.000000001", 7, 1),
        ] {
            assert_eq!(parse_time(text.as_bytes()).unwrap(), Timestamp { seconds, nanos });
            assert_eq!(time_text(Timestamp { seconds, nanos }), text);
        }
    }
}
