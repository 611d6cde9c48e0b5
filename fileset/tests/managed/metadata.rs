//! Pages of the database that change, go stale or land in the wrong place.

use std::fs;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use fileset::managed::{Cause, Step};
use fileset::{Error, FilesetId, ObjectId, ObjectRef};

use crate::damage::{only, overwrite, positions};
use crate::disk::{Image, alone};
use crate::fixture::{FILE, MAIN, MIB, Server, bytes, config, find};

const SNAPSHOT: FilesetId = FilesetId(2);
const PAGE: usize = 4096;

/// Leaves the files of a closed family as format 1 had them.
pub(crate) fn downgrade(dir: &Path) {
    const USER_VERSION: usize = 60;
    ["meta.sums", "meta.db-wal"].iter().for_each(|it| fs::remove_file(only(dir, it)).unwrap());
    overwrite(&only(dir, "meta.db"), USER_VERSION, &1_u32.to_be_bytes());
}

/// Has the index of keys forget its last row, by lowering the count of cells in its only page.
fn lose_last_row(dir: &Path) {
    const CELL_COUNT: usize = 3 * PAGE + 4;
    let database = only(dir, "meta.db");
    overwrite(&database, CELL_COUNT, &[fs::read(&database).unwrap()[CELL_COUNT] - 1]);
}

fn write_files(server: &Server, seed: u8) -> Vec<(ObjectRef, Vec<u8>)> {
    let lengths = (0..12).map(|number| 400 * number + 100).chain([2 * MIB + 5]);
    let write = |(number, length): (usize, usize)| {
        let data = bytes(seed + number as u8, length);
        (server.files(MAIN).put(&number.to_string(), &data), data)
    };
    let written = lengths.enumerate().map(write).collect();
    server.tidy().unwrap();
    written
}

#[test]
fn a_changed_stale_or_misplaced_page_is_found_and_never_gives_other_bytes() {
    let mut server = Server::new();
    write_files(&server, 1);
    let database = only(&server.dir, "meta.db");
    let old = fs::read(&database).unwrap();
    let written = write_files(&server, 50);
    let (sound, mut errors) = (fs::read(&database).unwrap(), 0);
    let page = |of: &[u8], number: usize| of.chunks(PAGE).nth(number).map(<[u8]>::to_vec);
    for (number, right) in sound.chunks(PAGE).enumerate() {
        let mut flipped = right.to_vec();
        flipped[4] ^= 1;
        let wrong =
            [Some(flipped), page(&old, number), page(&sound, number + 1), Some(vec![0; PAGE])];
        for wrong in wrong.into_iter().flatten().filter(|wrong| wrong != right) {
            overwrite(&database, number * PAGE, &wrong);
            server.restart();
            for (file, data) in &written {
                match server.files(MAIN).contents(*file) {
                    Ok(read) => assert!(read == *data, "page {number}"),
                    Err(error) => {
                        assert!(matches!(error, Error::Io(_)), "page {number}: {error}");
                        assert!(server.is_damaged(MAIN), "page {number}: {error}");
                        errors += 1;
                    }
                }
            }
            let scrubbed = server.scrub(MAIN, &|_| ControlFlow::Continue(())).unwrap();
            assert!(scrubbed.is_metadata_damaged, "page {number}");
            assert_ne!(server.check(MAIN), Ok(Vec::new()), "page {number}");
            assert!(server.is_damaged(MAIN) && server.fingerprint(MAIN, None).is_err());
            server.shutdown().unwrap();
            fs::write(&database, &sound).unwrap();
        }
    }
    assert!(errors > 0);
    server.restart();
    server.assert_sound();
}

#[test]
fn a_page_that_changes_in_the_write_ahead_log_is_an_error() {
    let server = Server::new();
    let file = server.files(MAIN).put("file", b"precious words");
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    let log = only(&server.dir, "meta.db-wal");
    // The byte is in no row, so only a checksum of the page can tell.
    let frame = (positions(&log, b"precious").pop().unwrap() - 32) / (PAGE + 24);
    overwrite(&log, 32 + frame * (PAGE + 24) + 24 + PAGE / 2, &[0xff]);
    assert_ne!(server.check(SNAPSHOT).unwrap(), []);
    assert!(matches!(server.files(SNAPSHOT).contents(file), Err(Error::Io(_))));
}

#[test]
fn a_snapshot_that_is_lost_with_the_write_ahead_log_shows_as_damage() {
    let mut server = Server::new();
    server.tidy().unwrap();
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    server.kill_and(|dir| overwrite(&only(dir, "meta.db-wal"), 100, b"damage"));
    let snapshot = server.files(SNAPSHOT);
    assert!(matches!(snapshot.attrs(snapshot.root()), Err(Error::Io(_))));
    server.files(MAIN).usage().unwrap();
    assert!(server.is_damaged(MAIN));
}

