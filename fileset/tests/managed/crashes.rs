//! Crashes between every two changes to the disk, as power cuts and as kills.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use fileset::managed::{Config, PlacementRule};
use fileset::{Body, CopyRange, Error, FilesetId, Stability, XattrMode};
use tempfile::TempDir;

use crate::disk::{Disk, Image, alone};
use crate::events;
use crate::fixture::{FILE, MAIN, MIB, Seen, Server, bytes, config, copy_pools, name};

const SNAPSHOT: FilesetId = FilesetId(2);
const LATER: FilesetId = FilesetId(3);
const CHILD: FilesetId = FilesetId(4);

type State = BTreeMap<FilesetId, BTreeMap<String, Seen>>;

/// What two kinds of crash at one moment leave: only what was synced, and all that was written.
struct Crash {
    step: String,
    power_cut: Image,
    kill: TempDir,
}

impl Crash {
    fn now(step: String, image: &Path, pools: &Path) -> Self {
        Self { step, power_cut: Image::at_power_cut(image), kill: copy_pools(pools) }
    }

    fn recover(self, verify: impl Fn(&Server, &str)) {
        let disk = self.power_cut.mount();
        for (dir, kind) in [(&*disk.path, "power cut"), (self.kill.path(), "kill")] {
            let server = Server::at(dir, config());
            verify(&server, &format!("after a {kind} at {}", self.step));
            server.tidy().unwrap();
            server.assert_sound();
            server.assert_empties();
        }
    }
}

fn crashes_during(disk: &Disk, action: impl FnOnce()) -> Vec<Crash> {
    let (image, pools) = (disk.image.clone(), disk.path.clone());
    events::during(action, move |event, step| {
        (event.target() == "fileset::managed::step").then(|| Crash::now(step, &image, &pools))
    })
}

fn state(server: &Server) -> State {
    server.ids().into_iter().map(|id| (id, server.files(id).picture())).collect()
}

/// Without the times and generations that a repeated step chooses anew.
fn outline(state: &State) -> Vec<(FilesetId, &String, blake3::Hash)> {
    let paths = state.iter().map(|(id, it)| it.iter().map(|(path, seen)| (*id, path, seen.data)));
    paths.flatten().collect()
}

/// Has rows in the database, in a snapshot and in the log, and blocks in two pools.
fn populated(disk: &Disk) -> Server {
    let server = Server::at(&disk.path, config());
    server.make(MAIN);
    let rule = PlacementRule::Named { pattern: "*.iso".into(), pool: "bulk".into() };
    server.set_placement(MAIN, &[rule]).unwrap();
    let files = server.files(MAIN);
    files.mkdir("dir");
    for (path, length) in [("small", 900), ("big", 300_000), ("dir/a.iso", 70_000), ("old", 50_000)]
    {
        files.put(path, &bytes(1, length));
    }
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    files.unlink("old");
    files.put("big", &bytes(2, 9000));
    files.put("dir/b", &bytes(3, 20_000));
    server
}

/// Wherever it is cut off, the action has happened or has not. Once it has returned, it has.
fn is_atomic(disk: &Disk, server: &Server, is_repeated: bool, action: impl Fn(&Server)) {
    let before = state(server);
    let crashes = crashes_during(disk, || action(server));
    let last = Crash::now("the end".into(), &disk.image, &disk.path);
    let after = state(server);
    println!("crashing at {:?}", Vec::from_iter(crashes.iter().map(|crash| &crash.step)));
    assert!(!crashes.is_empty());
    for crash in crashes {
        crash.recover(|server, when| {
            let found = state(server);
            assert!(found == before || found == after, "{when}: {found:#?}");
            if is_repeated {
                action(server);
                assert_eq!(outline(&state(server)), outline(&after), "{when}");
            }
        });
    }
    last.recover(|server, when| assert_eq!(state(server), after, "{when}"));
}

fn survives(prepare: impl FnOnce(&Server), job: impl Fn(&Server)) {
    alone(|| {
        let disk = Image::new(32).mount();
        let server = populated(&disk);
        prepare(&server);
        is_atomic(&disk, &server, true, job);
    });
}

#[test]
#[ignore = "needs root"]
fn the_conversion_of_format_1_survives() {
    alone(|| {
        let disk = Image::new(32).mount();
        let server = populated(&disk);
        let before = state(&server);
        server.tidy().unwrap();
        crate::metadata::downgrade(&disk.path);
        rustix::fs::syncfs(std::fs::File::open(&disk.path).unwrap()).unwrap();
        let crashes = crashes_during(&disk, || server.assert_sound());
        assert!(crashes.len() >= 3);
        for crash in crashes {
            crash.recover(|server, when| assert_eq!(state(server), before, "{when}"));
        }
    });
}

