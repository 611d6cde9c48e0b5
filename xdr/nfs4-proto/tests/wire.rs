use std::fmt::Debug;

use bytes::Bytes;
use nfs4_proto::*;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use xdr_codec::{Decode, Decoder, Encode, Error};

const STATEID: Stateid = Stateid { seqid: 1, other: *b"\0\0\0\x0a\0\0\0\x0b\0\0\0\x0c" };
const NAME: u32 = u32::from_be_bytes(*b"abc\0");

fn bytes(words: &[u32]) -> Bytes {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn decode<T: Decode>(words: &[u32]) -> Result<T, Error> {
    Decoder::new(bytes(words)).get()
}

#[track_caller]
fn assert_form<T: Encode + Decode + PartialEq + Debug>(value: T, words: &[u32]) {
    assert_eq!(value.to_bytes(), bytes(words));
    assert_eq!(decode(words), Ok(value));
}

#[test]
fn operations_have_the_layout_of_the_rfcs() {
    assert_form(Op::Putrootfh, &[24]);
    assert_form(Op::Lookup("abc".into()), &[15, 3, NAME]);
    assert_form(Op::Getattr(vec![0x12, 2]), &[9, 2, 0x12, 2]);
    assert_form(Op::Other(Opcode::Layoutget), &[50]);
    let (stable, data) = (StableHow::FileSync, "abc".into());
    let write = WriteArgs { stateid: STATEID, offset: (5 << 32) + 6, stable, data };
    assert_form(Op::Write(write), &[38, 1, 10, 11, 12, 5, 6, 2, 3, NAME]);
    let open = OpenArgs {
        seqid: 7,
        share_access: SHARE_BOTH,
        share_deny: 0,
        owner: StateOwner { client_id: 9, name: "abc".into() },
        create: Some(CreateHow::Guarded(Fattr { mask: vec![0, 2], values: bytes(&[0o644]) })),
        claim: OpenClaim::Name("abc".into()),
    };
    assert_form(Op::Open(open), &[18, 7, 3, 0, 0, 9, 3, NAME, 1, 1, 2, 0, 2, 4, 0o644, 0, 3, NAME]);
}

#[test]
fn results_have_the_layout_of_the_rfcs() {
    assert_form(OpResult::Other(Opcode::Putfh, Status::Ok), &[22, 0]);
    assert_form(OpResult::Read(ReadRes::Other(Status::BadStateid)), &[25, 10025]);
    let setattr = SetattrRes { status: Status::Perm, attrs_set: vec![] };
    assert_form(OpResult::Setattr(setattr), &[34, 1, 0]);
    let owner = StateOwner { client_id: 9, name: "abc".into() };
    let denied = LockRes::Denied(LockDenied { offset: 3, length: 4, kind: LockType::Write, owner });
    assert_form(OpResult::Lock(denied), &[12, 10010, 0, 3, 0, 4, 2, 0, 9, 3, NAME]);
}

#[test]
fn directory_entries_are_a_linked_list() {
    let attrs = Fattr { mask: vec![], values: Bytes::new() };
    let entry = |cookie| DirEntry { cookie, name: "abc".into(), attrs: attrs.clone() };
    let page = ReaddirOk { cookie_verifier: [0; 8], entries: vec![entry(3), entry(4)], eof: true };
    assert_form(page, &[0, 0, 1, 0, 3, 3, NAME, 0, 0, 1, 0, 4, 3, NAME, 0, 0, 0, 1]);
}

#[test]
fn a_value_or_error_converts_to_and_from_result() {
    assert_eq!(StateidRes::from(Ok(STATEID)), StateidRes::Ok(STATEID));
    assert_eq!(StateidRes::from(Err(Status::Grace)), StateidRes::Other(Status::Grace));
    assert_eq!(StateidRes::Ok(STATEID).into_result(), Ok(STATEID));
    assert_eq!(StateidRes::Other(Status::Grace).into_result(), Err(Status::Grace));
}

#[test]
fn unknown_discriminants_are_refused() {
    let bad = |type_name, value| Error::BadDiscriminant { type_name, value };
    assert_eq!(decode::<Op>(&[2]), Err(bad("Opcode", 2)));
    assert_eq!(decode::<ProtectionGranted>(&[2]), Err(bad("ProtectionGranted", 2)));
}

#[test]
fn the_bounds_of_typedefs_hold_where_they_are_used() {
    let handle = |length| Decoder::new(Op::Putfh(vec![0; length].into()).to_bytes()).get::<Op>();
    assert!(handle(128).is_ok());
    assert_eq!(handle(129), Err(Error::TooLong { length: 129, bound: 128 }));
    let bitmap = Decoder::new(Op::Getattr(vec![0; 65]).to_bytes()).get::<Op>();
    assert_eq!(bitmap, Err(Error::TooLong { length: 65, bound: 64 }));
}

#[test]
fn a_tiny_message_with_a_huge_count_is_refused() {
    for opcode in [Opcode::TestStateid, Opcode::Lookup] {
        assert_eq!(decode::<Op>(&[opcode as u32, u32::MAX, 0]), Err(Error::Truncated));
    }
    assert_eq!(decode::<FsLocations>(&[0, u32::MAX, 0]), Err(Error::Truncated));
    assert_eq!(decode::<CompoundHeader>(&[u32::MAX, 0, 0]), Err(Error::Truncated));
}

/// Values of `T` for every opcode, found by decoding seeded words that are mostly small.
fn samples<T: Decode>() -> Vec<T> {
    let word = prop_oneof![10 => Just(0), 6 => Just(1), 4 => 2..8_u32, 1 => Just(10010), 1 => any::<u32>()];
    let (body, mut runner) = (prop::collection::vec(word, 48), TestRunner::deterministic());
    let bodies: Vec<Vec<u32>> =
        (0..300).map(|_| body.new_tree(&mut runner).unwrap().current()).collect();
    let for_opcode = |&opcode: &Opcode| {
        let message = |body: &Vec<u32>| [&[opcode as u32], body.as_slice()].concat();
        let found: Vec<T> = bodies.iter().filter_map(|body| decode(&message(body)).ok()).collect();
        assert!(found.len() >= 10, "only {} samples of {opcode:?}", found.len());
        found
    };
    Opcode::ALL.iter().flat_map(for_opcode).collect()
}

fn assert_round_trip_and_no_shorter_form<T: Encode + Decode + PartialEq + Debug>(value: T) {
    let form = value.to_bytes();
    for length in 0..form.len() {
        let cut = Decoder::new(form.slice(..length)).get::<T>();
        assert_eq!(cut, Err(Error::Truncated), "{value:?} cut at {length}");
    }
    let mut input = Decoder::new(form);
    assert_eq!(input.get(), Ok(value));
    assert!(input.is_empty());
}

#[test]
fn every_operation_round_trips_and_every_truncation_is_refused() {
    samples::<Op>().into_iter().for_each(assert_round_trip_and_no_shorter_form);
}

#[test]
fn every_result_round_trips_and_every_truncation_is_refused() {
    samples::<OpResult>().into_iter().for_each(assert_round_trip_and_no_shorter_form);
}

#[test]
fn the_status_of_a_result_is_the_word_after_its_opcode() {
    for result in samples::<OpResult>() {
        let mut input = Decoder::new(result.to_bytes());
        assert_eq!((input.get(), input.get()), (Ok(result.discriminant()), Ok(result.status())));
    }
}