#[test]
fn a_damaged_family_serves_what_is_readable_and_is_not_intact() {
    let server = Server::new();
    server.files(MAIN).put("lost", &[b"precious words", &[7; 3000][..]].concat());
    let kept = write_files(&server, 1).pop().unwrap();
    let database = only(&server.dir, "meta.db");
    overwrite(&database, positions(&database, b"precious").pop().unwrap(), b"P");
    let shared = server.share(MAIN, Arc::new(|| Ok(()))).unwrap();
    assert!(shared.check_intact().is_ok() && !server.is_damaged(MAIN));
    assert_ne!(server.check(MAIN).unwrap(), []);
    assert!(shared.check_intact().is_err() && server.is_damaged(MAIN));
    assert!(server.files(MAIN).contents(kept.0).unwrap() == kept.1);
}

#[test]
fn a_database_of_format_1_gets_checksums() {
    let server = Server::new();
    let file = server.files(MAIN).put("file", &bytes(1, 3 * MIB));
    server.tidy().unwrap();
    downgrade(&server.dir);
    server.assert_sound();
    server.tidy().unwrap();
    lose_last_row(&server.dir);
    let read = server.files(MAIN).contents(file);
    assert!(matches!(read, Err(Error::Io(why)) if why.contains("does not match its checksum")));
}

#[test]
fn a_row_that_was_lost_before_the_conversion_does_not_pass_for_a_hole() {
    let server = Server::new();
    let files = server.files(MAIN);
    let (kept, hurt) = (files.put("kept", b"kept"), files.put("hurt", &bytes(1, 3 * MIB)));
    server.tidy().unwrap();
    downgrade(&server.dir);
    lose_last_row(&server.dir);
    assert!(matches!(files.contents(hurt), Err(Error::Io(why)) if why.contains("lost records")));
    assert_eq!(files.contents(kept).unwrap(), b"kept");
    assert!(server.is_damaged(MAIN) && find(&server.dir, "meta.sums").is_empty());
}

#[test]
fn a_fileset_that_cannot_be_opened_is_set_aside_once() {
    let mut server = Server::new();
    for seed in 1..3 {
        server.files(MAIN).put("file", &bytes(seed, MIB));
        server.snapshot(MAIN, SNAPSHOT).unwrap();
        server.tidy().unwrap();
        find(&server.dir, "meta.db").iter().for_each(|path| overwrite(path, 0, &[0xff; 100]));
        server.restart();
        assert!(server.files(MAIN).find("file").is_err() && server.is_damaged(SNAPSHOT));

        let aside = server.set_aside(MAIN).unwrap().unwrap();
        assert_eq!(server.set_aside(MAIN), Ok(None));
        assert_eq!(find(&server.dir, "meta.db"), [aside.canonicalize().unwrap().join("meta.db")]);
        assert!(fs::read(only(&server.dir, ".v1")).unwrap() == bytes(seed, MIB));
        server.restart();
        assert_eq!(server.ids(), []);
        server.make(MAIN);
    }
    server.discard_set_aside(MAIN).unwrap();
    server.assert_empties();
}

#[test]
fn a_fileset_with_a_fork_is_not_set_aside() {
    let server = Server::new();
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    server.fork(SNAPSHOT, FilesetId(3)).unwrap();
    let cause = server.set_aside(MAIN).unwrap_err().cause;
    assert!(matches!(cause, Cause::Refused(why) if why.contains("shares its files")));
    server.files(MAIN).make("file", FILE).unwrap();
}

#[test]
#[ignore = "needs root"]
fn what_was_set_aside_makes_way_only_when_its_replacement_needs_the_room() {
    alone(|| {
        let disk = Image::new(48).mount();
        let server = Server::at(&disk.path, config());
        server.make(MAIN);
        let (files, data) = (server.files(MAIN), bytes::Bytes::from(bytes(1, MIB)));
        let object = files.put("file", &data.repeat(24));
        let record = server.image(MAIN).unwrap().record(object.id).unwrap().unwrap();
        let aside = server.set_aside(MAIN).unwrap().unwrap();
        server.begin_import(MAIN, "main", (files.space(), files.root()), ObjectId(100)).unwrap();
        let assembly = server.assemble(MAIN).unwrap();
        assembly.apply(&[Step::Open(record)]).unwrap();
        for mib in 0..24 {
            assembly
                .apply(&[Step::Data { object, offset: mib << 20, data: data.clone() }])
                .unwrap();
            assert!(mib > 3 || aside.exists());
        }
        assert!(!aside.exists());
    });
}