#[test]
#[ignore = "needs root"]
fn stable_writes_survive() {
    alone(|| {
        let disk = Image::new(32).mount();
        let server = populated(&disk);
        for (path, at, length) in [("small", 10, 20), ("big", 8192, 4096), ("small", 500, MIB)] {
            is_atomic(&disk, &server, true, |server| {
                let files = server.files(MAIN);
                files.write(files.at(path), at, &bytes(9, length), Stability::File).unwrap();
            });
        }
        is_atomic(&disk, &server, true, |server| {
            server.files(MAIN).put("big", &bytes(8, 200_000));
        });
    });
}

#[test]
#[ignore = "needs root"]
fn changes_to_names_and_attributes_survive() {
    alone(|| {
        let disk = Image::new(32).mount();
        let server = populated(&disk);
        let files = server.files(MAIN);
        let (big, small) = (files.at("big"), files.at("small"));
        let range = CopyRange {
            source: big,
            source_offset: 0,
            target: small,
            target_offset: 4096,
            length: 300_000,
        };
        files.write(big, 0, &bytes(5, 100_000), Stability::File).unwrap();
        let once = |action: &dyn Fn()| is_atomic(&disk, &server, false, |_| action());
        once(&|| assert!(files.make("dir/link", Body::Symlink("b".into())).is_ok()));
        once(&|| files.clone_range(range).unwrap());
        once(&|| files.resize(big, 5000).unwrap());
        once(&|| assert!(files.set_xattr(big, b"k", b"v", XattrMode::Create).is_ok()));
        once(&|| files.mv("big", "dir/b").unwrap());
    });
}

#[test]
#[ignore = "needs root"]
fn a_checkpoint_and_a_close_survive() {
    survives(|server| server.files(MAIN).unlink("dir/b"), |server| server.tidy().unwrap());
}

#[test]
#[ignore = "needs root"]
fn creating_a_fileset_survives() {
    survives(|_| {}, |server| server.make(CHILD));
}

#[test]
#[ignore = "needs root"]
fn a_snapshot_survives() {
    survives(|_| {}, |server| server.snapshot(MAIN, LATER).unwrap());
}

#[test]
#[ignore = "needs root"]
fn a_fork_survives() {
    survives(|_| {}, |server| server.fork(SNAPSHOT, CHILD).unwrap());
}

#[test]
#[ignore = "needs root"]
fn a_restore_survives() {
    survives(|_| {}, |server| server.restore(MAIN, SNAPSHOT, 1).unwrap());
}

#[test]
#[ignore = "needs root"]
fn destroying_a_snapshot_survives() {
    survives(|_| {}, |server| server.destroy_snapshot(SNAPSHOT).unwrap());
}

#[test]
#[ignore = "needs root"]
fn destroying_a_fileset_survives() {
    survives(|_| {}, |server| server.destroy(MAIN).unwrap());
}

#[test]
#[ignore = "needs root"]
fn destroying_the_origin_of_a_fork_survives() {
    survives(|server| server.fork(SNAPSHOT, CHILD).unwrap(), |it| it.destroy(MAIN).unwrap());
}

fn promote(server: &Server) {
    server.promote(MAIN, server.files(SNAPSHOT).at("dir"), CHILD).unwrap();
}

#[test]
#[ignore = "needs root"]
fn a_promote_survives() {
    survives(|_| {}, promote);
}

#[test]
#[ignore = "needs root"]
fn a_demote_survives() {
    survives(promote, |it| it.demote(CHILD, MAIN, it.files(MAIN).root(), &name("back")).unwrap());
}

