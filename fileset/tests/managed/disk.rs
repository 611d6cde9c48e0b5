//! Small ext4 file systems whose power can be cut. They need root.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::fixture::run;

const IS_ALONE: &str = "GLAMOUR_TEST_IS_ALONE";

/// Runs the calling test in a process and a mount namespace of its own, so that its mounts end with
/// it and it can count its descriptors. The test must be marked `#[ignore = "needs root"]`.
pub(crate) fn alone(test: impl FnOnce()) {
    if std::env::var_os(IS_ALONE).is_some() {
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let mut command = Command::new("unshare");
    command.arg("--mount").arg(std::env::current_exe().unwrap()).args([
        "--ignored",
        "--exact",
        &name,
        "--nocapture",
    ]);
    let output = command.env(IS_ALONE, "1").output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    println!("{out}");
    assert!(out.contains("ok. 1 passed"), "the test, which needs root, failed:\n{errors}");
}

/// What a disk holds.
pub(crate) struct Image(TempDir);

pub(crate) struct Disk {
    pub path: PathBuf,
    pub image: PathBuf,
    _image: Image,
}

impl Image {
    pub(crate) fn new(size_mib: u64) -> Self {
        let image = Self(TempDir::new().unwrap());
        File::create(image.file()).unwrap().set_len(size_mib << 20).unwrap();
        let options = ["-q", "-m0", "-b4096", "-E", "lazy_itable_init=0,lazy_journal_init=0"];
        run(Command::new("mkfs.ext4").args(options).arg(image.file()));
        image
    }

    /// What has reached the device under a mounted disk. Whatever is only in the page cache is lost.
    pub(crate) fn at_power_cut(image: &Path) -> Self {
        let copy = Self(TempDir::new().unwrap());
        run(Command::new("cp").arg("--sparse=always").arg(image).arg(copy.file()));
        copy
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("image")
    }

    pub(crate) fn mount(self) -> Disk {
        let path = self.0.path().join("disk");
        fs::create_dir(&path).unwrap();
        self.mount_at(path)
    }

    pub(crate) fn mount_over(self, other: &Disk) -> Disk {
        self.mount_at(other.path.clone())
    }

    /// The journal commits only when it is asked to, so an idle image holds still to be copied.
    fn mount_at(self, path: PathBuf) -> Disk {
        let image = self.file();
        run(Command::new("mount").args(["-o", "loop,commit=600"]).arg(&image).arg(&path));
        Disk { path, image, _image: self }
    }
}

impl Disk {
    /// Has every later write and sync fail.
    pub(crate) fn fail(&self) {
        run(Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(&self.path));
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        let volume = rustix::fs::statvfs(&self.path).unwrap();
        volume.f_bavail * volume.f_frsize
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        run(Command::new("umount").arg("--lazy").arg(&self.path));
    }
}
