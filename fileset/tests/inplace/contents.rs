//! File data and extended attributes.

use fileset::{Body, CopyRange, Error, Region, Stability, Store, XattrMode};

use crate::fixture::{Fixture, eventually, new, resize};

const MIB: u64 = 1 << 20;

#[test]
fn a_read_says_whether_it_reached_the_end() {
    let store = Fixture::new();
    let file = store.file("file", b"abcdef");
    for (offset, count, data, at_end) in [
        (0, 3, "abc", false),
        (3, 3, "def", true),
        (4, 9, "ef", true),
        (2, 0, "", false),
        (6, 1, "", true),
        (u64::MAX, u32::MAX, "", true),
    ] {
        let read = store.read(file, offset, count).unwrap();
        assert_eq!((&read.data[..], read.at_end), (data.as_bytes(), at_end));
    }
}

#[test]
fn a_direct_write_shows_at_the_next_call() {
    let store = Fixture::new();
    let file = store.file("file", b"old");
    assert_eq!(store.text(file).unwrap(), "old");
    store.plant("file");
    assert_eq!(store.text(file).unwrap(), "file");
}

#[test]
fn offsets_beyond_the_largest_file_are_refused() {
    let store = Fixture::new();
    let file = store.file("file", b"data");
    for far in [i64::MAX as u64, 1 << 63, u64::MAX] {
        assert_eq!(store.write(file, far, b"x", Stability::File), Err(Error::TooLarge));
        assert_eq!(store.allocate(file, far, 1), Err(Error::TooLarge));
        assert_eq!(store.seek(file, far, Region::Hole), Ok(None));
        assert_eq!(store.deallocate(file, 4, far), Ok(()));
        let range = CopyRange {
            source: file,
            source_offset: 0,
            target: file,
            target_offset: far,
            length: 1,
        };
        assert_eq!(store.copy(range), Err(Error::TooLarge));
        assert_eq!(store.clone_range(range), Err(Error::TooLarge));
    }
    assert_eq!(store.set_attrs(file, &resize(1 << 63)), Err(Error::TooLarge));
    assert_eq!(store.text(file).unwrap(), "data");
}

#[test]
fn seek_finds_data_that_is_not_yet_on_disk() {
    let store = Fixture::new();
    let file = store.file("file", b"");
    store.allocate(file, 0, 3 * MIB).unwrap();
    store.write(file, MIB, b"fresh", Stability::Unstable).unwrap();
    assert!(store.seek(file, 0, Region::Data).unwrap().unwrap() <= MIB);
    assert!(store.seek(file, MIB, Region::Hole).unwrap().unwrap() > MIB);
    store.deallocate(file, 0, 3 * MIB).unwrap();
    assert_eq!(store.seek(file, 0, Region::Data), Ok(None));
    assert_eq!(store.attrs(file).unwrap().size_bytes, 3 * MIB);
}

#[test]
fn copy_moves_the_range_and_refuses_an_overlap() {
    let store = Fixture::new();
    let (source, target) = (store.file("source", b"abcdef"), store.file("target", b"123"));
    let range = CopyRange { source, source_offset: 1, target, target_offset: 2, length: 4 };
    let written = store.copy(range).unwrap();
    assert_eq!((written.count, written.verifier), (4, store.commit(target).unwrap()));
    assert_eq!(store.text(target).unwrap(), "12bcde");
    assert_eq!(store.copy(CopyRange { target: source, ..range }), Err(Error::Invalid));
}

#[test]
fn a_fifo_is_never_opened() {
    let store = Fixture::new();
    let fifo = store.make("fifo", &new(Body::Fifo, 0o600)).object;
    assert_eq!(store.read(fifo, 0, 1), Err(Error::Invalid));
    assert_eq!(store.write(fifo, 0, b"x", Stability::File), Err(Error::Invalid));
    assert_eq!(store.commit(fifo), Err(Error::Invalid));
    assert_eq!(store.set_attrs(fifo, &resize(0)), Err(Error::Invalid));
}

#[test]
fn descriptors_are_bounded_and_closed_when_idle() {
    let store = Fixture::in_memory();
    for number in 0..600 {
        store.text(store.file(&number.to_string(), b"x")).unwrap();
    }
    assert!(store.descriptors() <= 256);
    eventually(|| store.descriptors() == 0);
}

#[test]
fn extended_attributes_are_those_of_the_user_namespace() {
    let store = Fixture::new();
    let file = store.file("file", b"");
    assert!(store.abilities().xattrs);
    assert_eq!(store.set_xattr(file, b"k", b"v", XattrMode::Replace), Err(Error::NoXattr));
    let span = store.set_xattr(file, b"k", b"v", XattrMode::Create).unwrap();
    assert!(span.after > span.before && !span.atomic);
    assert_eq!(store.set_xattr(file, b"k", b"w", XattrMode::Create), Err(Error::Exists));
    let set = |key: &[u8], value: &[u8]| store.set_xattr(file, key, value, XattrMode::Either);
    assert_eq!(set(b"big", &[0; 70_000]), Err(Error::XattrTooLarge));
    assert_eq!(set(b"a\0b", b""), Err(Error::Invalid));
    assert_eq!(set(&[b'k'; 251], b""), Err(Error::NameTooLong));
    assert_eq!(rustix::fs::getxattr(store.path("file"), "user.k", &mut [0; 8]), Ok(1));
    assert_eq!(store.xattr(file, b"k").unwrap(), b"v");
    assert_eq!(store.xattr_keys(file).unwrap(), [b"k"]);
    store.remove_xattr(file, b"k").unwrap();
    assert_eq!(store.xattr(file, b"k"), Err(Error::NoXattr));
}
