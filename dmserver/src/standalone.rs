//! A cell of one server, laid out by `--export` and `--refer`.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fileset::{FilesetId, InPlaceStore, Kind, Name, ObjectRef, ObjectSpace, OpenError, Store};
use nfs4d::{MountPoint, Rules};

use crate::namespace::{Builder, filesets_dir};
use crate::{CellPath, Host, Identity, Label, Namespace, Reference, StateDir};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    pub name: Label,
    pub directory: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Referral {
    pub path: CellPath,
    pub reference: Reference,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub exports: Vec<Export>,
    pub referrals: Vec<Referral>,
    pub rules: Rules,
    pub advertise: Option<Host>,
}

#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    #[error("cannot export {}: {cause}", .0.display(), cause = .1)]
    Directory(PathBuf, io::Error),
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error("two exports are called {0}; name one with --export NAME=DIR")]
    SameName(Label),
    #[error("cannot export both {} and {}: one contains the other, and locks would not hold between them", .0.display(), .1.display())]
    Overlap(PathBuf, PathBuf),
    #[error("cannot export {}: it contains the state directory, with the cell's keys; give a --state outside it", .0.display())]
    ContainsState(PathBuf),
    #[error("cannot refer {0}: {1}")]
    Referral(CellPath, String),
}

impl Plan {
    /// Opens the exports. `identity` learns of new ones, and must be saved before they are served.
    pub fn open(self, state: &StateDir, identity: &mut Identity) -> Result<Namespace, PlanError> {
        self.check_exports(state)?;
        self.check_referrals()?;
        let (revision, changed) = identity.layout_revision(&self.describe_junctions());
        let mut builder = Builder::new(identity, self.rules, revision, changed);
        let mut stores = BTreeMap::new();
        for Export { name, directory } in &self.exports {
            let id = identity.fileset_id(name);
            let store: Arc<dyn Store> =
                Arc::new(InPlaceStore::open(directory, &state.index(id), ObjectSpace(id.0))?);
            builder.add_export(id, name, store.clone());
            stores.insert(name.to_name(), (id, store));
        }
        for Referral { path, reference } in self.referrals {
            let (name, parents) = path.names().split_last().expect("checked above");
            let (fileset, dir) = match parents
                .split_first()
                .and_then(|(top, rest)| Some((stores.get(top)?, rest)))
            {
                Some(((id, store), rest)) => (
                    *id,
                    walk(&**store, rest)
                        .map_err(|cause| PlanError::Referral(path.clone(), cause))?,
                ),
                None => builder.directory(parents),
            };
            let id = external_id(identity, &path, &reference);
            builder.add_external(id, reference, MountPoint { fileset, dir, name: name.clone() });
        }
        Ok(builder.finish(identity, self.advertise))
    }

    fn check_exports(&self, state: &StateDir) -> Result<(), PlanError> {
        let real = |Export { directory, .. }: &Export| {
            directory.canonicalize().map_err(|cause| PlanError::Directory(directory.clone(), cause))
        };
        for (index, export) in self.exports.iter().enumerate() {
            let directory = real(export)?;
            if reaches(&directory, state.path()) {
                return Err(PlanError::ContainsState(directory));
            }
            for earlier in &self.exports[..index] {
                let other = real(earlier)?;
                if reaches(&other, &directory) || reaches(&directory, &other) {
                    return Err(PlanError::Overlap(other, directory));
                }
                if earlier.name == export.name {
                    return Err(PlanError::SameName(export.name.clone()));
                }
            }
        }
        Ok(())
    }

    fn check_referrals(&self) -> Result<(), PlanError> {
        for (index, Referral { path, .. }) in self.referrals.iter().enumerate() {
            let nests =
                |other: &&Referral| path.starts_with(&other.path) || other.path.starts_with(path);
            let cause = if path.names().first().is_none_or(|top| *top == filesets_dir()) {
                "that path is the cell's own; choose one such as /archive".into()
            } else if self.exports.iter().any(|export| CellPath::from(&export.name) == *path) {
                "an export is there".into()
            } else if let Some(other) = self.referrals[..index].iter().find(nests) {
                format!("{} is a referral too, and one cannot be at or inside another", other.path)
            } else {
                continue;
            };
            return Err(PlanError::Referral(path.clone(), cause));
        }
        Ok(())
    }

    fn describe_junctions(&self) -> String {
        let exports = self.exports.iter().map(|export| format!("{}\n", export.name));
        let referrals = self.referrals.iter().map(|r| format!("{}={}\n", r.path, r.reference));
        exports.chain(referrals).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }
}

/// Whether exporting `outer` serves `inner` too. An export stops at other file systems.
fn reaches(outer: &Path, inner: &Path) -> bool {
    let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
    let mut between = inner.ancestors().take_while(|path| path.starts_with(outer));
    inner.starts_with(outer) && between.all(|path| device(path) == device(outer))
}

fn walk(store: &dyn Store, path: &[Name]) -> Result<ObjectRef, String> {
    path.iter().try_fold(store.root(), |dir, name| match store.lookup(dir, name) {
        Ok(attrs) if attrs.kind == Kind::Directory => Ok(attrs.object),
        Ok(_) => Err(format!("{name:?} in the export is not a directory")),
        Err(cause) => Err(format!("cannot enter {name:?} in the export: {cause}")),
    })
}

/// Another server's export needs an `fsid` of its own, and the same one after a restart.
fn external_id(identity: &Identity, path: &CellPath, reference: &Reference) -> FilesetId {
    let hash = blake3::hash(format!("{} {path}={reference}", identity.cell_id()).as_bytes());
    FilesetId(u64::from_be_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes")))
}
