//! A fileset whose updates are logged together with a replication protocol's records.

use bytes::Bytes;
use fileset::managed::{Author, Config, NewUpdate, ReplicationRecord, Shared};
use fileset::{FilesetId, ObjectRef, Stability, Store};

use crate::damage::{only, overwrite, positions};
use crate::fixture::{FILE, MAIN, MIB, Server, bytes, config, find};

/// Also gives an empty file.
fn replicate(server: &Server) -> (Shared, ObjectRef) {
    let (file, shared) = (server.files(MAIN).make("f", FILE).unwrap(), server.share(MAIN).unwrap());
    shared.replace_records(Some(vec!["start".into()])).unwrap();
    (shared, file)
}

fn write(shared: &Shared, (file, offset): (ObjectRef, usize), data: &[u8], record: &'static str) {
    let record = |_: NewUpdate| vec![record.into()];
    let author = Author::alone(&record);
    shared.store(Some(&author)).write(file, offset as u64, data, Stability::Unstable).unwrap();
}

fn records(server: &Server) -> Vec<Bytes> {
    let saved = server.share(MAIN).unwrap().records().unwrap();
    saved.records.into_iter().map(|record| record.bytes).collect()
}

#[test]
fn the_files_and_the_records_end_at_the_same_update_after_a_crash() {
    let mut server = Server::new();
    let (shared, file) = replicate(&server);
    write(&shared, (file, 0), &bytes(1, MIB), "large");
    shared.log(|| vec!["claim".into()]).unwrap();
    write(&shared, (file, MIB), b"end", "small");
    shared.sync().unwrap();
    write(&shared, (file, 0), b"lost", "unsynced");
    let log_bytes = |dir| {
        only(dir, "log.0").metadata().unwrap().len() + only(dir, "log.1").metadata().unwrap().len()
    };
    assert!(log_bytes(&server.dir) < MIB as u64, "the large write has gone into the log");
    server.kill();
    assert_eq!(records(&server), ["start", "large", "claim", "small"]);
    assert!(server.files(MAIN).get("f") == [&bytes(1, MIB)[..], b"end"].concat());
    server.assert_sound();
}

#[test]
fn a_torn_write_ends_its_own_fileset_and_no_other_of_the_family() {
    const FORK: FilesetId = FilesetId(3);
    let mut server = Server::new();
    server.snapshot(MAIN, FilesetId(2)).and_then(|()| server.fork(FilesetId(2), FORK)).unwrap();
    let (shared, file) = replicate(&server);
    write(&shared, (file, 0), b"kept", "first");
    write(
        &shared,
        (file, 0),
        &[&bytes(1, 50_000)[..], b"needle", &bytes(2, 50_000)].concat(),
        "torn",
    );
    write(&shared, (file, 0), b"late", "later");
    // This syncs the log, and not the blocks of the large write.
    server.files(FORK).mkdir("made");
    server.kill_and(|dir| {
        let segment = only(dir, ".v1");
        overwrite(&segment, positions(&segment, b"needle")[0], &[0; 6]);
    });
    assert_eq!(records(&server), ["start", "first"]);
    assert_eq!(server.files(MAIN).get("f"), b"kept");
    assert!(server.files(FORK).find("made").is_ok());
    server.assert_sound();
}

#[test]
fn a_record_keeps_its_data_after_the_file_is_overwritten_until_it_is_dropped() {
    fn keep_last_two(mut records: Vec<ReplicationRecord>) -> Vec<ReplicationRecord> {
        records.split_off(records.len().saturating_sub(2))
    }
    let mut server = Server::with(Config { compact_records: keep_last_two, ..config() });
    let (shared, file) = replicate(&server);
    write(&shared, (file, 0), &bytes(1, MIB), "old");
    write(&shared, (file, 0), &bytes(2, MIB), "new");
    assert_eq!(server.block_bytes("main") / MIB, 2);
    server.kill();
    server.assert_sound();
    let shared = server.share(MAIN).unwrap();
    let old = &shared.records().unwrap().records[0];
    assert!(shared.data_of(old).unwrap() == Some(vec![bytes(1, MIB).into()]));
    shared.log(|| vec!["drops the old one".into()]).unwrap();
    assert_eq!(server.block_bytes("main") / MIB, 1);
    server.assert_sound();
    server.assert_empties();
}

#[test]
fn a_damaged_log_leaves_a_consistent_state_that_is_marked_until_it_is_replaced() {
    let mut server = Server::new();
    let (shared, file) = replicate(&server);
    for text in ["first", "needle", "third"] {
        write(&shared, (file, 0), text.as_bytes(), text);
        shared.sync().unwrap();
    }
    server.kill_and(|dir| {
        for log in [find(dir, "log.0"), find(dir, "log.1")].concat() {
            positions(&log, b"needle").into_iter().for_each(|at| overwrite(&log, at, b"#"));
        }
    });
    assert_eq!(records(&server), ["start", "first"]);
    assert_eq!(server.files(MAIN).get("f"), b"first");
    server.restart();
    let shared = server.share(MAIN).unwrap();
    assert!(shared.records().unwrap().is_cut_short);
    shared.replace_records(None).unwrap();
    assert!(!shared.records().unwrap().is_cut_short && !server.is_replicated(MAIN));
}
