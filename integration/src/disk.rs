//! Small file systems of a chosen kind and size, and the faults that a disk can have.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{FallocateFlags, fallocate};

use crate::janitor::Janitor;
use crate::{Scratch, output_of};

/// The directory, at the top of a disk, that has whatever was made to fill it.
const FILLER: &str = "filler";
const THAW: &str = r#"mountpoint -q "$1" && fsfreeze --unfreeze "$1""#;

/// An empty, mounted file system, unmounted on drop or when the test process dies.
///
/// The faults are for loop disks, which all but [`Disk::tmpfs`] are.
pub struct Disk {
    mount_point: PathBuf,
    _unmount: Janitor,
    /// The file system as it was when new.
    empty: Option<DiskImage>,
    scratch: Scratch,
}

/// What a [`Disk`] held at one moment.
pub struct DiskImage(Scratch);

/// Keeps a [`Disk`] frozen until it is dropped, or the test process dies.
///
/// A process that waits for a frozen disk cannot be killed, so drop this before its daemons.
#[must_use = "the disk is thawed when this is dropped"]
pub struct Frozen {
    _thaw: Janitor,
}

impl Disk {
    /// No blocks are kept back for root, so the disk is full for everyone at once.
    pub fn ext4(size_mib: u64) -> Self {
        let options = ["-q", "-m0", "-b4096", "-eremount-ro"];
        Self::formatted(size_mib, Command::new("mkfs.ext4").args(options))
    }

    /// With reflinks, and of the smallest size that `mkfs.xfs` accepts.
    pub fn xfs() -> Self {
        Self::formatted(300, Command::new("mkfs.xfs").args(["-q", "-m", "reflink=1"]))
    }

    pub fn tmpfs(size_mib: u64) -> Self {
        let disk = Self::unmounted();
        let options = format!("size={size_mib}m,mode=755");
        output_of(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", &options, "tmpfs"])
                .arg(&disk.mount_point),
        );
        disk
    }

    pub fn path(&self) -> &Path {
        &self.mount_point
    }

    pub fn join(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.mount_point.join(relative)
    }

