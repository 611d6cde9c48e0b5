//! Looks at this server's own directories.

pub(crate) mod record;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use celldb::Directory;

use crate::{StateDir, state_dir};

pub(crate) fn inspect(path: &Path) -> io::Result<Directory> {
    let path = path.canonicalize()?;
    if path.to_str().is_none() {
        return Err(io::Error::other("its path is not UTF-8"));
    }
    let metadata = path.metadata()?;
    if !metadata.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    let same_device = path
        .ancestors()
        .take_while(|above| above.metadata().is_ok_and(|other| other.dev() == metadata.dev()));
    Ok(Directory { top: same_device.last().unwrap_or(&path).into(), path })
}

/// Whether the file system that held `usual` is not mounted, now that its path leads to `found`.
pub(crate) fn lacks_mount(usual: &Directory, found: &Directory) -> bool {
    usual.path == found.path && usual.top != found.top && usual.top.starts_with(&found.top)
}

/// Where an export usually is, if it has been served before and is now missing or not mounted.
pub(crate) fn awaited_export(path: &Path, state: &StateDir) -> Option<Directory> {
    let usual = record::recorded(state, &resolve_what_exists(&std::path::absolute(path).ok()?)?)?;
    inspect(path).ok().is_none_or(|found| lacks_mount(&usual, &found)).then_some(usual)
}

/// The path without symbolic links, even if its last names do not exist.
fn resolve_what_exists(path: &Path) -> Option<PathBuf> {
    match path.canonicalize() {
        Ok(path) => Some(path),
        // A cycle of links gives another error, so this ends.
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let parent = resolve_what_exists(path.parent()?)?;
            match path.read_link() {
                Ok(target) => resolve_what_exists(&parent.join(target)),
                Err(_) => Some(parent.join(path.file_name()?)),
            }
        }
        Err(_) => None,
    }
}

/// As [`inspect`], for a directory that clients are to see. The error is a whole message.
pub(crate) fn inspect_export(path: &Path, state: &Path) -> Result<Directory, String> {
    let refuse =
        |cause: &dyn std::fmt::Display| format!("cannot export {}: {cause}", path.display());
    let directory = inspect(path).map_err(|cause| refuse(&cause))?;
    directory.path.read_dir().map_err(|cause| refuse(&cause))?;
    let state = inspect(state).map_err(|cause| refuse(&cause))?;
    if directory.contains(&state) {
        return Err(refuse(
            &"it contains the state directory, with the cell's keys; give a --state outside it",
        ));
    }
    if state_dir::is_own(&state.path, &directory.path) {
        return Err(refuse(&"it is part of the state directory"));
    }
    Ok(directory)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_directory_of_the_daemons_own_is_exported() {
        let state = tempfile::tempdir().unwrap();
        for own in ["cells", "index", "pool/family", "given", "addresses"] {
            let path = state.path().join(own);
            std::fs::create_dir_all(&path).unwrap();
            let refusal = inspect_export(&path, state.path()).expect_err(own);
            assert!(refusal.contains("part of the state directory"), "{refusal}");
        }
    }
}
