//! All that a client can see of a store, for comparing.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use fileset::{Attrs, Change, Cookie, Kind, ObjectRef, Region, Store, Timestamp};

/// By path.
pub(crate) type Picture = BTreeMap<String, Seen>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Seen {
    attrs: Attrs,
    parent: Option<ObjectRef>,
    contents: Option<blake3::Hash>,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub(crate) fn picture(store: &dyn Store) -> Picture {
    let (mut picture, mut waiting) = (Picture::new(), vec![(String::new(), store.root())]);
    while let Some((path, object)) = waiting.pop() {
        let seen = see(store, object);
        if seen.attrs.kind == Kind::Directory {
            let listed = store.list(object, Cookie::START, true, &mut |entry| {
                waiting.push((format!("{path}/{}", entry.name), entry.attrs.unwrap().object));
                ControlFlow::Continue(())
            });
            assert!(listed.unwrap().is_continue());
        }
        picture.insert(path, seen);
    }
    picture
}

pub(crate) fn picture_but_for_changes(store: &dyn Store) -> Picture {
    let mut picture = picture(store);
    picture.values_mut().for_each(|seen| seen.attrs.change = Change(0));
    picture
}

/// Without the room taken, which each store counts its own way, and the time of the last read.
pub(crate) fn see(store: &dyn Store, object: ObjectRef) -> Seen {
    let attrs =
        Attrs { used_bytes: 0, accessed: Timestamp::default(), ..store.attrs(object).unwrap() };
    let contents = match attrs.kind {
        Kind::File => Some(hash_of_data(store, object)),
        Kind::Symlink => Some(blake3::hash(&store.read_link(object).unwrap())),
        _ => None,
    };
    let parent = if attrs.kind == Kind::Directory { store.parent(object).unwrap() } else { None };
    let keys = store.xattr_keys(object).unwrap_or_default().into_iter();
    let xattrs = keys.map(|key| (key.clone(), store.xattr(object, &key).unwrap())).collect();
    Seen { attrs, parent, contents, xattrs }
}

/// Of the blocks that are not zeros, with their offsets.
fn hash_of_data(store: &dyn Store, file: ObjectRef) -> blake3::Hash {
    let (mut hasher, mut offset) = (blake3::Hasher::new(), 0);
    while let Some(start) = store.seek(file, offset, Region::Data).unwrap() {
        let data = store.read(file, start, 1 << 20).unwrap().data;
        for (block, at) in data.chunks(4096).zip((start..).step_by(4096)) {
            if *block != [0; 4096][..block.len()] {
                hasher.update(&at.to_be_bytes()).update(block);
            }
        }
        offset = start + data.len() as u64;
    }
    hasher.finalize()
}

#[track_caller]
pub(crate) fn assert_shows(copy: &dyn Store, original: &Picture) {
    let copy = picture(copy);
    for path in copy.keys().chain(original.keys()) {
        assert_eq!(copy.get(path), original.get(path), "at {path:?}");
    }
}

#[track_caller]
pub(crate) fn assert_same(copy: &dyn Store, original: &dyn Store) {
    assert_shows(copy, &picture(original));
}
