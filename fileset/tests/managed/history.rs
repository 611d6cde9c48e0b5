//! Snapshots, forks and restores.

use fileset::managed::Cause;
use fileset::{Error, FilesetId, Stability};

use crate::fixture::{FILE, MAIN, MIB, Server, bytes};

const SNAPSHOT: FilesetId = FilesetId(2);
const FORK: FilesetId = FilesetId(3);

#[test]
fn a_snapshot_is_read_only_and_has_a_space_of_its_own() {
    let server = Server::new();
    let files = server.files(MAIN);
    let (file, orphan) = (files.put("file", b"old"), files.put("orphan", b"open"));
    files.retain(orphan);
    files.unlink("orphan");
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    files.put("file", b"new");
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    server.fork(SNAPSHOT, FORK).unwrap();
    server.tidy().unwrap();

    let (frozen, fork) = (server.files(SNAPSHOT), server.files(FORK));
    assert_eq!([frozen.get("file"), fork.get("file")], [b"old"; 2]);
    assert!(!frozen.abilities().writable);
    assert_eq!(frozen.write(file, 0, b"x", Stability::File), Err(Error::ReadOnly));
    assert!(
        frozen.space() != files.space() && ![frozen.space(), files.space()].contains(&fork.space())
    );
    assert_eq!([frozen.attrs(orphan), fork.attrs(orphan)], [Err(Error::Stale), Err(Error::Stale)]);
    assert_eq!(files.contents(orphan).unwrap(), b"open");
}

#[test]
fn snapshots_go_in_any_order_and_their_space_comes_back() {
    let server = Server::new();
    let files = server.files(MAIN);
    for number in 10..15 {
        files.put("file", &bytes(number, MIB));
        server.snapshot(MAIN, FilesetId(number.into())).unwrap();
    }
    files.unlink("file");
    let mut left = vec![10, 11, 12, 13, 14];
    for number in [12, 10, 14, 11, 13] {
        let ids = Vec::from_iter(left.iter().map(|&it| FilesetId(u64::from(it))));
        assert_eq!(server.describe(MAIN).unwrap().snapshots, ids);
        assert_eq!(server.block_bytes("main") / MIB, left.len());
        assert!(
            left.iter().zip(ids).all(|(it, id)| server.files(id).get("file") == bytes(*it, MIB))
        );
        server.destroy_snapshot(FilesetId(number.into())).unwrap();
        left.retain(|it| *it != number);
    }
    assert_eq!(server.block_bytes("main"), 0);
}

#[test]
fn a_fork_shares_its_origins_blocks_and_outlives_it() {
    let server = Server::new();
    let files = server.files(MAIN);
    files.put("shared", &bytes(1, 4 * MIB));
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    server.fork(SNAPSHOT, FORK).unwrap();
    let (fork, before) = (server.files(FORK), server.block_bytes("main"));
    fork.write(fork.at("shared"), 5, b"x", Stability::File).unwrap();
    assert!(server.block_bytes("main") <= before + 8192);

    files.put("own", &bytes(2, MIB));
    server.destroy(MAIN).unwrap();
    assert_eq!(files.make("late", FILE), Err(Error::Stale));
    assert_eq!((server.ids(), server.block_bytes("main") / MIB), (vec![FORK], 4));
    assert!(fork.get("shared")[6..] == bytes(1, 4 * MIB)[6..]);
    server.make(MAIN);
    assert_eq!(server.files(MAIN).find("shared"), Err(Error::NotFound));
}

#[test]
fn a_restore_happens_once_keeps_the_snapshots_and_takes_no_change_value_back() {
    let server = Server::new();
    let before = server.files(MAIN);
    let file = before.put("file", b"first");
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    before.put("file", b"later");
    server.snapshot(MAIN, FORK).unwrap();
    let change = before.attrs(file).unwrap().change;

    server.restore(MAIN, SNAPSHOT, 77).unwrap();
    let files = server.files(MAIN);
    assert_eq!([files.get("file"), server.files(FORK).get("file")], [b"first", b"later"]);
    assert!(files.attrs(file).unwrap().change > change);
    assert_eq!(before.attrs(file), Err(Error::Stale));
    files.put("file", b"third");
    server.restore(MAIN, SNAPSHOT, 77).unwrap();
    assert_eq!(files.get("file"), b"third");
}

#[test]
fn a_step_on_the_wrong_thing_is_refused_in_one_line() {
    let server = Server::new();
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    let said = server.destroy_snapshot(MAIN).unwrap_err().to_string();
    assert_eq!(said, format!("cannot destroy snapshot {MAIN}: {MAIN} is not a snapshot"));
    assert_eq!(server.snapshot(FORK, FilesetId(9)).unwrap_err().cause, Cause::Missing(FORK));
    for result in [
        server.destroy(SNAPSHOT),
        server.snapshot(SNAPSHOT, FORK),
        server.snapshot(MAIN, MAIN),
        server.fork(MAIN, FORK),
        server.restore(MAIN, MAIN, 1),
    ] {
        assert!(matches!(result.unwrap_err().cause, Cause::Refused(_)));
    }
    assert_eq!(server.ids(), [MAIN, SNAPSHOT]);
}
