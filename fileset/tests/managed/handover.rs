//! Passing a fileset between servers that share a pool.

use std::time::Duration;

use fileset::managed::{Cause, Config, Offer, PlacementRule, Storage, StorageError};
use fileset::{Error, FilesetId, Stability};

use crate::fixture::{FILE, MAIN, MIB, Server, bytes, config, copy_pools, find};

const SNAPSHOT: FilesetId = FilesetId(2);
const OTHER: FilesetId = FilesetId(3);

fn offer(server: &Server) -> Offer {
    server.offer(MAIN).unwrap().unwrap()
}

fn is_refused(result: Result<(), StorageError>) -> bool {
    matches!(result, Err(StorageError { cause: Cause::Refused(_), .. }))
}

#[test]
fn a_fileset_changes_hands_with_its_snapshots_and_unstable_writes() {
    let mut source = Server::new();
    std::os::unix::fs::symlink("main", source.dir.join("alias")).unwrap();
    let pools = [("shared".into(), source.dir.join("alias"))];
    let target = Storage::open(Config { owner: 1, ..config() }, pools).unwrap();
    let files = source.files(MAIN);
    let file = files.put("file", &bytes(1, MIB));
    source.snapshot(MAIN, SNAPSHOT).unwrap();
    let offer = offer(&source);
    assert_eq!(target.sees(&offer).as_deref(), Some("shared"));
    assert!(is_refused(target.claim("shared", &offer)));
    files.write(file, 0, &bytes(2, MIB), Stability::Unstable).unwrap();

    source.relinquish(&offer).unwrap();
    assert!(files.attrs(file) == Err(Error::Busy) && source.store(MAIN).is_none());
    assert!(find(&source.dir, "log.0").is_empty());
    for _ in 0..2 {
        source.restart();
        assert_eq!(source.ids(), []);
        source.relinquish(&offer).unwrap();
        target.claim("shared", &offer).unwrap();
    }
    assert!(is_refused(source.claim("main", &offer)));
    for (id, seed) in [(MAIN, 2), (SNAPSHOT, 1)] {
        let read = target.store(id).unwrap().read(file, 0, u32::MAX).unwrap();
        assert!(read.data == bytes(seed, MIB));
    }
}

#[test]
fn the_source_can_take_it_back_and_the_destination_then_cannot_have_it() {
    let source = Server::new();
    let (target, offer, old) = (source.neighbour(1), offer(&source), source.files(MAIN));
    source.claim("main", &offer).unwrap();
    old.put("file", b"kept");
    source.relinquish(&offer).unwrap();
    source.claim("main", &offer).unwrap();
    assert!(is_refused(target.claim("main", &offer)));
    assert_eq!(source.files(MAIN).get("file"), b"kept");
    assert_eq!(old.find("file"), Err(Error::Busy));
}

#[test]
fn no_answered_write_is_lost_to_a_hand_over() {
    let source = Server::new();
    let (target, offer, files) = (source.neighbour(1), offer(&source), source.files(MAIN));
    let file = files.make("file", FILE).unwrap();
    let append = |at: &u64| files.write(file, *at, b"x", Stability::Unstable);
    let written = std::thread::scope(|scope| {
        let writer = scope.spawn(|| (0..).find(|at| append(at).is_err()).unwrap());
        while files.attrs(file).unwrap().size_bytes < 100 {}
        source.relinquish(&offer).unwrap();
        writer.join().unwrap()
    });
    target.claim("main", &offer).unwrap();
    assert_eq!(target.files(MAIN).attrs(file).unwrap().size_bytes, written);
}

#[test]
fn a_cloned_disk_is_not_taken_for_a_shared_one() {
    let source = Server::new();
    offer(&source);
    let copy = copy_pools(&source.dir);
    let clone = Server::at(copy.path(), Config { owner: 1, ..config() });
    let offer = offer(&source);
    assert_eq!(clone.sees(&offer), None);
    source.relinquish(&offer).unwrap();
    assert!(is_refused(clone.claim("main", &offer)));
}

#[test]
fn an_old_offer_moves_nothing() {
    let first = Server::new();
    let (second, old) = (first.neighbour(1), offer(&first));
    first.relinquish(&old).unwrap();
    second.claim("main", &old).unwrap();
    let new = offer(&second);
    assert!(is_refused(second.relinquish(&old)));
    second.relinquish(&new).unwrap();
    assert!(is_refused(first.claim("main", &old)) && is_refused(second.claim("main", &old)));
    first.claim("main", &new).unwrap();
}

#[test]
fn a_server_without_the_pool_does_not_say_that_it_has_relinquished() {
    let offer = offer(&Server::new());
    assert!(is_refused(Storage::open(config(), []).unwrap().relinquish(&offer)));
}

#[test]
fn a_fileset_that_is_kept_with_another_stays() {
    let server = Server::new();
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    assert!(is_refused(server.offer(SNAPSHOT).map(drop)));
    let offer = offer(&server);
    server.fork(SNAPSHOT, OTHER).unwrap();
    assert_eq!([MAIN, OTHER].map(|id| server.offer(id)), [Ok(None), Ok(None)]);
    assert!(is_refused(server.relinquish(&offer)));
    server.files(MAIN).put("file", b"still served");
    server.destroy(OTHER).unwrap();
    server.relinquish(&offer).unwrap();
}

#[test]
fn a_fileset_that_uses_a_second_pool_is_not_offered() {
    let server = Server::new();
    let rule = PlacementRule::Named { pattern: "*.iso".into(), pool: "bulk".into() };
    server.set_placement(MAIN, &[rule]).unwrap();
    assert_eq!(server.offer(MAIN), Ok(None));
    server.files(MAIN).put("a.iso", &bytes(1, MIB));
    server.set_placement(MAIN, &[]).unwrap();
    assert_eq!(server.offer(MAIN), Ok(None));
    server.shutdown().unwrap();
    let without_bulk = Storage::open(config(), [("main".into(), server.dir.join("main"))]).unwrap();
    assert_eq!(without_bulk.offer(MAIN), Ok(None));
    drop(without_bulk);
    let server = Server::at(&server.dir, config());
    server.files(MAIN).unlink("a.iso");
    assert!(server.offer(MAIN).unwrap().is_some());
}

#[test]
fn a_destination_with_its_own_copy_refuses_and_leaves_the_fileset_to_the_source() {
    let source = Server::new();
    let (target, offer) = (source.neighbour(1), offer(&source));
    target.make(MAIN);
    source.relinquish(&offer).unwrap();
    assert!(is_refused(target.claim("main", &offer)));
    source.claim("main", &offer).unwrap();
}

#[test]
fn nameless_files_wait_for_their_holders_from_the_claim_on() {
    let reclaim_time = Duration::from_secs(2);
    let source = Server::with(Config { reclaim_time, ..config() });
    let (target, files) = (source.neighbour(1), source.files(MAIN));
    let [kept, dropped] = ["a", "b"].map(|path| files.put(path, b"open"));
    for (file, path) in [(kept, "a"), (dropped, "b")] {
        files.retain(file);
        files.unlink(path);
    }
    let offer = offer(&source);
    source.relinquish(&offer).unwrap();
    std::thread::sleep(reclaim_time);
    target.claim("main", &offer).unwrap();
    target.tidy().unwrap();
    assert!(target.holds(MAIN, kept) && target.holds(MAIN, dropped));
    target.files(MAIN).retain(kept);
    std::thread::sleep(reclaim_time);
    target.tidy().unwrap();
    assert!(target.holds(MAIN, kept) && !target.holds(MAIN, dropped));
}
