//! Remembers which directory a fileset in place is, so that nothing else at its path is served:
//! neither the bare mount point, nor another file system, nor a new directory of the same name.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use celldb::Directory;
use fileset::{
    DirectoryIdentity, FilesetId, InPlaceStore, ObjectRef, ObjectSpace, RootDirectory, Store,
};
use serde::{Deserialize, Serialize};

use super::{inspect, lacks_mount};
use crate::StateDir;
use crate::state_dir::{self, StateError, Stored};

/// Beside the fileset's index, the extension of its record.
const RECORD: &str = "toml";
/// The operator makes a file with this extension to have the directory served as it now is.
const ACCEPT: &str = "accept";

#[derive(PartialEq, Serialize, Deserialize)]
struct Record {
    directory: Directory,
    identity: DirectoryIdentity,
    /// 0 until the directory is replaced. A new salt makes the old directory's handles stale.
    salt: i64,
    /// The root's id and generation, signed because TOML's numbers are.
    root: [i64; 2],
}

impl Stored for Record {
    const FORMAT: u32 = 1;
}

pub(crate) enum NotServed {
    /// The directory is not there yet. `root` is what its root was when it was last served.
    Waiting {
        cause: String,
        root: Option<ObjectRef>,
    },
    Failed(String),
}

/// Serves the directory if it is the fileset's own. `declared` is what the cell's database has.
pub(crate) fn open(
    state: &StateDir,
    id: FilesetId,
    declared: &Directory,
) -> Result<InPlaceStore, NotServed> {
    let (index, path) = (state.index(id), declared.path.display());
    let (record_file, accept_file) = (index.with_extension(RECORD), index.with_extension(ACCEPT));
    let is_accepted = accept_file.exists();
    let or_accept = format!(
        "To serve {path} as it is now, run `touch {}` on that server; clients may then have to \
         mount again",
        accept_file.display()
    );
    let known = match state_dir::read::<Record>(&record_file) {
        Ok(known) => known,
        Err(StateError::Damaged { .. }) if is_accepted => {
            let _ = fs::remove_file(&record_file);
            None
        }
        Err(error @ StateError::Damaged { .. }) => {
            return Err(NotServed::Waiting { cause: format!("{error}. {or_accept}"), root: None });
        }
        Err(error) => return Err(NotServed::Waiting { cause: error.to_string(), root: None }),
    };
    let waiting = |cause| NotServed::Waiting { cause, root: known.as_ref().map(Record::root) };
    let found = RootDirectory::open(&declared.path)
        .and_then(|root| Ok((root.identity()?, inspect(&declared.path)?.top, root)));
    let (identity, top, root) = found.map_err(|error| {
        // It must not apply to whatever appears there later.
        let _ = fs::remove_file(&accept_file);
        match error.kind() {
            ErrorKind::PermissionDenied => {
                NotServed::Failed(format!("cannot serve {path}: {error}"))
            }
            _ => waiting(format!(
                "it waits for {path}, which cannot be opened: {error}. Mount its file system, or \
                 put the directory back"
            )),
        }
    })?;
    let directory = Directory { top, path: declared.path.clone() };
    // An export's flag may have been changed to another path, which is the operator's word too.
    let expected = known.as_ref().filter(|known| known.directory.path == declared.path);
    if !is_accepted && let Some(difference) = difference(expected, declared, &directory, &identity)
    {
        return Err(waiting(format!("{difference}. {or_accept}")));
    }
    let salt = match &known {
        Some(known) if known.identity.is_same_as(&identity) != Some(false) => known.salt,
        None if !is_accepted => 0,
        _ => identity.salt(),
    };
    let store = InPlaceStore::serve(root, &index, ObjectSpace(id.0), salt.cast_unsigned())
        .map_err(|error| NotServed::Failed(error.to_string()))?;
    let root = [store.root().id.0, store.root().generation.0].map(u64::cast_signed);
    // A full state disk must not keep a directory that has passed the check from being served.
    match state_dir::write(&record_file, &Record { directory, identity, salt, root }) {
        Ok(()) => _ = fs::remove_file(&accept_file),
        Err(error) => tracing::warn!("cannot record which directory {path} is: {error}"),
    }
    Ok(store)
}

/// How the directory that was `found` differs from the fileset's own, with the usual remedy.
fn difference(
    expected: Option<&Record>,
    declared: &Directory,
    found: &Directory,
    identity: &DirectoryIdentity,
) -> Option<String> {
    let usual = expected.map_or(declared, |record| &record.directory);
    match expected.and_then(|record| record.identity.is_same_as(identity)) {
        Some(true) => None,
        _ if lacks_mount(usual, found) => {
            Some(format!("it waits for a file system to be mounted at {}", usual.top.display()))
        }
        Some(false) => Some(format!(
            "it waits because {} is not the directory that was served before; mount the right \
             file system, or put the directory back",
            found.path.display()
        )),
        None => None,
    }
}

/// Where the directory at `path` was when a fileset last served it.
pub(super) fn recorded(state: &StateDir, path: &Path) -> Option<Directory> {
    let files = fs::read_dir(state.index(FilesetId(0)).parent()?).ok()?.flatten();
    let is_record = |file: &PathBuf| file.extension().is_some_and(|it| it == RECORD);
    let records = files.map(|file| file.path()).filter(is_record);
    let records = records.filter_map(|file| state_dir::read::<Record>(&file).ok()?);
    records.map(|record| record.directory).find(|directory| directory.path == path)
}

/// For a fileset that no longer exists. A record that cannot be removed does no harm.
pub(crate) fn forget(state: &StateDir, id: FilesetId) {
    let _ = fs::remove_file(state.index(id).with_extension(RECORD));
}

impl Record {
    fn root(&self) -> ObjectRef {
        let [id, generation] = self.root.map(i64::cast_unsigned);
        ObjectRef { id: fileset::ObjectId(id), generation: fileset::ObjectGeneration(generation) }
    }
}