    /// Stops the file system without flushing its log, as a power cut does. What was not synced is
    /// lost, and all I/O fails until [`Disk::remount`].
    #[track_caller]
    pub fn shut_down(&self) {
        self.script(r#"mountpoint -q "$2"; xfs_io -x -c shutdown "$2""#);
    }

    /// Has ext4 meet an error, after which it refuses all writes until [`Disk::remount`].
    #[track_caller]
    pub fn turn_read_only(&self) {
        self.script(
            r#"device=$(findmnt --noheadings --output SOURCE --mountpoint "$2")
            echo test >"/sys/fs/ext4/${device#/dev/}/trigger_fs_error""#,
        );
    }

    /// Makes every write hang, for as long as the result is kept.
    #[track_caller]
    pub fn freeze(&self) -> Frozen {
        let thaw = Janitor::new(THAW, &self.mount_point);
        self.script(r#"mountpoint -q "$2"; fsfreeze --freeze "$2""#);
        Frozen { _thaw: thaw }
    }

    /// Takes every free block, until [`Disk::free`].
    #[track_caller]
    pub fn fill_bytes(&self) {
        let file = File::options().create(true).append(true).open(self.filler().join("bytes"));
        let mut file = file.expect("cannot make a file");
        let size = |file: &File| file.metadata().expect("cannot stat").len();
        for step in [16 << 20, 1 << 20, 4096] {
            while fallocate(&file, FallocateFlags::empty(), size(&file), step).is_ok() {}
        }
        // A write may use blocks that `fallocate` may not.
        while file.write_all(&[0; 4096]).is_ok() {}
    }

    /// Takes every free inode, until [`Disk::free`].
    #[track_caller]
    pub fn fill_inodes(&self) {
        let filler = self.filler();
        let error = (0_u64..).find_map(|n| File::create(filler.join(n.to_string())).err());
        assert_eq!(error.map(|error| error.kind()), Some(ErrorKind::StorageFull));
    }

    /// Gives back what [`Disk::fill_bytes`] and [`Disk::fill_inodes`] took.
    #[track_caller]
    pub fn free(&self) {
        fs::remove_dir_all(self.join(FILLER)).expect("the disk was not filled");
        // ext4 reuses blocks only once their release is in its log.
        self.script(r#"sync --file-system "$2""#);
    }

    /// Leaves the bare mount point, until [`Disk::mount`]. A process that still has files open
    /// keeps them, but nothing that it writes to them will be on the disk.
    #[track_caller]
    pub fn unmount(&self) {
        // A mount namespace that another test made meanwhile keeps the old file system alive, so
        // `umount` neither writes it out nor stops it writing. It is left with the old image.
        let image = self.save();
        self.script(r#"umount --lazy "$2""#);
        self.replace_image(&image);
    }

    #[track_caller]
    pub fn mount(&self) {
        // The loop device frees itself on unmount.
        self.script(r#"mount -o loop "$1" "$2""#);
    }

    /// Mounts the disk again as a reboot does, which ends a shutdown or a read-only state.
    #[track_caller]
    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    /// Mounts a loop disk again under another device number, as a reboot may. It must be idle.
    #[track_caller]
    pub fn change_device(&self) {
        // While this is open, the old device is not free.
        let _old = File::open(&self.mount_point).expect("cannot open the disk");
        self.remount();
    }

    /// An atomic copy of the mounted disk, which may be in use.
    #[track_caller]
    pub fn save(&self) -> DiskImage {
        // One that is shut down or read-only may refuse to freeze, but does not change either.
        self.script(
            r#"mountpoint -q "$2"
            if fsfreeze --freeze "$2"; then trap 'fsfreeze --unfreeze "$2"' EXIT; fi
            cp --sparse=always "$1" "$1.copy""#,
        );
        let image = DiskImage(Scratch::new());
        fs::rename(self.scratch.join("image.copy"), image.path()).expect("cannot move an image");
        image
    }

    /// Has the mounted disk come back as it was at [`Disk::save`].
    #[track_caller]
    pub fn restore(&self, image: &DiskImage) {
        self.script(r#"umount --lazy "$2""#);
        self.replace_image(image);
        self.mount();
    }

    /// Has the mounted disk come back with nothing on it.
    #[track_caller]
    pub fn wipe(&self) {
        self.restore(self.empty.as_ref().expect("this is no loop disk"));
    }

    fn filler(&self) -> PathBuf {
        fs::create_dir_all(self.join(FILLER)).expect("cannot make a directory");
        self.join(FILLER)
    }

    fn replace_image(&self, image: &DiskImage) {
        copy_image(&image.path(), &self.scratch.join("image"));
    }

    /// Runs shell commands that have the image as `$1` and the mount point as `$2`.
    #[track_caller]
    fn script(&self, script: &str) {
        let image = self.scratch.join("image");
        output_of(Command::new("sh").args(["-ec", script, "sh"]).arg(image).arg(&self.mount_point));
    }

    fn formatted(size_mib: u64, mkfs: &mut Command) -> Self {
        let (mut disk, empty) = (Self::unmounted(), DiskImage(Scratch::new()));
        let sized = File::create(empty.path()).and_then(|file| file.set_len(size_mib << 20));
        sized.expect("cannot make a disk image");
        output_of(mkfs.arg(empty.path()));
        disk.replace_image(&empty);
        disk.empty = Some(empty);
        disk.mount();
        disk
    }

    fn unmounted() -> Self {
        let scratch = Scratch::new();
        let mount_point = scratch.join("disk");
        fs::create_dir(&mount_point).expect("cannot make a mount point");
        let unmount = Janitor::new(&format!(r#"{THAW}; umount --lazy "$1""#), &mount_point);
        Self { mount_point, _unmount: unmount, empty: None, scratch }
    }
}

impl DiskImage {
    fn path(&self) -> PathBuf {
        self.0.join("image")
    }
}

/// The copy is a new file, so a loop device that has the old one open does not change it.
fn copy_image(from: &Path, to: &Path) {
    output_of(
        Command::new("cp").args(["--sparse=always", "--remove-destination"]).args([from, to]),
    );
}

impl AsRef<Path> for Disk {
    fn as_ref(&self) -> &Path {
        &self.mount_point
    }
}
