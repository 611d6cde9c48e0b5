//! Bytes that change on disk.

use std::collections::BTreeSet;
use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fileset::{Error, Stability};
use tracing::Level;

use crate::events;
use crate::fixture::{MAIN, MIB, Server, bytes, find};

pub(crate) fn only(dir: &Path, ending: &str) -> PathBuf {
    <[_; 1]>::try_from(find(dir, ending)).unwrap()[0].clone()
}

pub(crate) fn overwrite(path: &Path, offset: usize, data: &[u8]) {
    OpenOptions::new().write(true).open(path).unwrap().write_all_at(data, offset as u64).unwrap();
}

pub(crate) fn positions(path: &Path, needle: &[u8]) -> Vec<usize> {
    let contents = fs::read(path).unwrap();
    contents.windows(needle.len()).enumerate().filter(|it| it.1 == needle).map(|it| it.0).collect()
}

fn damaged_paths(server: &Server) -> Vec<String> {
    let paths = server.check(MAIN).unwrap().into_iter().flat_map(|problem| problem.paths);
    BTreeSet::from_iter(paths).into_iter().collect()
}

#[test]
fn a_damaged_block_is_an_error_and_a_log_line_and_check_names_the_file() {
    let server = Server::new();
    let files = server.files(MAIN);
    files.mkdir("dir");
    let file = files.put("dir/hurt", &bytes(1, 100_000));
    files.put("whole", &bytes(2, 100_000));
    server.tidy().unwrap();
    overwrite(&only(&server.dir, ".v1"), 9000, &[0]);

    let read = || assert!(matches!(files.read(file, 8000, 500), Err(Error::Io(_))));
    let lines =
        events::during(read, |event, line| (*event.level() == Level::ERROR).then_some(line));
    assert!(matches!(&lines[..], [line] if line.contains("block at offset 8192")), "{lines:?}");
    assert_eq!(files.read(file, 0, 8192).unwrap().data, bytes(1, 8192));
    assert!(matches!(files.write(file, 8200, b"part", Stability::File), Err(Error::Io(_))));
    assert_eq!(damaged_paths(&server), ["/dir/hurt"]);
    files.write(file, 8192, &[1; 4096], Stability::File).unwrap();
    server.assert_sound();
}

#[test]
fn a_lost_segment_is_an_error_and_its_files_can_be_deleted() {
    let server = Server::new();
    let files = server.files(MAIN);
    let file = files.put("file", &bytes(1, MIB));
    server.tidy().unwrap();
    fs::remove_file(only(&server.dir, ".v1")).unwrap();
    assert!(matches!(files.contents(file), Err(Error::Io(_))));
    assert_eq!(damaged_paths(&server), ["/file"]);
    files.unlink("file");
    server.assert_sound();
}

#[test]
fn a_damaged_small_file_is_an_error() {
    let server = Server::new();
    let file = server.files(MAIN).put("small", b"precious words");
    server.tidy().unwrap();
    let database = only(&server.dir, "meta.db");
    positions(&database, b"precious").into_iter().for_each(|at| overwrite(&database, at, b"P"));
    assert!(matches!(server.files(MAIN).contents(file), Err(Error::Io(_))));
    assert_eq!(damaged_paths(&server), ["/small"]);
}

#[test]
fn a_damaged_key_never_passes_for_a_hole() {
    let server = Server::new();
    let (files, data) = (server.files(MAIN), bytes(1, 3 * MIB));
    let file = files.put("file", &data);
    server.tidy().unwrap();
    let database = only(&server.dir, "meta.db");
    let (key, sound) = (
        [&file.id.0.to_be_bytes()[..], &[3], &1_u64.to_be_bytes()].concat(),
        fs::read(&database).unwrap(),
    );
    let mut errors = 0;
    for at in positions(&database, &key).into_iter().flat_map(|start| start..start + key.len()) {
        overwrite(&database, at, &[sound[at] ^ 2]);
        match files.contents(file) {
            Ok(read) => assert!(read == data),
            Err(error) => errors += usize::from(matches!(error, Error::Io(_))),
        }
        server.tidy().unwrap();
        fs::write(&database, &sound).unwrap();
    }
    assert!(errors >= key.len());
}

#[test]
fn check_finds_leaked_space() {
    let server = Server::new();
    server.files(MAIN).put("file", &bytes(1, MIB));
    server.tidy().unwrap();
    overwrite(&only(&server.dir, ".v1"), 8 * MIB, &[1; 65_536]);
    let problems = server.check(MAIN).unwrap();
    assert!(matches!(&problems[..], [it] if it.message.starts_with("65536 bytes have leaked")));
}

#[test]
fn a_damaged_log_is_not_taken_for_a_short_one() {
    let mut server = Server::new();
    let files = server.files(MAIN);
    files.put("first", b"in the database");
    server.tidy().unwrap();
    files.put("second", b"precious words");
    files.put("third", b"later");
    server.kill_and(|dir| {
        let log = only(dir, "log.0");
        overwrite(&log, positions(&log, b"precious")[0], b"P");
    });
    let files = server.files(MAIN);
    assert!(matches!(files.find("first"), Err(Error::Io(why)) if why.contains("emptying log.0")));
    fs::write(only(&server.dir, "log.0"), "").unwrap();
    assert_eq!(files.get("first"), b"in the database");
    server.assert_sound();
}

#[test]
fn damage_to_the_last_synced_record_is_not_taken_for_a_torn_write() {
    let mut server = Server::new();
    server.files(MAIN).put("file", b"precious words");
    server.kill_and(|dir| {
        let mut logs = ["log.0", "log.1"].map(|name| only(dir, name)).into_iter();
        let log = logs.find(|log| !positions(log, b"precious").is_empty()).unwrap();
        overwrite(&log, positions(&log, b"precious")[0], b"P");
    });
    let found = server.files(MAIN).find("file");
    assert!(matches!(found, Err(Error::Io(why)) if why.contains("lacks updates that were synced")));
    assert!(server.is_damaged(MAIN));
}

#[test]
fn a_lost_database_costs_no_blocks() {
    let mut server = Server::new();
    server.files(MAIN).put("file", &bytes(1, MIB));
    server.tidy().unwrap();
    let (database, aside) = (only(&server.dir, "meta.db"), server.dir.join("aside"));
    fs::rename(&database, &aside).unwrap();
    fs::write(only(&server.dir, "roster"), "torn").unwrap();
    server.restart();
    assert!(server.store(MAIN).is_none());
    fs::rename(aside, database).unwrap();
    server.restart();
    assert!(server.files(MAIN).get("file") == bytes(1, MIB));
}
