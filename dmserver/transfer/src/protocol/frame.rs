//! A message: the version, whether it is compressed, a checksum, and the value.

use bytes::Bytes;

use super::wire::Wire;

pub const MESSAGE_BYTES_MAX: usize = 8 << 20;

const VERSION: u8 = 1;
const PLAIN: u8 = 0;
const ZSTD: u8 = 1;
const SUM_BYTES: usize = 16;
const HEADER_BYTES: usize = 2 + SUM_BYTES;

const COMPRESSED_BYTES_MIN: usize = 512;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("a transfer message has version {0}, and this server knows {VERSION}: upgrade both")]
    Version(u8),
    #[error("a transfer message was damaged on its way")]
    Damaged,
    #[error("a transfer message is malformed")]
    Malformed,
    #[error("a transfer message is larger than {} MiB", MESSAGE_BYTES_MAX >> 20)]
    TooLarge,
}

/// How hard to compress, as a level of zstd.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    None = 0,
    Usual = 1,
    Great = 3,
}

/// `expected_bytes` only spares the buffer from growing.
pub(crate) fn seal(
    value: &impl Wire,
    effort: Effort,
    expected_bytes: usize,
) -> Result<Bytes, Fault> {
    let mut plain = Vec::with_capacity(HEADER_BYTES + expected_bytes);
    plain.resize(HEADER_BYTES, 0);
    value.put(&mut plain);
    if plain.len() > MESSAGE_BYTES_MAX {
        return Err(Fault::TooLarge);
    }
    Ok(match compress(&plain[HEADER_BYTES..], effort) {
        Some(compressed) => with_header(compressed, ZSTD),
        None => with_header(plain, PLAIN),
    })
}

/// Leaves room for the header. `None` unless a thirty-second is saved, which is worth undoing.
fn compress(body: &[u8], effort: Effort) -> Option<Vec<u8>> {
    if effort == Effort::None || body.len() < COMPRESSED_BYTES_MIN {
        return None;
    }
    let compressed = zstd::bulk::compress(body, effort as i32).ok()?;
    (compressed.len() < body.len() - body.len() / 32)
        .then(|| [&[0; HEADER_BYTES], &compressed[..]].concat())
}

fn with_header(mut message: Vec<u8>, coding: u8) -> Bytes {
    let sum = checksum(coding, &message[HEADER_BYTES..]);
    message[..2].copy_from_slice(&[VERSION, coding]);
    message[2..HEADER_BYTES].copy_from_slice(&sum.as_bytes()[..SUM_BYTES]);
    message.into()
}

fn checksum(coding: u8, body: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(body).update(&[coding]).finalize()
}

pub(crate) fn open<T: Wire>(message: Bytes) -> Result<T, Fault> {
    let (coding, sum) = match message[..] {
        _ if message.len() > MESSAGE_BYTES_MAX => return Err(Fault::TooLarge),
        [VERSION, coding, ..] if message.len() >= HEADER_BYTES => {
            (coding, &message[2..HEADER_BYTES])
        }
        [] | [VERSION, ..] => return Err(Fault::Damaged),
        [version, ..] => return Err(Fault::Version(version)),
    };
    let body = message.slice(HEADER_BYTES..);
    if checksum(coding, &body).as_bytes()[..SUM_BYTES] != *sum {
        return Err(Fault::Damaged);
    }
    let body = match coding {
        PLAIN => body,
        ZSTD => decompress(&body)?,
        _ => return Err(Fault::Malformed),
    };
    T::decode(body).ok_or(Fault::Malformed)
}

fn decompress(body: &[u8]) -> Result<Bytes, Fault> {
    let length = zstd::zstd_safe::get_frame_content_size(body).ok().flatten();
    match length.ok_or(Fault::Malformed)? {
        length if length > MESSAGE_BYTES_MAX as u64 => Err(Fault::TooLarge),
        length => {
            zstd::bulk::decompress(body, length as usize).map(Bytes::from).or(Err(Fault::Malformed))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Call;

    fn framed(body: &[u8], coding: u8) -> Bytes {
        with_header([&[0; HEADER_BYTES], body].concat(), coding)
    }

    #[test]
    fn only_what_shrinks_is_compressed() {
        let mut noise = vec![0; 50_000];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        for (data, coding) in [(noise, PLAIN), (vec![7; 50_000], ZSTD)] {
            let message = seal(&Bytes::from(data.clone()), Effort::Usual, 0).unwrap();
            assert_eq!(message[1], coding);
            assert_eq!(open::<Bytes>(message).unwrap(), data);
        }
    }

    #[test]
    fn no_flipped_bit_or_missing_byte_goes_unnoticed() {
        let message = seal(&String::from("some words"), Effort::Usual, 0).unwrap();
        for at in 0..message.len() {
            let mut damaged = message.to_vec();
            damaged[at] ^= 4;
            assert!(open::<String>(damaged.into()).is_err());
            assert_eq!(open::<String>(message.slice(..at)), Err(Fault::Damaged));
        }
    }

    #[test]
    fn a_small_message_cannot_ask_for_much_memory() {
        let bomb = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
        assert_eq!(open::<Bytes>(framed(&bomb, ZSTD)), Err(Fault::TooLarge));
        let two_frames = zstd::bulk::compress(&vec![0; 6 << 20], 1).unwrap().repeat(2);
        assert_eq!(open::<Bytes>(framed(&two_frames, ZSTD)), Err(Fault::Malformed));

        // An `Apply` of a million operations, each a valid seal of four bytes.
        let mut apply = vec![0, 6];
        1_000_000u64.put(&mut apply);
        apply.extend([8, 1, 1, 1].repeat(1_000_000));
        assert_eq!(open::<Call>(framed(&apply, PLAIN)).unwrap_err(), Fault::Malformed);
    }
}
