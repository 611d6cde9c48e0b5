//! Small file systems of a chosen kind and size.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::janitor::Janitor;
use crate::{Scratch, output_of};

/// An empty, mounted file system, unmounted on drop or when the test process dies.
pub struct Disk {
    mount_point: PathBuf,
    _unmount: Janitor,
    scratch: Scratch,
}

impl Disk {
    /// No blocks are kept back for root, so the disk is full for everyone at once.
    pub fn ext4(size_mib: u64) -> Self {
        Self::formatted(size_mib, Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096"]))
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

    /// Mounts a loop disk again under another device number, as a reboot may. It must be idle.
    ///
    /// The new device gets a copy of the image. A mount namespace that another test made meanwhile
    /// keeps the old file system alive, so `umount` neither writes it out nor stops it writing.
    pub fn change_device(&self) {
        let script = r#"fsfreeze --freeze "$2"
            (trap 'fsfreeze --unfreeze "$2"' EXIT; cp "$1" "$1.new")
            mv "$1.new" "$1"
            device=$(losetup --find --show "$1")
            trap 'losetup --detach "$device"' EXIT
            umount "$2"
            mount "$device" "$2""#;
        let image = self.scratch.join("image");
        output_of(Command::new("sh").args(["-ec", script, "sh"]).arg(image).arg(&self.mount_point));
    }

    fn formatted(size_mib: u64, mkfs: &mut Command) -> Self {
        let disk = Self::unmounted();
        let image = disk.scratch.join("image");
        let sized = File::create(&image).and_then(|file| file.set_len(size_mib << 20));
        sized.expect("cannot make a disk image");
        output_of(mkfs.arg(&image));
        // The loop device frees itself on unmount.
        output_of(Command::new("mount").args(["-o", "loop"]).arg(&image).arg(&disk.mount_point));
        disk
    }

    fn unmounted() -> Self {
        let scratch = Scratch::new();
        let mount_point = scratch.join("disk");
        fs::create_dir(&mount_point).expect("cannot make a mount point");
        let unmount = Janitor::new(r#"umount --lazy "$1""#, &mount_point);
        Self { mount_point, _unmount: unmount, scratch }
    }
}

impl AsRef<Path> for Disk {
    fn as_ref(&self) -> &Path {
        &self.mount_point
    }
}
