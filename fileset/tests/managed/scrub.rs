//! Verifying a fileset with its snapshots, in the background and by `check`.

use std::cell::Cell;
use std::ops::ControlFlow::{Break, Continue};

use fileset::managed::{DamagedPlace, Scrubbed};
use fileset::{FilesetId, Stability};

use crate::damage::{only, overwrite};
use crate::fixture::{MAIN, MIB, Server, bytes, find};

fn scrub(server: &Server) -> Scrubbed {
    server.scrub(MAIN, &|_| Continue(())).unwrap()
}

/// Takes snapshots that each differ from the last in one block of the file.
fn with_history(snapshots: u64) -> (Server, Vec<FilesetId>) {
    let server = Server::new();
    let files = server.files(MAIN);
    let file = files.put("file", &bytes(1, 4 * MIB));
    (0..300).for_each(|number| _ = files.put(&number.to_string(), &bytes(2, 2000)));
    let snapshots = Vec::from_iter((2..2 + snapshots).map(FilesetId));
    for id in &snapshots {
        server.snapshot(MAIN, *id).unwrap();
        files.write(file, id.0 * 4096, &[7; 4096], Stability::Unstable).unwrap();
    }
    server.tidy().unwrap();
    (server, snapshots)
}

/// How many bytes this thread has asked the kernel to read.
fn bytes_read() -> u64 {
    let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
    counts.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
}

#[test]
fn scrub_and_check_read_what_is_stored_however_many_snapshots_share_it() {
    let costs = [1, 40].map(|count| {
        let (server, snapshots) = with_history(count);
        let scrubbed = scrub(&server);
        assert!(scrubbed.is_complete && scrubbed.damaged.is_empty());
        let database_bytes = only(&server.dir, "meta.db").metadata().unwrap().len();
        assert_eq!(scrubbed.verified_bytes, (4 << 20) + count * 4096 + database_bytes);
        let before = bytes_read();
        let problems = server.check_together(MAIN, &snapshots).unwrap();
        assert!(problems.len() as u64 == count + 1 && problems.values().all(Vec::is_empty));
        bytes_read() - before
    });
    assert!(costs[1] < 2 * costs[0], "{costs:?}");
}

#[test]
fn a_damaged_block_is_named_once_for_mending_and_in_each_snapshot_by_check() {
    let (server, snapshots) = with_history(3);
    let file = server.files(MAIN).at("file");
    let segment =
        find(&server.dir, ".v1").into_iter().max_by_key(|it| it.metadata().unwrap().len());
    // Only the first two snapshots have the fourth block, and all have the last.
    [3 * 4096, 4 * MIB - 1].iter().for_each(|at| overwrite(segment.as_ref().unwrap(), *at, &[0]));
    let problems = server.check_together(MAIN, &snapshots).unwrap();
    assert!(problems.values().all(|it| matches!(&it[..], [one] if one.paths == ["/file"])));

    let Scrubbed { damaged, is_metadata_damaged, .. } = scrub(&server);
    let [first, last] = damaged[..] else { panic!("{damaged:?}") };
    assert!(snapshots[..2].contains(&first.member) && first.offset == 0 && !is_metadata_damaged);
    assert_eq!(last, DamagedPlace { member: MAIN, file, offset: 3 << 20 });
    for DamagedPlace { member, file, offset } in damaged {
        let patch = &bytes(1, 4 * MIB)[offset as usize..][..MIB];
        assert_eq!(server.mend(member, (file, offset), patch), Ok(1));
    }
    server.assert_sound();
}

#[test]
fn a_scrub_holds_nothing_while_it_waits_and_takes_no_freed_block_for_damage() {
    let (server, snapshots) = with_history(2);
    let (files, round) = (server.files(MAIN), Cell::new(0));
    let pace = |_| {
        round.set(round.get() + 1);
        if round.get() > 1 {
            snapshots.iter().for_each(|id| server.destroy_snapshot(*id).unwrap());
            files.put("file", &bytes(round.get(), 4 * MIB));
        }
        server.tidy().unwrap();
        assert!(find(&server.dir, "log.0").is_empty(), "the family is still open");
        Continue(())
    };
    let scrubbed = server.scrub(MAIN, &pace).unwrap();
    assert!(scrubbed.is_complete && scrubbed.damaged.is_empty() && !scrubbed.is_metadata_damaged);
    assert!(round.get() > 4);
}

#[test]
fn a_scrub_and_a_fingerprint_can_be_stopped() {
    let (server, snapshots) = with_history(1);
    let stopped = server.scrub(MAIN, &|_| Break(())).unwrap();
    assert!(!stopped.is_complete && stopped.verified_bytes <= MIB as u64);
    assert_eq!(server.fingerprint_paced(snapshots[0], &|_| Break(())), Ok(None));
    let paced = server.fingerprint_paced(snapshots[0], &|_| Continue(())).unwrap().unwrap();
    assert_eq!(Ok(paced.whole()), server.fingerprint(snapshots[0], None));
}

#[test]
fn check_finds_a_record_that_only_an_old_snapshot_has_lost() {
    let (server, snapshots) = with_history(3);
    let database = rusqlite::Connection::open(only(&server.dir, "meta.db")).unwrap();
    // The oldest version of the file's first chunk. Without checksums, only an audit can tell.
    let sql = "DELETE FROM rows WHERE rowid = (SELECT rowid FROM rows
               WHERE key = x'0000000000000002030000000000000000' ORDER BY epoch LIMIT 1)";
    assert_eq!(database.execute(sql, []), Ok(1));
    drop(database);
    std::fs::remove_file(only(&server.dir, "meta.sums")).unwrap();
    let problems = server.check_together(MAIN, &snapshots).unwrap();
    let names_file = |id| problems[id].iter().any(|problem| problem.paths == ["/file"]);
    assert_eq!(Vec::from_iter(snapshots.iter().map(names_file)), [true, false, false]);
    assert!(server.is_damaged(MAIN));
}
