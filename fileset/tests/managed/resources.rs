//! What filesets cost while they are idle, and who may have them open.

use std::time::{Duration, Instant};

use fileset::managed::Config;
use fileset::{Error, FilesetId, Stability};

use crate::disk::alone;
use crate::fixture::{FILE, MAIN, MIB, Server, bytes, config, copy_pools, find};

fn count(what: &str) -> usize {
    std::fs::read_dir(format!("/proc/self/{what}")).unwrap().count()
}

fn eventually(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
#[ignore = "needs root"]
fn idle_filesets_hold_no_descriptor_or_thread_and_keep_their_verifier() {
    alone(|| {
        let (tick, idle_time) = (Duration::from_millis(10), Duration::from_millis(50));
        let before = (count("fd"), count("task") + 1);
        let server = Server::with(Config { tick, idle_time, ..config() });
        (2..20).for_each(|id| server.make(FilesetId(id)));
        let files = server.files(MAIN);
        let file = files.make("file", FILE).unwrap();
        let written = files.write(file, 0, &bytes(1, MIB), Stability::Unstable).unwrap();
        eventually(|| (count("fd"), count("task")) == before);

        let stores = Vec::from_iter(server.ids().into_iter().map(|id| server.files(id)));
        assert!(stores.iter().all(|it| it.abilities().writable && it.root().id.0 > 0));
        assert_eq!(count("fd"), before.0);
        assert_eq!(files.commit(file), Ok(written.verifier));
        assert!(files.get("file") == bytes(1, MIB));
    });
}

#[test]
fn no_more_families_are_open_than_allowed() {
    let server = Server::with(Config { open_max: 3, ..config() });
    (2..12).for_each(|id| server.make(FilesetId(id)));
    server.ids().into_iter().for_each(|id| assert!(server.files(id).make("file", FILE).is_ok()));
    assert_eq!(find(&server.dir, "log.0").len(), 3);
}

#[test]
fn a_released_orphan_is_freed_in_the_background() {
    let server = Server::with(Config { tick: Duration::from_millis(10), ..config() });
    let files = server.files(MAIN);
    let file = files.put("file", b"open");
    files.retain(file);
    files.unlink("file");
    assert_eq!(files.attrs(file).unwrap().links, 0);
    files.release(file);
    eventually(|| files.attrs(file) == Err(Error::Stale));
}

#[test]
fn a_second_server_cannot_use_a_fileset_that_is_open() {
    let first = Server::new();
    first.files(MAIN).put("file", b"mine");
    let second = Server::at(&first.dir, config());
    let refused = second.files(MAIN).find("file");
    assert!(matches!(refused, Err(Error::Io(why)) if why.starts_with("another server has")));
    first.shutdown().unwrap();
    assert_eq!(first.files(MAIN).find("file"), Err(Error::Busy));
    assert_eq!(second.files(MAIN).get("file"), b"mine");
}

#[test]
fn a_pool_is_added_once_and_a_copy_of_one_is_refused() {
    let server = Server::new();
    server.tidy().unwrap();
    let (main, copy) = (server.dir.join("main"), copy_pools(&server.dir));
    server.add_pool("main", &main).unwrap();
    assert!(server.add_pool("other", &main).is_err());
    assert!(server.add_pool("copy", &copy.path().join("main")).is_err());
    assert_eq!(server.pools().len(), 2);
    server.destroy(MAIN).unwrap();
    server.add_pool("copy", &copy.path().join("main")).unwrap();
    assert_eq!(server.describe(MAIN).unwrap().pool, "copy");
}
