//! Reads the text files that people write, however their editor saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const FILE_BYTES_MAX: u64 = 16 << 20;

/// The file's text without a byte-order mark, and with `\n` for every line ending.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)? as u64 > FILE_BYTES_MAX {
        return Err(io::Error::other(format!("it is larger than {} MiB", FILE_BYTES_MAX >> 20)));
    }
    Ok(decode(&bytes).map_err(io::Error::other)?.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let text = String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit)));
        text.ok().filter(|_| odd.is_empty()).ok_or("it is damaged UTF-16; save it as UTF-8".into())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            // Without a mark the encoding would be a guess, and a wrong guess names another file.
            let valid = rest.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let valid = valid.split('\0').next().unwrap_or_default();
            if valid.len() < rest.len() {
                return Err(format!(
                    "line {} is not UTF-8 text; save it as UTF-8",
                    1 + valid.matches('\n').count()
                ));
            }
            Ok(valid.into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_encodings_are_read() {
        for bytes in
            [&b"\xc3\xa9"[..], b"\xef\xbb\xbf\xc3\xa9", b"\xff\xfe\xe9\0", b"\xfe\xff\0\xe9"]
        {
            assert_eq!(decode(bytes).unwrap(), "é");
        }
    }

    #[test]
    fn an_unmarked_encoding_is_not_guessed() {
        assert_eq!(
            decode(b"a\ncaf\xe9").unwrap_err(),
            "line 2 is not UTF-8 text; save it as UTF-8"
        );
        assert!(decode(b"a\0b\0").is_err());
    }
}
