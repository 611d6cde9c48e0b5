//! Servers that have the same pools, each with its own filesets.

use std::fs::{self, File};
use std::io::Write;
use std::time::{Duration, SystemTime};

use fileset::managed::{Config, PlacementRule};
use fileset::{Error, FilesetId};

use crate::disk::{Image, alone};
use crate::fixture::{FILE, MAIN, MIB, Server, bytes, config, copy_pools, find};

fn remove_records(server: &Server) {
    server.shutdown().unwrap();
    find(&server.dir, "/owner").iter().for_each(|record| fs::remove_file(record).unwrap());
}

fn fill(path: &std::path::Path) {
    let mut stranger = File::create(path).unwrap();
    while stranger.write_all(&[1; 4096]).is_ok() {}
}

#[test]
fn each_server_has_only_its_own_even_with_the_same_id() {
    let mut first = Server::new();
    let mut second = first.neighbour(1);
    assert_eq!(second.ids(), []);
    second.make(MAIN);
    first.files(MAIN).put("file", b"first");
    second.files(MAIN).put("file", b"second");
    first.restart();
    second.restart();
    assert_eq!(first.files(MAIN).get("file"), b"first");
    first.destroy(MAIN).unwrap();
    assert_eq!(second.files(MAIN).get("file"), b"second");
}

#[test]
fn what_a_crash_left_is_recovered_only_by_its_owner() {
    let server = Server::new();
    server.files(MAIN).put("file", b"logged");
    let crashed = copy_pools(&server.dir);
    Server::at(crashed.path(), Config { owner: 1, ..config() }).tidy().unwrap();
    assert_eq!(find(crashed.path(), "log.0").len(), 1);
    assert_eq!(Server::at(crashed.path(), config()).files(MAIN).get("file"), b"logged");
}

#[test]
fn a_family_without_a_record_goes_to_one_of_the_servers_that_add_the_pool() {
    let old = Server::new();
    old.files(MAIN).put("file", b"old");
    remove_records(&old);
    let servers = std::thread::scope(|scope| {
        let old = &old;
        [1, 2, 3]
            .map(|owner| scope.spawn(move || old.neighbour(owner)))
            .map(|it| it.join().unwrap())
    });
    let owners = Vec::from_iter(servers.iter().filter(|server| server.ids() == [MAIN]));
    assert_eq!(owners.len(), 1);
    assert_eq!(old.neighbour(4).ids(), []);
    assert_eq!(owners[0].files(MAIN).get("file"), b"old");
}

#[test]
#[ignore = "needs root"]
fn a_family_without_a_record_is_served_from_a_full_disk() {
    alone(|| {
        let disk = Image::new(32).mount();
        let mut server = Server::at(&disk.path, config());
        server.make(MAIN);
        remove_records(&server);
        fs::remove_file(disk.path.join("main/ballast")).unwrap();
        fill(&disk.path.join("stranger"));
        server.restart();
        assert!(server.ids() == [MAIN] && find(&disk.path, "/owner").is_empty());
        fs::remove_file(disk.path.join("stranger")).unwrap();
        server.files(MAIN).put("file", b"x");
        assert_eq!(server.neighbour(1).ids(), []);
        assert_eq!(find(&disk.path, "/owner").len(), 1);
    });
}

#[test]
fn a_family_with_a_damaged_record_is_nobodys() {
    let mut server = Server::new();
    fs::write(&find(&server.dir, "/owner")[0], "torn").unwrap();
    server.restart();
    assert!(server.ids().is_empty() && server.neighbour(1).ids().is_empty());
    remove_records(&server);
    assert_eq!(server.neighbour(1).ids(), [MAIN]);
}

#[test]
fn a_stale_process_cannot_open_what_has_been_given_away() {
    let source = Server::new();
    let (stale, target) = (source.neighbour(source.config.owner), source.neighbour(1));
    let (files, offer) = (stale.files(MAIN), source.offer(MAIN).unwrap().unwrap());
    let is_kept_out =
        || matches!(files.make("file", FILE), Err(Error::Io(why)) if why.contains("not belong"));
    source.relinquish(&offer).unwrap();
    assert!(is_kept_out());
    target.claim("main", &offer).unwrap();
    assert!(is_kept_out());
}

#[test]
fn a_directory_that_another_server_may_be_making_is_left_until_it_is_old() {
    let server = Server::new();
    let bare = server.dir.join("main/00000000000000aa");
    fs::create_dir(&bare).unwrap();
    server.neighbour(1).remove_pool("main").unwrap();
    assert_eq!(bare.read_dir().unwrap().count(), 0);
    let long_ago = SystemTime::now() - Duration::from_secs(7200);
    File::open(&bare).unwrap().set_modified(long_ago).unwrap();
    server.neighbour(1);
    assert!(!bare.exists());
}

#[test]
fn servers_that_start_do_not_disturb_one_that_makes_and_destroys_filesets() {
    let server = Server::new();
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            for id in (2..20).map(FilesetId) {
                server.make(id);
                server.destroy(id).unwrap();
            }
        });
        while !churn.is_finished() {
            assert_eq!(server.neighbour(1).ids(), []);
        }
    });
    server.assert_empties();
}

#[test]
fn removing_a_pool_leaves_another_servers_data_and_ballast() {
    let first = Server::new();
    let rule = PlacementRule::Named { pattern: "*".into(), pool: "bulk".into() };
    first.set_placement(MAIN, &[rule]).unwrap();
    first.files(MAIN).put("file", &bytes(1, MIB));
    let second = first.neighbour(1);
    second.remove_pool("main").unwrap();
    second.remove_pool("bulk").unwrap();
    assert!(first.files(MAIN).get("file") == bytes(1, MIB));
    assert_eq!(find(&first.dir, "ballast").len(), 2);
}

#[test]
#[ignore = "needs root"]
fn a_ballast_that_another_server_put_back_is_given_up_for_a_deletion() {
    alone(|| {
        let disk = Image::new(32).mount();
        let first = Server::at(&disk.path, config());
        first.make(MAIN);
        let files = first.files(MAIN);
        ["a", "b"].into_iter().for_each(|path| _ = files.put(path, b"x"));
        fill(&disk.path.join("stranger"));
        files.unlink("a");
        fs::remove_file(disk.path.join("stranger")).unwrap();
        first.neighbour(1).make(MAIN);
        fill(&disk.path.join("stranger"));
        files.unlink("b");
        assert!(!disk.path.join("main/ballast").exists());
    });
}
