//! Loading an archive over what is there already.

use fileset::archive::{ArchiveError, Summary, load};
use fileset::{Body, Kind, Name};
use tar::{EntryType, Header};

use crate::fixture::{FILE, Files, MAIN, Server};

/// Each with its data, and the kind of object that it makes. Links lead to `target`.
const MEMBERS: [(EntryType, &[u8], Kind); 8] = [
    (EntryType::Regular, b"new", Kind::File),
    (EntryType::Regular, b"", Kind::File),
    (EntryType::Link, b"", Kind::File),
    (EntryType::Symlink, b"", Kind::Symlink),
    (EntryType::Char, b"", Kind::CharDevice),
    (EntryType::Block, b"", Kind::BlockDevice),
    (EntryType::Fifo, b"", Kind::Fifo),
    (EntryType::Directory, b"", Kind::Directory),
];

fn load_one(
    files: &Files,
    path: &str,
    entry: EntryType,
    data: &[u8],
) -> Result<Summary, ArchiveError> {
    let mut header = Header::new_gnu();
    header.set_entry_type(entry);
    header.set_link_name("target").unwrap();
    header.set_size(data.len() as u64);
    header.set_mode(0o644);
    header.set_uid(7);
    header.set_gid(7);
    header.set_device_major(1).unwrap();
    header.set_device_minor(3).unwrap();
    let mut builder = tar::Builder::new(Vec::new());
    builder.append_data(&mut header, path, data).unwrap();
    load(&**files, &|_| Ok(false), &mut &builder.into_inner().unwrap()[..])
}

fn paths(files: &Files) -> Vec<String> {
    files.picture().into_keys().collect()
}

#[test]
fn a_member_that_exceeds_the_quota_leaves_the_old_object() {
    let server = Server::new();
    let files = server.files(MAIN);
    files.put("target", b"target");
    files.put("file", b"old");
    files.mkdir("dir");
    server.set_quota(MAIN, Some(1)).unwrap();
    let before = files.picture();
    for (entry, data, kind) in MEMBERS {
        for path in ["file"].into_iter().chain((kind != Kind::Directory).then_some("dir")) {
            let error = load_one(&files, path, entry, data).unwrap_err();
            assert!(error.to_string().ends_with(&fileset::Error::Quota.to_string()), "{error}");
            assert_eq!(files.picture(), before, "{entry:?} over {path}");
        }
    }
}

#[test]
fn a_member_of_any_kind_replaces_an_object_of_any_kind() {
    let server = Server::new();
    let files = server.files(MAIN);
    files.put("target", b"target");
    let like_its_draft = format!("{:x<1$}", ".glamour-load.", Name::MAX_BYTES);
    for path in ["name", &like_its_draft] {
        for (entry, data, kind) in MEMBERS {
            for body in [FILE, Body::Directory] {
                let is_kept = body == Body::Directory && kind == Kind::Directory;
                let old = files.make(path, body).unwrap();
                load_one(&files, path, entry, data).unwrap();
                let new = files.attrs(files.at(path)).unwrap();
                assert_eq!((new.kind, new.object == old), (kind, is_kept), "{entry:?}");
                files.unlink(path);
                assert_eq!(paths(&files), ["", "/target"], "{entry:?}");
            }
        }
    }
    server.assert_sound();
}

#[test]
fn a_directory_with_entries_is_not_replaced_and_no_draft_stays() {
    let server = Server::new();
    let files = server.files(MAIN);
    files.put("target", b"target");
    files.mkdir("dir");
    files.put("dir/file", b"old");
    files.put(".glamour-load.dir", b"left by a crash");
    for (entry, data, _) in MEMBERS.into_iter().filter(|it| it.2 != Kind::Directory) {
        assert!(load_one(&files, "dir", entry, data).is_err(), "{entry:?}");
        assert_eq!(paths(&files), ["", "/dir", "/dir/file", "/target"], "{entry:?}");
    }
}
