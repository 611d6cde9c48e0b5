//! All that the NFS server knows of its cell.

use std::net::SocketAddr;
use std::sync::Arc;

use fileset::{FilesetGeneration, FilesetId, HandleKey, Name, ObjectRef, Store};

use crate::{Junctions, MountPoint, Rules};

/// Answers "where is this fileset?". Every request asks again, so a new answer applies at once.
pub trait Cell: Send + Sync + 'static {
    /// The fileset at `/`.
    fn root(&self) -> FilesetId;

    /// `None` if there is no such fileset, which makes its handles stale.
    fn fileset(&self, id: FilesetId) -> Option<Arc<Fileset>>;

    /// Where a client at `peer`, which reached us at `local`, should look for the fileset, best
    /// first. May block for a short time.
    fn locations(
        &self,
        id: FilesetId,
        peer: SocketAddr,
        local: SocketAddr,
    ) -> Result<Vec<Location>, Unlocatable>;

    /// Who the server is to clients that reach it at `local`.
    fn service(&self, local: SocketAddr) -> ServiceIdentity;
}

/// Anything that has an `fsid`: a fileset proper, a part of the namespace, or another server's export.
#[derive(Clone)]
pub struct Fileset {
    pub id: FilesetId,
    pub generation: FilesetGeneration,
    pub key: HandleKey,
    pub rules: Arc<Rules>,
    /// `None` if clients must be referred elsewhere.
    pub store: Option<Arc<dyn Store>>,
    pub junctions: Junctions,
    /// Where `..` leads from the fileset's root.
    pub mounted_at: Option<MountPoint>,
}

impl Fileset {
    /// The root's handle outlives a generation: a client whose mount point went stale would have to remount.
    pub(crate) fn generation_of(&self, object: ObjectRef) -> FilesetGeneration {
        let is_root = self.store.as_ref().is_some_and(|store| store.root() == object);
        if is_root { FilesetGeneration::default() } else { self.generation }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// A host name, or an IP address without brackets.
    pub host: String,
    pub path: Vec<Name>,
}

/// No location of the fileset is known at the moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unlocatable;

/// The server as clients tell servers apart (RFC 8881, 2.10.4 and 2.10.5). Clients, and through
/// them all opens and locks, belong to one of these and not to the process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServiceIdentity {
    /// Clients take two addresses with one owner for one server.
    pub owner: Arc<[u8]>,
    /// Clients reclaim their locks only if this has not changed.
    pub scope: Arc<[u8]>,
}
