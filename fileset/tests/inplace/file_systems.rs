//! What depends on the backing file system. Each test mounts its own.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use fileset::{
    AttrChanges, Body, CopyRange, Error, ObjectRef, SetTime, Stability, Store, Timestamp, XattrMode,
};

use crate::fixture::{FILE, Fixture, Setting, name, new, patiently, rerun, resize, run};

/// Each has the program that makes it, and its options.
const EXT4: &[&str] = &["mkfs.ext4", "-q"];
const EXT4_WITHOUT_JOURNAL: &[&str] = &["mkfs.ext4", "-q", "-O", "^has_journal"];
const XFS: &[&str] = &["mkfs.xfs", "-q"];
const BTRFS: &[&str] = &["mkfs.btrfs", "-q"];

/// It goes with the directory that [`rerun`] gives the test.
fn scratch() -> PathBuf {
    tempfile::tempdir().unwrap().keep()
}

fn image_in(dir: &Path, mkfs: &[&str]) -> PathBuf {
    let image = dir.join("image");
    fs::File::create(&image).unwrap().set_len(300 << 20).unwrap();
    run(Command::new(mkfs[0]).args(&mkfs[1..]).arg(&image));
    image
}

fn mount_at(point: &Path, options: &[&str], source: impl AsRef<Path>) -> PathBuf {
    run(Command::new("mount").args(options).arg(source.as_ref()).arg(point));
    point.into()
}

fn mount(image: &Path) -> PathBuf {
    mount_at(&scratch(), &["-o", "loop"], image)
}

fn tmpfs(options: &str) -> PathBuf {
    mount_at(&scratch(), &["-t", "tmpfs", "-o", options], "tmpfs")
}

fn store_on(mkfs: &[&str]) -> Fixture {
    Fixture::on(&mount(&image_in(&tmpfs("size=1g"), mkfs)))
}

fn copy_of(image: &Path) -> PathBuf {
    let copy = scratch().join("copy");
    run(Command::new("cp").arg("--sparse=always").arg(image).arg(&copy));
    copy
}

fn whole(source: ObjectRef, target: ObjectRef, length: u64) -> CopyRange {
    CopyRange { source, source_offset: 0, target, target_offset: 0, length }
}

