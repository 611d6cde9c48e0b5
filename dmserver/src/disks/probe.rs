//! One test of a directory's disk: reads a number from a small file, writes the next, and syncs it.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use rustix::io::Errno;

/// A disk with less room than this is full.
const FULL_BYTES: u64 = 1 << 20;

/// What a probe has found.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Finding {
    /// The disk works, though it may be full.
    Working,
    /// The process lacks memory or descriptors, which says nothing about the disk.
    Inconclusive,
    Failed(String),
    /// It has all that was written, on another device than before. Open files are of the old one.
    Remounted,
    /// It lacks what was synced to it, so it was emptied or replaced by an older copy.
    Replaced,
}

pub(super) struct Probe {
    dir: PathBuf,
    file: PathBuf,
    /// A file by which the directory is told from a bare mount point.
    marker: Option<PathBuf>,
    /// The device that the directory was last found on.
    pub device: Option<u64>,
    /// Whether the disk had next to no room when it was last found.
    pub is_full: bool,
    /// The last number that was synced, or 0.
    synced: u64,
}

impl Probe {
    /// Servers may share a pool, so each has a file of its own there.
    pub(super) fn new(dir: PathBuf, marker: Option<PathBuf>, server: u64) -> Self {
        let file = dir.join(format!(".probe.{server:016x}"));
        Self { dir, file, marker, device: None, is_full: false, synced: 0 }
    }

    /// Blocks for as long as the disk does.
    pub(super) fn run(&mut self) -> Finding {
        self.attempt().unwrap_or_else(|cause| match Errno::from_io_error(&cause) {
            Some(Errno::NOSPC | Errno::DQUOT) => Finding::Working,
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => Finding::Inconclusive,
            _ => Finding::Failed(format!("cannot write to {}: {cause}", self.dir.display())),
        })
    }

    fn attempt(&mut self) -> io::Result<Finding> {
        let missing = |path: &PathBuf| {
            Finding::Failed(format!("{} is missing; is its disk mounted?", path.display()))
        };
        let landmark = self.marker.as_ref().unwrap_or(&self.dir);
        let device = match fs::metadata(landmark) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(missing(landmark)),
            metadata => metadata?.dev(),
        };
        let is_remounted = self.device.is_some_and(|known| known != device);
        if self.synced > 0 && self.stored_number()? < self.synced {
            let may_be_bare = is_remounted && self.marker.is_none() && !self.file.exists();
            return Ok(if may_be_bare { missing(&self.file) } else { Finding::Replaced });
        }
        self.device = Some(device);
        if is_remounted {
            return Ok(Finding::Remounted);
        }
        let room = rustix::fs::statvfs(&self.dir)?;
        self.is_full = room.f_bavail.saturating_mul(room.f_frsize) < FULL_BYTES;
        // Writing in place needs no room, and on most file systems no commit of their journal.
        let mut options = OpenOptions::new();
        let file = options.write(true).create(true).truncate(false).mode(0o600).open(&self.file)?;
        file.write_all_at(&(self.synced + 1).to_be_bytes(), 0)?;
        file.sync_data()?;
        if self.synced == 0 {
            fs::File::open(&self.dir)?.sync_all()?;
        }
        self.synced += 1;
        Ok(Finding::Working)
    }

    /// Gives 0 if the file has no number.
    fn stored_number(&self) -> io::Result<u64> {
        match fs::read(&self.file) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(0),
            bytes => Ok(bytes?.try_into().map_or(0, u64::from_be_bytes)),
        }
    }

    /// For a directory that is no longer used. A file that cannot be removed does no harm.
    pub(super) fn remove_file(self) {
        let _ = fs::remove_file(self.file);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_that_has_lost_its_marker_or_gone_back_in_time_is_not_working() {
        let dir = tempfile::tempdir().unwrap();
        let marker = dir.path().join("marker");
        let mut probe = Probe::new(dir.path().into(), Some(marker.clone()), 1);
        assert!(matches!(probe.run(), Finding::Failed(cause) if cause.contains("is missing")));
        assert!(!probe.file.exists(), "it has written to a bare mount point");
        fs::write(&marker, "").unwrap();
        assert_eq!(probe.run(), Finding::Working);
        let older = fs::read(&probe.file).unwrap();
        assert_eq!(probe.run(), Finding::Working);
        fs::write(&probe.file, older).unwrap();
        assert_eq!([probe.run(), probe.run()], [Finding::Replaced, Finding::Replaced]);
    }
}