#[test]
#[ignore = "needs root"]
fn a_hand_over_survives() {
    alone(|| {
        let disk = Image::new(32).mount();
        let source = Server::at(&disk.path, config());
        source.make(MAIN);
        source.snapshot(MAIN, SNAPSHOT).unwrap();
        let (offer, target) = (source.offer(MAIN).unwrap().unwrap(), source.neighbour(1));
        source.files(MAIN).put("late", &bytes(1, 200_000));
        let expected = state(&source);
        let mut crashes = crashes_during(&disk, || source.relinquish(&offer).unwrap());
        crashes.extend(crashes_during(&disk, || target.claim("main", &offer).unwrap()));
        crashes.push(Crash::now("the end".into(), &disk.image, &disk.path));
        assert!(crashes.len() > 4);
        for Crash { step, power_cut, kill } in crashes {
            let disk = power_cut.mount();
            for dir in [&*disk.path, kill.path()] {
                let source = Server::at(dir, config());
                let target = source.neighbour(1);
                assert!(source.ids().is_empty() || target.ids().is_empty(), "at {step}");
                assert!(step != "the end" || !target.ids().is_empty());
                source.relinquish(&offer).unwrap();
                target.claim("main", &offer).unwrap();
                assert!(source.ids().is_empty() && state(&target) == expected, "at {step}");
                target.assert_sound();
                target.assert_empties();
            }
        }
    });
}

#[test]
#[ignore = "needs root"]
fn recovery_survives() {
    alone(|| {
        let first = Image::new(32).mount();
        let server = populated(&first);
        let (expected, disk) = (state(&server), Image::at_power_cut(&first.image).mount());
        // Opening the pool recovers at once, if the roster has missed the disk.
        let crashes = crashes_during(&disk, || Server::at(&disk.path, config()).tidy().unwrap());
        let steps = Vec::from_iter(crashes.iter().map(|crash| crash.step.as_str()));
        for step in ["transaction ready", "transaction committed", "log removed"] {
            assert!(steps.iter().any(|it| it.contains(step)), "{steps:?}");
        }
        for crash in crashes {
            crash.recover(|server, when| assert_eq!(state(server), expected, "{when}"));
        }
    });
}

#[test]
#[ignore = "needs root"]
fn unstable_data_that_missed_the_disk_leaves_the_committed_data() {
    alone(|| {
        let disk = Image::new(32).mount();
        let server = populated(&disk);
        let (files, old) = (server.files(MAIN), server.files(MAIN).get("big"));
        let big = files.at("big");
        let written = files.write(big, 0, &bytes(7, 64 * 4096), Stability::Unstable).unwrap();
        let change = files.attrs(big).unwrap().change;
        // This puts the write's record on disk, and not its blocks.
        files.make("later", FILE).unwrap();

        let disk = Image::at_power_cut(&disk.image).mount();
        let server = Server::at(&disk.path, config());
        let files = server.files(MAIN);
        assert!(files.get("big") == old && files.find("later").is_ok());
        assert!(files.attrs(big).unwrap().change > change);
        assert_ne!(files.commit(big).unwrap(), written.verifier);
        server.assert_sound();
    });
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_fails_and_comes_back_changes_the_verifier_and_keeps_what_was_stable() {
    alone(|| {
        let disk = Image::new(32).mount();
        let server = populated(&disk);
        let (files, expected) = (server.files(MAIN), state(&server));
        let big = files.at("big");
        let written = files.write(big, 0, &bytes(7, 200_000), Stability::Unstable).unwrap();
        disk.fail();
        assert!(matches!(files.commit(big), Err(Error::Io(_))));
        assert!(matches!(files.make("refused", FILE), Err(Error::Io(_))));

        let _mended = Image::at_power_cut(&disk.image).mount_over(&disk);
        assert_ne!(files.commit(big).unwrap(), written.verifier);
        assert_eq!(state(&server), expected);
        server.assert_sound();
        server.shutdown().unwrap();
    });
}

#[test]
#[ignore = "needs root"]
fn an_open_file_without_a_name_waits_for_its_holder_and_then_goes() {
    let mut server = Server::with(Config { reclaim_time: Duration::from_secs(3600), ..config() });
    let files = server.files(MAIN);
    let [reclaimed, forgotten] = ["a", "b"].map(|path| files.put(path, &bytes(1, MIB)));
    for (file, path) in [(reclaimed, "a"), (forgotten, "b")] {
        files.retain(file);
        files.unlink(path);
    }
    server.kill();
    server.tidy().unwrap();
    assert!(server.files(MAIN).contents(forgotten).unwrap() == bytes(1, MIB));

    server.config.reclaim_time = Duration::ZERO;
    server.restart();
    let files = server.files(MAIN);
    files.retain(reclaimed);
    assert_eq!(server.block_bytes("main") / MIB, 1);
    assert_eq!(files.attrs(forgotten), Err(Error::Stale));
    assert!(files.contents(reclaimed).unwrap() == bytes(1, MIB));
    files.release(reclaimed);
    assert_eq!(server.block_bytes("main"), 0);
    server.assert_sound();
}
