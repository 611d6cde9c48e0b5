//! The steps that put a junction into a fileset, or take one out.

use std::ops::ControlFlow;
use std::time::Duration;

use celldb::{Outcome, Place, snapshots_dir};
use fileset::acl::Acl;
use fileset::{
    Attrs, Body, Cookie, Error, FilesetId, Kind, Name, NewObject, ObjectRef, Protection, Store,
    Subtree,
};
use names::CellPath;

use super::Worker;
use crate::stores::directories;

const LINKS_NAMED: usize = 10;

impl Worker {
    /// Finds the directory that is to become a fileset.
    pub(super) fn inspect_subtree(
        &self,
        fileset: FilesetId,
        path: &CellPath,
    ) -> Result<Outcome, String> {
        let store = self.node.store(&self.member, fileset)?;
        let root = directories(&*store, path.names())?.pop().unwrap_or(store.root());
        if self.node.storage.store(fileset).is_some()
            && store.lookup(root, &snapshots_dir()).is_ok()
        {
            return Err(
                "it has an entry .snapshot, which the fileset's own would hide; rename that first"
                    .into(),
            );
        }
        let links =
            Subtree::new(store, root).crossing_links(path.to_string().as_bytes(), LINKS_NAMED);
        let links =
            links.map_err(|cause| format!("cannot look through {path} for hard links: {cause}"))?;
        if links.is_empty() {
            return Ok(Outcome::Object(root));
        }
        let names =
            Vec::from_iter(links.iter().map(|name| format!("{:?}", String::from_utf8_lossy(name))));
        Err(format!(
            "hard links would cross the boundary: {}; replace them with copies first",
            names.join(", ")
        ))
    }

    /// The child is paused, so nothing can be opened in it after the count.
    pub(super) fn merge(&self, child: FilesetId, place: &Place, force: bool) -> Result<(), String> {
        match self.node.open_files(child) {
            0 => {}
            _ if force => {}
            count => {
                return Err(format!(
                    "clients have {count} of its files open, which would go stale; close them, or give --force"
                ));
            }
        }
        let is_managed = self.record(child).is_some_and(|fileset| fileset.pool().is_some());
        let (true, Some(parent), Some((name, above))) =
            (is_managed, place.within, place.path.names().split_last())
        else {
            return Ok(());
        };
        // The two are in one pool, so once the parent is open, a child that is missing has been merged.
        let store = self.node.store(&self.member, parent)?;
        let dir = directories(&*store, above)?.pop().unwrap_or(store.root());
        let is_merged = || self.node.storage.store(child).is_none();
        let covered = store.lookup(dir, name).ok().filter(|_| !is_merged());
        if covered.is_some_and(|covered| {
            covered.kind != Kind::Directory || store.remove(dir, name).is_err()
        }) {
            return Err(format!(
                "its junction hides an older {name:?}; unmount it, move that away, mount it again, and then demote it"
            ));
        }
        match self.storage(|storage| storage.demote(child, parent, dir, name)) {
            // What fails after the merge is only the freeing of space, which goes on by itself.
            _ if is_merged() => Ok(()),
            Err(cause) if cause == Error::Quota.to_string() => {
                Err("its files would not fit in its parent's quota; raise that first".into())
            }
            result => result,
        }
    }

    pub(super) fn split(
        &self,
        parent: FilesetId,
        root: ObjectRef,
        child: FilesetId,
    ) -> Result<(), String> {
        // Those granted through the parent would not follow the rules of the child.
        self.node.recall_delegations(&self.member, parent, Duration::ZERO);
        let result = self.storage(|storage| storage.promote(parent, root, child));
        if self.node.storage.store(child).is_some() { Ok(()) } else { result }
    }

    pub(super) fn make_parents(
        &self,
        fileset: FilesetId,
        path: &CellPath,
        like: Option<FilesetId>,
    ) -> Result<(), String> {
        let model = like.and_then(|snapshot| self.node.storage.store(snapshot));
        let made = parent_of(&*self.node.store(&self.member, fileset)?, path, model.as_deref());
        self.node.reconcile(true);
        made.map(drop).map_err(|cause| {
            format!("it has been restored, but its junction at {path} is not shown: {cause}")
        })
    }
}

/// The directory that the last name of `path` is in, made if need be. A new directory has the owner,
/// mode and ACL of the one at its path in `model`, or else is like its parent.
fn parent_of(
    store: &dyn Store,
    path: &CellPath,
    model: Option<&dyn Store>,
) -> Result<Attrs, String> {
    let root = store.attrs(store.root()).map_err(|cause| cause.to_string())?;
    let parents = path.names().split_last().map_or(&[][..], |(_, parents)| parents);
    (0..parents.len()).try_fold(root, |dir, depth| {
        let modelled = model.map_or(Ok(None), |model| directory_like(model, &parents[..=depth]));
        let new = modelled.map_err(|cause| cause.to_string())?.unwrap_or_else(|| NewObject {
            protection: Protection::Inherited { umask: 0 },
            ..NewObject::new(Body::Directory, dir.mode, (dir.uid, dir.gid))
        });
        enter_or_make(store, &dir, &parents[depth], &new)
    })
}

fn directory_like(model: &dyn Store, path: &[Name]) -> fileset::Result<Option<NewObject>> {
    let root = model.attrs(model.root())?;
    let dir = match path.iter().try_fold(root, |dir, name| model.lookup(dir.object, name)) {
        Err(Error::NotFound | Error::NotDirectory) => return Ok(None),
        found => found?,
    };
    let protection = match model.xattr(dir.object, Acl::KEY) {
        Err(Error::NoXattr) => Protection::Mode,
        stored => Protection::Acl(Acl::from_stored(&stored?).map_err(|_| Error::Invalid)?),
    };
    Ok(Some(NewObject {
        protection,
        ..NewObject::new(Body::Directory, dir.mode, (dir.uid, dir.gid))
    }))
}

/// A junction may cover an empty directory, but nothing that clients would lose sight of.
pub(super) fn make_way(store: &dyn Store, path: &CellPath) -> Result<(), String> {
    let (Some(name), dir) = (path.names().last(), parent_of(store, path, None)?) else {
        return Ok(());
    };
    let is_empty = |dir| {
        store
            .list(dir, Cookie::START, false, &mut |_| ControlFlow::Break(()))
            .map(|flow| flow.is_continue())
    };
    match store.lookup(dir.object, name) {
        Err(Error::NotFound) => Ok(()),
        Ok(attrs) if attrs.kind == Kind::Directory && is_empty(attrs.object) == Ok(true) => Ok(()),
        Ok(_) => Err(format!(
            "the path is in use: a junction would hide {name:?}; move that away, or choose another path"
        )),
        Err(cause) => Err(format!("cannot look for {name:?}: {cause}")),
    }
}

fn enter_or_make(
    store: &dyn Store,
    dir: &Attrs,
    name: &Name,
    new: &NewObject,
) -> Result<Attrs, String> {
    let attrs = match store.lookup(dir.object, name) {
        Err(Error::NotFound) => store.create(dir.object, name, new).map(|created| created.attrs),
        found => found,
    };
    let attrs = attrs.map_err(|cause| format!("cannot make the directory {name:?}: {cause}"))?;
    if attrs.kind == Kind::Directory {
        Ok(attrs)
    } else {
        Err(format!("{name:?} is not a directory; choose another path"))
    }
}
