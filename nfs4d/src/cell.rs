//! All that the NFS server knows of its cell.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fileset::{FilesetGeneration, FilesetId, HandleKey, Name, ObjectRef, Store};

use crate::{Arbiter, Gate, Junctions, MountPaths, MountPoint, ObjectRules, Rules, Served};

/// Answers "where is this fileset?". Every request asks again, so a new answer applies at once.
pub trait Cell: Send + Sync + 'static {
    /// The fileset at `/`.
    fn root(&self) -> FilesetId;

    /// `None` if there is no such fileset, which makes its handles stale.
    fn fileset(&self, id: FilesetId) -> Option<Arc<Fileset>>;

    /// For a fileset that [`Cell::fileset`] lacks: whether it may be too new for this server to have
    /// heard of. May wait a moment to find out.
    fn may_have_missed(&self, _id: FilesetId) -> bool {
        false
    }

    /// Where the client should look for the fileset, best first. May block for a short time.
    fn locations(&self, id: FilesetId, enquiry: Enquiry) -> Result<Vec<Location>, Unlocatable>;

    /// The other server that has the fileset. `None` if this one does, or none of the cell's.
    fn holder(&self, id: FilesetId) -> Option<Holder>;

    /// Has the holder of a fileset answer with [`Server::answer_peer`](crate::Server::answer_peer).
    fn send(
        &self,
        about: FilesetId,
        to: Holder,
        message: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, Undelivered>;

    /// Is called for every request, so it must be quick.
    fn account(&self, served: &Served);

    /// Who the server is to the clients of its own addresses.
    fn own_service(&self) -> ServiceIdentity;
}

/// Anything that has an `fsid`: a fileset proper, a part of the namespace, or another server's export.
#[derive(Clone)]
pub struct Fileset {
    pub id: FilesetId,
    pub generation: FilesetGeneration,
    pub key: HandleKey,
    pub rules: Arc<Rules>,
    /// Set if some of the objects that its handles name may have other rules.
    pub object_rules: Option<Arc<dyn ObjectRules>>,
    /// `None` if every caller whom its rules admit may use its root.
    pub mount_paths: Option<Arc<MountPaths>>,
    /// `None` if it is not on this server.
    pub store: Option<Arc<dyn Store>>,
    /// Set if other servers change it too.
    pub arbiter: Option<Arc<dyn Arbiter>>,
    pub junctions: Junctions,
    /// Where `..` leads from the fileset's root.
    pub mounted_at: Option<MountPoint>,
    pub reach: Reach,
    /// Clients may have followed it to this server.
    pub has_moved: bool,
    pub copies: Copies,
    /// Nothing changes its files but requests to this server, unless
    /// [`Server::recall_delegations`](crate::Server::recall_delegations) has succeeded first.
    pub may_delegate: bool,
    /// `None` if it cannot change hands here.
    pub gate: Option<Arc<Gate>>,
    /// The filesets in which objects may have ended up that were once this one's.
    pub kin: Arc<[FilesetId]>,
}

/// Whether other servers have a fileset too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copies {
    None,
    ReadOnly,
    Writable,
    /// As `Writable`, and this server's is not current. [`Cell::holder`] then names another.
    Behind,
}

/// How clients get to a fileset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// It is on every server of the cell, or on none.
    Fixed,
    /// A client that comes to its junction is referred to it, unless it is here.
    Refer {
        /// False for a location that is out of date.
        is_offered: bool,
        /// A client can be sent to any of its servers without having walked there.
        can_follow: bool,
        /// It is always where the fileset around it is.
        is_part: bool,
    },
    /// Every server serves it.
    Forward,
}

impl Reach {
    pub(crate) fn can_follow(self) -> bool {
        matches!(self, Self::Refer { can_follow: true, .. })
    }
}

/// Another server. The number means something only to the [`Cell`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Holder(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undelivered {
    NotSent,
    /// It may or may not have been acted on.
    Lost,
}

/// A client's question where a fileset is.
#[derive(Clone, Copy, Debug)]
pub struct Enquiry {
    pub peer: SocketAddr,
    /// Where it reached the server that it talks to.
    pub local: SocketAddr,
    /// That server is another.
    pub is_forwarded: bool,
    /// It has the fileset mounted, and must go to the server that has its opens and locks.
    pub sent_to: Option<Holder>,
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
