use std::fmt::Debug;

use bytes::Bytes;
use xdr_codec::{Decode, Decoder, Encode, Encoder, Error, UNBOUNDED};

fn decoder(bytes: &[u8]) -> Decoder {
    Decoder::new(Bytes::copy_from_slice(bytes))
}

#[track_caller]
fn assert_form<T: Encode + Decode + PartialEq + Debug>(value: T, form: &[u8]) {
    assert_eq!(value.to_bytes(), form);
    let mut input = decoder(form);
    assert_eq!(input.get(), Ok(value));
    assert!(input.is_empty());
    for length in 0..form.len() {
        assert_eq!(decoder(&form[..length]).get::<T>(), Err(Error::Truncated), "cut at {length}");
    }
}

#[test]
fn values_have_the_forms_of_rfc_4506_and_no_shorter_ones() {
    assert_form(0x0102_0304_u32, &[1, 2, 3, 4]);
    assert_form(-2_i32, &[255, 255, 255, 254]);
    assert_form(0x0102_0304_0506_0708_u64, &[1, 2, 3, 4, 5, 6, 7, 8]);
    assert_form(i64::MIN, &[128, 0, 0, 0, 0, 0, 0, 0]);
    assert_form(true, &[0, 0, 0, 1]);
    assert_form((), &[]);
    assert_form(*b"abcde", b"abcde\0\0\0");
    assert_form(Bytes::new(), &[0; 4]);
    assert_form(Bytes::from("abcd"), b"\0\0\0\x04abcd");
    assert_form(String::from("é"), b"\0\0\0\x02\xc3\xa9\0\0");
    assert_form(vec![7_u32, 8], &[0, 0, 0, 2, 0, 0, 0, 7, 0, 0, 0, 8]);
    assert_form(Some(7_u32), &[0, 0, 0, 1, 0, 0, 0, 7]);
    assert_form(None::<u32>, &[0; 4]);
}

#[test]
fn borrowed_bytes_and_text_are_variable_opaque() {
    assert_eq!(b"abc"[..].to_bytes(), &b"\0\0\0\x03abc\0"[..]);
    assert_eq!("abc".to_bytes(), &b"\0\0\0\x03abc\0"[..]);
}

#[test]
fn invalid_booleans_and_text_are_refused() {
    let two = Error::BadDiscriminant { type_name: "bool", value: 2 };
    assert_eq!(decoder(&[0, 0, 0, 2]).get::<bool>(), Err(two));
    assert_eq!(decoder(b"\0\0\0\x01\xff\0\0\0").get::<String>(), Err(Error::NotUtf8));
}

#[test]
fn a_bound_is_inclusive() {
    let too_long = Error::TooLong { length: 2, bound: 1 };
    let two = [0, 0, 0, 2, 0, 0, 0, 7, 0, 0, 0, 8];
    assert_eq!(decoder(&two).array(2, u32::decode), Ok(vec![7, 8]));
    assert_eq!(decoder(&two).array(1, u32::decode), Err(too_long));
    assert_eq!(decoder(&two).opaque(1), Err(too_long));
    assert_eq!(decoder(&two).string(1), Err(too_long));
}

#[test]
fn a_count_beyond_the_input_is_refused_before_any_element_is_read() {
    let huge = [255, 255, 255, 255, 0, 0, 0, 0];
    let elements = decoder(&huge).array::<u32>(UNBOUNDED, |_| panic!("an element was read"));
    assert_eq!(elements, Err(Error::Truncated));
    assert_eq!(decoder(&huge).get::<Bytes>(), Err(Error::Truncated));
}

#[test]
fn a_long_list_needs_no_stack() {
    let elements: Vec<u32> = (0..200_000).collect();
    let mut out = Encoder::new();
    out.put_list(&elements);
    assert_eq!(Decoder::new(out.into_bytes()).list(), Ok(elements));
}

#[test]
fn a_large_payload_is_not_copied_in_either_direction() {
    let payload = Bytes::from(vec![9; 65_537]);
    let (mut outer, mut inner) = (Encoder::new(), Encoder::new());
    outer.put(&1_u32);
    inner.put(&payload);
    outer.append(inner);
    outer.put(&Bytes::from("small"));
    assert_eq!(outer.len(), 8 + 65_540 + 12);

    let segments = outer.clone().into_segments();
    assert_eq!(segments.iter().map(Bytes::len).collect::<Vec<_>>(), [8, 65_537, 15]);
    assert_eq!(segments[1].as_ptr(), payload.as_ptr());

    let message = outer.into_bytes();
    assert_eq!(message, segments.concat());
    let decoded: Bytes = Decoder::new(message.slice(4..)).get().unwrap();
    assert_eq!((decoded.as_ptr(), &decoded), (message[8..].as_ptr(), &payload));
}

#[test]
fn raw_bytes_get_no_length() {
    let mut out = Encoder::new();
    assert!(out.is_empty());
    out.put_raw(7_u32.to_bytes());
    out.put(&8_u32);
    let mut input = Decoder::new(out.into_bytes());
    assert_eq!((input.get(), input.remaining()), (Ok(7_u32), 4));
    assert_eq!(input.into_rest(), 8_u32.to_bytes());
}