#[test]
#[ignore = "needs root"]
fn a_handle_survives_a_changed_device_number() {
    rerun(Setting::OwnMounts, || {
        for mkfs in [EXT4, XFS, BTRFS] {
            let image = image_in(&tmpfs("size=1g"), mkfs);
            let mut store = Fixture::on(&mount(&image));
            let (root, file) = (store.root(), store.planted("a/file"));
            let device = fs::metadata(&store.export).unwrap().dev();
            store.stop();
            run(Command::new("umount").arg(&store.export));
            // Other tests' mounts come and go, so the old number may be handed out again.
            let moved = (0..20).find_map(|_| {
                let point = mount(&image);
                if fs::metadata(&point).unwrap().dev() != device {
                    return Some(point);
                }
                run(Command::new("umount").arg(&point));
                mount(&image_in(&tmpfs("size=1g"), mkfs));
                None
            });
            store.export = moved.unwrap();
            store.restart();
            assert_eq!((store.root(), store.text(file).unwrap()), (root, "a/file".into()));
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_handle_is_stale_when_its_inode_is_reused() {
    rerun(Setting::OwnMounts, || {
        let mut store = store_on(EXT4);
        let old = store.planted("file");
        fs::remove_file(store.path("file")).unwrap();
        store.plant("file");
        assert_eq!(store.attrs(old), Err(Error::Stale));
        let reused = store.find("file");
        store.remove(store.root(), &name("file")).unwrap();
        let again = store.file("other", b"new");
        assert_eq!([reused.id, again.id], [old.id; 2]);
        store.restart_without_index();
        assert_eq!(
            [old, reused].map(|file| store.text(file)),
            [Err(Error::Stale), Err(Error::Stale)]
        );
        assert_eq!(store.text(again).unwrap(), "new");
    });
}

/// `real` by way of FUSE, whose inode numbers are given out in the order of the first look-ups.
fn sshfs(real: &Path, point: &Path) {
    let ssh = scratch().join("ssh");
    fs::write(&ssh, "#!/bin/sh\nexec /usr/lib/openssh/sftp-server\n").unwrap();
    rustix::fs::chmod(&ssh, 0o755.into()).unwrap();
    let options = format!("ssh_command={}", ssh.display());
    let source = format!("none:{}", real.display());
    let mut command = Command::new("sshfs");
    command.args(["-o", &options, &source]).arg(point).stdout(Stdio::null()).stderr(Stdio::null());
    assert!(command.status().unwrap().success());
}

/// Ends the FUSE daemon even if the test fails.
struct Unmount(PathBuf);

impl Drop for Unmount {
    fn drop(&mut self) {
        run(Command::new("umount").arg("--lazy").arg(&self.0));
    }
}

#[test]
#[ignore = "needs root"]
fn a_handle_on_fuse_lasts_as_long_as_the_mount_and_never_reaches_another_file() {
    rerun(Setting::OwnMounts, || {
        let (real, point) = (scratch(), scratch());
        ["alpha", "beta"].iter().for_each(|name| fs::write(real.join(name), name).unwrap());
        sshfs(&real, &point);
        let mounted = Unmount(point.clone());
        let mut store = Fixture::on(&point);
        let (root, alpha) = (store.root(), store.find("alpha"));
        store.rename((root, &name("alpha")), (root, &name("moved"))).unwrap();
        assert_eq!(store.text(alpha).unwrap(), "alpha");
        store.stop();
        drop(mounted);
        sshfs(&real, &point);
        let _mounted = Unmount(point);
        store.restart();
        assert_eq!((store.root(), store.find("beta").id), (root, alpha.id));
        assert_eq!(patiently(|| store.write(alpha, 0, b"!", Stability::File)), Err(Error::Stale));
        assert_eq!(fs::read(real.join("beta")).unwrap(), b"beta");
    });
}

#[test]
#[ignore = "needs root"]
fn an_inode_that_is_reused_at_once_gets_a_new_generation_without_kernel_handles() {
    rerun(Setting::OwnMounts, || {
        let mut store = store_on(EXT4);
        store.stop();
        let index = rusqlite::Connection::open(&store.index).unwrap();
        index.execute("UPDATE directory SET generation_method = 'birth-time'", []).unwrap();
        store.restart();
        let plant = |_| {
            let file = store.planted("file");
            fs::remove_file(store.path("file")).unwrap();
            file
        };
        let files = Vec::from_iter((0..50).map(plant));
        assert!(files.windows(2).all(|it| it[0].id == it[1].id && it[0] != it[1]), "{files:?}");
    });
}

#[test]
#[ignore = "needs root"]
fn a_file_system_without_kernel_handles_tells_its_files_apart() {
    rerun(Setting::OwnMounts, || {
        let store = Fixture::on(&mount_at(&scratch(), &["-t", "ramfs"], "ramfs"));
        let (one, two) = (store.planted("a/one"), store.planted("two"));
        let link = store.make("link", &new(Body::Symlink(b"two".into()), 0o777)).object;
        store.move_directly("a", "b");
        assert_eq!((store.text(one).unwrap(), store.find("link")), ("a/one".into(), link));
        for other in [one, link] {
            let mixed = ObjectRef { generation: other.generation, ..two };
            assert_eq!(store.attrs(mixed), Err(Error::Stale));
        }
    });
}

#[test]
#[ignore = "needs root"]
fn the_change_value_goes_on_rising_after_the_clock_is_set_back() {
    rerun(Setting::OwnMounts, || {
        // A file that was last changed in 2037 is what a clock that was ahead leaves behind.
        let image = image_in(&tmpfs("size=1g"), EXT4);
        for request in ["write /dev/null file", "set_inode_field file ctime 20370101000000"] {
            run(Command::new("debugfs").args(["-w", "-R", request]).arg(&image));
        }
        let store = Fixture::on(&mount(&image));
        let file = store.find("file");
        let mut values = vec![store.attrs(file).unwrap().change];
        assert!(values[0].0 > 2_100_000_000_000_000_000);
        for round in 0..6 {
            if round % 3 == 2 {
                std::thread::sleep(std::time::Duration::from_millis(20));
                fs::write(store.path("file"), "direct").unwrap();
            } else {
                store.write(file, 0, b"x", Stability::Unstable).unwrap();
            }
            values.push(store.attrs(file).unwrap().change);
            assert_eq!(
                store.lookup(store.root(), &name("file")).unwrap().change,
                values[round + 1]
            );
        }
        assert!(values.is_sorted_by(|a, b| a < b), "{values:?}");
    });
}

#[test]
#[ignore = "needs root"]
fn a_clone_shares_storage_where_the_file_system_can() {
    rerun(Setting::OwnMounts, || {
        for (mkfs, clones) in [(XFS, true), (BTRFS, true), (EXT4, false)] {
            let (store, content) = (store_on(mkfs), "x".repeat(16 << 20));
            let (source, target) = (store.file("a", content.as_bytes()), store.file("b", b""));
            store.commit(source).unwrap();
            let free_bytes = store.usage().unwrap().free_bytes;
            let cloned = store.clone_range(whole(source, target, 16 << 20));
            assert_eq!(store.abilities().clones, clones);
            assert_eq!(cloned, if clones { Ok(()) } else { Err(Error::Unsupported) });
            assert_eq!(store.text(target).unwrap() == content, clones);
            assert!(store.usage().unwrap().free_bytes + (4 << 20) > free_bytes);
        }
    });
}

#[test]
#[ignore = "needs root"]
fn other_mounts_and_subvolumes_are_not_served() {
    rerun(Setting::OwnMounts, || {
        let store = store_on(BTRFS);
        let (root, covered) = (store.root(), store.planted("mount/covered"));
        store.plant("bound/file");
        store.plant("plain");
        mount_at(&store.path("mount"), &["-t", "tmpfs"], "tmpfs");
        mount_at(&store.path("bound"), &["--bind"], store.path("bound"));
        run(Command::new("btrfs").args(["subvolume", "create"]).arg(store.path("subvolume")));
        assert_eq!(store.names(root), ["plain"]);
        for other in ["mount", "bound", "subvolume"].map(name) {
            assert_eq!(store.lookup(root, &other), Err(Error::Access));
            assert_eq!(store.remove(root, &other), Err(Error::Access));
        }
        assert_eq!(patiently(|| store.attrs(covered)), Err(Error::Stale));
    });
}

#[test]
#[ignore = "needs root"]
fn a_handle_survives_a_copy_up_on_overlayfs() {
    rerun(Setting::OwnMounts, || {
        let layers = tmpfs("size=1m");
        let [lower, upper, work] = ["lower", "upper", "work"].map(|layer| layers.join(layer));
        [&lower.join("dir"), &upper, &work].iter().for_each(|dir| fs::create_dir_all(dir).unwrap());
        fs::write(lower.join("dir/file"), "lower").unwrap();
        let [lower, upper, work] = [&lower, &upper, &work].map(|layer| layer.display());
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work}");
        let mut store = Fixture::on(&mount_at(&scratch(), &["-t", "overlay", "-o", &options], "o"));
        let (dir, file) = (store.find("dir"), store.find("dir/file"));
        store.write(file, 0, b"upp", Stability::File).unwrap();
        store.restart_without_index();
        assert_eq!(
            (store.text(file).unwrap(), store.names(dir)),
            ("upper".into(), vec!["file".into()])
        );
    });
}

#[test]
#[ignore = "needs root"]
fn a_read_only_mount_says_so() {
    rerun(Setting::OwnMounts, || {
        let mut store = Fixture::new();
        let (root, file) = (store.root(), store.planted("file"));
        mount_at(&store.export, &["--bind", "-o", "ro"], &store.export);
        store.restart();
        assert!(!store.abilities().writable);
        assert_eq!(store.create(root, &name("new"), &new(FILE, 0o600)), Err(Error::ReadOnly));
        assert_eq!(store.remove(root, &name("file")), Err(Error::ReadOnly));
        assert_eq!(store.write(file, 0, b"x", Stability::File), Err(Error::ReadOnly));
        assert_eq!(store.text(file).unwrap(), "file");
    });
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_that_also_holds_the_index_recovers() {
    rerun(Setting::OwnMounts, || {
        let disk = tmpfs("size=1m");
        let mut store = Fixture::on(&disk.join("export"));
        store.index = disk.join("index");
        store.restart();
        let (filler, block) = (store.file("filler", b""), [1; 4096]);
        let write = |n: u64| store.write(filler, n * 4096, &block, Stability::Unstable).err();
        assert_eq!((0..300).find_map(write), Some(Error::NoSpace));
        let link = new(Body::Symlink(vec![b'x'; 1000]), 0o777);
        assert_eq!(store.create(store.root(), &name("link"), &link), Err(Error::NoSpace));
        store.restart();
        assert_eq!(store.attrs(filler).unwrap().object, filler);
        store.remove(store.root(), &name("filler")).unwrap();
        store.file("after", &block);
        assert_eq!(store.names(store.root()), ["after"]);
    });
}

#[test]
#[ignore = "needs root"]
fn a_create_that_fails_half_way_leaves_nothing() {
    rerun(Setting::OwnMounts, || {
        let store = store_on(EXT4);
        let huge = new(Body::File { size_bytes: 1 << 60, verifier: None }, 0o600);
        assert_eq!(store.create(store.root(), &name("huge"), &huge), Err(Error::TooLarge));
        assert_eq!(store.names(store.root()), ["lost+found"]);
    });
}

#[test]
#[ignore = "needs root"]
fn writes_that_the_disk_loses_are_never_committed() {
    rerun(Setting::OwnMounts, || {
        // The image is sparse, so its device fails once the file system under it is full.
        let under = tmpfs("size=32m");
        let store = Fixture::on(&mount(&image_in(&under, EXT4_WITHOUT_JOURNAL)));
        let file = store.file("file", b"");
        assert!(fs::write(under.join("filler"), vec![1; 32 << 20]).is_err());
        let written = store.write(file, 0, &vec![1; 8 << 20], Stability::Unstable).unwrap();
        // A local process is given the error first.
        assert!(fs::File::open(store.path("file")).unwrap().sync_all().is_err());
        fs::remove_file(under.join("filler")).unwrap();
        for _ in 0..3 {
            assert_ne!(store.commit(file), Ok(written.verifier));
        }
    });
}

/// A copy of a mounted image is what a power cut would leave.
#[test]
#[ignore = "needs root"]
fn each_answered_change_survives_a_power_cut() {
    rerun(Setting::OwnMounts, || {
        for mkfs in [EXT4, XFS] {
            let image = image_in(&tmpfs("size=1g"), mkfs);
            let store = Fixture::on(&mount(&image));
            for change in CHANGES {
                change(&store);
                let options = if mkfs == XFS { "loop,nouuid" } else { "loop" };
                let copy = copy_of(&image);
                let after_cut = mount_at(&scratch(), &["-o", options], &copy);
                assert_eq!(describe(&after_cut), describe(&store.export), "{mkfs:?}");
                run(Command::new("umount").arg(after_cut));
                fs::remove_file(copy).unwrap();
            }
        }
    });
}

const CHANGES: [fn(&Fixture); 10] = [
    |store| _ = store.make("dir", &new(Body::Directory, 0o777)),
    |store| _ = store.commit(store.file("file", b"committed")).unwrap(),
    |store| _ = store.write(store.find("file"), 9, b", stable", Stability::File).unwrap(),
    |store| store.set_attrs(store.find("file"), &resize(12)).unwrap(),
    |store| _ = store.set_xattr(store.find("file"), b"k", b"v", XattrMode::Either).unwrap(),
    |store| _ = store.make("link", &new(Body::Symlink(b"target".into()), 0o777)),
    |store| {
        let modified = Some(SetTime::To(Timestamp { seconds: 5, nanos: 0 }));
        let changes = AttrChanges { uid: Some(7), modified, ..Default::default() };
        store.set_attrs(store.find("link"), &changes).unwrap();
    },
    |store| _ = store.link(store.find("file"), store.find("dir"), &name("hard")).unwrap(),
    |store| {
        _ = store.rename((store.root(), &name("link")), (store.find("dir"), &name("l"))).unwrap()
    },
    |store| _ = store.remove(store.root(), &name("file")).unwrap(),
];

fn describe(tree: &Path) -> (Vec<String>, Option<Vec<u8>>, bool) {
    let format = "%P %y %m %U %n %s %T@ %l\n";
    let found = run(Command::new("find").arg(tree).args(["-printf", format]));
    let mut lines = Vec::from_iter(found.lines().map(String::from));
    lines.sort();
    let has_xattr = rustix::fs::getxattr(tree.join("file"), "user.k", &mut [0; 8]).is_ok();
    (lines, fs::read(tree.join("file")).ok(), has_xattr)
}
