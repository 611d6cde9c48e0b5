//! Amounts of data.

use std::str::FromStr;

use crate::TextError;

/// Bytes, written as `512`, `10G`, `1.5TiB` or `500MB`. As with `dd`, only the last kind counts in thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl Size {
    /// For people, as in `1.5 GiB`.
    pub fn rounded(self) -> String {
        match (self.0.max(1).ilog2() / 10).min(5) as usize {
            0 => format!("{} B", self.0),
            power => format!(
                "{:.1} {}iB",
                self.0 as f64 / (1_u64 << (10 * power)) as f64,
                ["K", "M", "G", "T", "P"][power - 1]
            ),
        }
    }
}

impl FromStr for Size {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let power = |letter| {
            b"kmgtp".iter().position(|&known| known == letter).map(|index| index as i32 + 1)
        };
        let scale = match *unit.trim().to_ascii_lowercase().as_bytes() {
            [] | [b'b'] => Some(1.0),
            [letter] | [letter, b'i', b'b'] => power(letter).map(|power| 1024_f64.powi(power)),
            [letter, b'b'] => power(letter).map(|power| 1000_f64.powi(power)),
            _ => None,
        };
        let bytes = scale
            .zip(number.trim().parse::<f64>().ok())
            .map(|(scale, number)| (scale * number).round());
        let bytes = bytes.filter(|bytes| (1.0..i64::MAX as f64).contains(bytes));
        bytes
            .map(|bytes| Self(bytes as u64))
            .ok_or_else(|| TextError::new(text, "a size", "give more than 0, as in 500M or 1.5T"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_binary_unless_they_say_otherwise() {
        for (text, bytes) in
            [("512", 512), ("10G", 10 << 30), ("1.5 tib", 3 << 39), ("2MB", 2_000_000)]
        {
            assert_eq!(text.parse(), Ok(Size(bytes)));
        }
        for text in ["", "0", "-1G", "1,5G", "G", "10X", "1e9", "inf", "99999999P"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
