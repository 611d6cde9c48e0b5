//! Quotas, full pools and placement.

use std::fs::File;
use std::io::Write;

use fileset::managed::{Cause, PlacementRule};
use fileset::{Error, FilesetId, ObjectRef, Stability};

use crate::disk::{Image, alone};
use crate::fixture::{FILE, Files, MAIN, MIB, Server, bytes, config};

const SNAPSHOT: FilesetId = FilesetId(2);

/// Appends until that fails. Returns how far it came, and why.
fn fill(files: &Files, file: ObjectRef, step_bytes: usize) -> (u64, Error) {
    let (data, mut size) = (bytes(1, step_bytes), files.attrs(file).unwrap().size_bytes);
    loop {
        match files.write(file, size, &data, Stability::Unstable) {
            Ok(written) => size += written.count,
            Err(error) => return (size, error),
        }
    }
}

#[test]
fn a_quota_stops_growth_at_its_limit_and_shows_in_the_usage() {
    let server = Server::new();
    let (files, quota) = (server.files(MAIN), 2 * MIB as u64);
    server.set_quota(MAIN, Some(quota)).unwrap();
    let file = files.make("file", FILE).unwrap();
    assert_eq!(fill(&files, file, 4096), (quota - 4096, Error::Quota));
    let usage = files.usage().unwrap();
    assert!(usage.total_bytes == quota && usage.available_bytes < 4096);
    let mut creates = (0..20).map(|number| files.make(&number.to_string(), FILE));
    assert_eq!(creates.find(Result::is_err), Some(Err(Error::Quota)));
    files.put("file", &bytes(2, MIB));

    server.set_quota(MAIN, Some(2 * quota)).unwrap();
    assert_eq!(fill(&files, file, MIB), (2 * quota - 4096, Error::Quota));
    server.set_quota(MAIN, Some(quota / 2)).unwrap();
    files.mv("file", "renamed").unwrap();
    files.unlink("renamed");
    assert!(files.usage().unwrap().available_bytes > quota / 2 - 8192);
    server.assert_sound();
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_refuses_growth_and_still_deletes() {
    alone(|| {
        let disk = Image::new(48).mount();
        let mut server = Server::at(&disk.path, config());
        server.make(MAIN);
        let files = server.files(MAIN);
        let kept = files.put("kept", &bytes(2, MIB));
        for round in 0..3 {
            let file = files.make("filler", FILE).unwrap();
            let (size, error) = fill(&files, file, [MIB, 4096, 100_000][round]);
            assert!(error == Error::NoSpace && size > 20 << 20, "{error} at {size}");
            files.commit(file).unwrap();
            assert_eq!(files.attrs(file).unwrap().size_bytes, size);
            assert!(files.usage().unwrap().available_bytes <= MIB as u64);
            files.unlink("filler");
        }
        server.restart();
        assert!(server.files(MAIN).contents(kept).unwrap() == bytes(2, MIB));
        server.assert_sound();
    });
}

#[test]
#[ignore = "needs root"]
fn a_pool_that_is_full_of_small_files_still_deletes_them() {
    alone(|| {
        let disk = Image::new(20).mount();
        let server = Server::at(&disk.path, config());
        server.make(MAIN);
        let (files, free_bytes) = (server.files(MAIN), disk.free_bytes());
        let add = |number: &usize| {
            let file = files.make(&number.to_string(), FILE)?;
            files.write(file, 0, &[1; 4000], Stability::Unstable)
        };
        let count = (0..).find(|number| add(number).is_err()).unwrap();
        assert!(count > 500, "{count}");
        assert_eq!(add(&usize::MAX).map(drop), Err(Error::NoSpace));
        files.entries(files.root()).iter().for_each(|it| files.unlink(&it.name.to_string()));
        server.tidy().unwrap();
        assert!(disk.free_bytes() + MIB as u64 / 2 > free_bytes);
        server.assert_sound();
    });
}

#[test]
#[ignore = "needs root"]
fn a_pool_that_something_else_has_filled_still_deletes_files_and_snapshots() {
    alone(|| {
        let disk = Image::new(48).mount();
        let server = Server::at(&disk.path, config());
        server.make(MAIN);
        let files = server.files(MAIN);
        files.put("file", &bytes(1, 16 * MIB));
        server.snapshot(MAIN, SNAPSHOT).unwrap();
        server.tidy().unwrap();
        let mut stranger = File::create(disk.path.join("stranger")).unwrap();
        while stranger.write_all(&[1; 4096]).is_ok() {}
        assert!(disk.free_bytes() < 8192);

        assert_eq!(files.make("new", FILE), Err(Error::NoSpace));
        assert_eq!(server.snapshot(MAIN, FilesetId(3)).unwrap_err().cause, Error::NoSpace.into());
        files.unlink("file");
        server.destroy_snapshot(SNAPSHOT).unwrap();
        files.put("new", &bytes(2, 8 * MIB));
        assert!(disk.path.join("main/ballast").metadata().unwrap().len() > 0);
        server.assert_sound();
    });
}

#[test]
fn rules_send_named_and_large_files_to_their_pool_which_then_cannot_be_removed() {
    let mut server = Server::new();
    let named = PlacementRule::Named { pattern: "*.iso".into(), pool: "bulk".into() };
    let large = PlacementRule::LargerThan { size_bytes: MIB as u64, pool: "bulk".into() };
    server.set_placement(MAIN, &[large, named]).unwrap();
    let is_refused = |server: &Server, pool| matches!(server.remove_pool(pool), Err(it) if matches!(it.cause, Cause::Refused(_)));
    assert!(is_refused(&server, "bulk") && is_refused(&server, "main"));
    let files = server.files(MAIN);
    files.put("tiny.iso", b"x");
    assert_eq!(server.block_bytes("bulk"), 4096);
    files.put("large", &bytes(1, 4 * MIB));
    assert_eq!(["main", "bulk"].map(|pool| server.block_bytes(pool) / MIB), [1, 3]);

    server.set_placement(MAIN, &[]).unwrap();
    server.kill();
    assert!(is_refused(&server, "bulk"));
    let files = server.files(MAIN);
    assert!(files.get("large") == bytes(1, 4 * MIB));
    files.unlink("large");
    files.put("tiny.iso", b"y");
    server.remove_pool("bulk").unwrap();
    assert_eq!(files.get("tiny.iso"), b"y");
    let rule = PlacementRule::LargerThan { size_bytes: 0, pool: "bulk".into() };
    assert!(server.set_placement(MAIN, &[rule]).is_err());
    server.assert_sound();
}
