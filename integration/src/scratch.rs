//! Temporary directories.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::janitor::Janitor;

/// If the test was killed, its processes and mounts may need a moment to go.
const REMOVE: &str = r#"for _ in 1 2 3; do rm -rf --one-file-system "$1" && break; sleep 1; done"#;

/// An empty directory that every user may read, removed on drop or when the test process dies.
pub struct Scratch {
    path: PathBuf,
    _janitor: Janitor,
}

impl Scratch {
    #[expect(clippy::new_without_default, reason = "making a directory is no default value")]
    pub fn new() -> Self {
        let made = tempfile::Builder::new().prefix("glamour-test.").tempdir();
        let path = made.expect("cannot make a temporary directory").keep();
        let janitor = Janitor::new(REMOVE, &path);
        fs::set_permissions(&path, Permissions::from_mode(0o755)).expect("cannot chmod");
        Self { path, _janitor: janitor }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn join(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.path.join(relative)
    }
}

impl AsRef<Path> for Scratch {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}
