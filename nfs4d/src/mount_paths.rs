//! Search permission on the directories above a fileset's junction.
//!
//! A client can come to a fileset's root without passing through them: by `.filesets`, by a referral,
//! or by a name that its kernel has cached for another user. So it is the root that refuses a caller
//! who could walk none of the fileset's paths. As everywhere in NFS, the handle of an object below
//! the root does not depend on the directories above it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::acl::Acl;
use fileset::{Attrs, Change, Device, FilesetId, Kind, Name, ObjectRef, Store, Timestamp};
use hashlink::LruCache;
use nfs4_proto::{Opcode, Status};
use parking_lot::Mutex;

use crate::acls::acl_of;
use crate::caller::{EXECUTE, Guarded};
use crate::node::{ABSENT_ROOT, Node};
use crate::ops::catalog;
use crate::request::Request;
use crate::status::{self, OrStatus, Result, require};
use crate::{Copies, Fileset, Reach, Server, wire};

/// How long another server's answer admits callers before it is asked again.
const ANSWER_LIFETIME: Duration = Duration::from_secs(1);
/// Bounds the age of the last answer when the server that gave it goes down.
const REFRESH_INTERVAL: Duration = Duration::from_secs(10);
const ANSWERS_MAX: usize = 1 << 16;
/// Of filesets that are mounted in one another.
const NESTING_MAX: usize = 256;

/// What a caller must be able to walk in order to use a fileset's root.
#[derive(Clone, Debug)]
pub struct MountPaths {
    /// Any one of these. Empty if the fileset itself has no such condition.
    pub any_of: Vec<MountPath>,
    /// The caller must also be able to reach this fileset, which it is a replica of.
    pub source: Option<FilesetId>,
}

/// The directories from the root of one fileset down to the one that has a junction.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct MountPath {
    pub within: FilesetId,
    pub dirs: Vec<Name>,
    /// The root of a fileset that is a directory of `within`, on this server. Local programs can move
    /// it, so the directories that are above it now count in place of `dirs`.
    pub subtree: Option<ObjectRef>,
}

/// The attributes and the ACL of each directory of a [`MountPath`], the root first.
pub(crate) type Directories = Arc<[(Attrs, Option<Arc<Acl>>)]>;

#[derive(Clone)]
struct Answer {
    directories: Directories,
    given: Instant,
    /// After a failure, so that not every request waits for the next.
    not_before: Instant,
}

/// The last answer for each path, which stands in while its server or disk is down.
pub(crate) struct PathCache(Mutex<LruCache<MountPath, Answer>>);

impl PathCache {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(LruCache::new(ANSWERS_MAX)))
    }
}

impl Server {
    /// Learns the permissions above these filesets ahead of an outage. Blocks.
    pub fn refresh_mount_paths(&self, mut filesets: Vec<FilesetId>) {
        let (mut seen, mut asked) = (HashSet::new(), HashSet::new());
        while let Some(id) = filesets.pop() {
            let paths = self.cell.fileset(id).and_then(|it| it.mount_paths.clone());
            let Some(paths) = paths.filter(|_| seen.insert(id)) else { continue };
            for path in paths.any_of.iter().filter(|&path| asked.insert(path.clone())) {
                // After a failure, the next call tries again.
                let _ = self.directories(path, REFRESH_INTERVAL);
                filesets.push(path.within);
            }
            filesets.extend(paths.source);
        }
    }

    /// As they were at most `max_age` ago, unless their fileset's only server or disk has failed.
    fn directories(&self, path: &MountPath, max_age: Duration) -> Result<Directories> {
        let (last, asked) = (self.paths.0.lock().get(path).cloned(), Instant::now());
        let is_usable = |it: &&Answer| asked < it.given + max_age || asked < it.not_before;
        if let Some(last) = last.as_ref().filter(is_usable) {
            return Ok(last.directories.clone());
        }
        let result = match self.cell.holder(path.within) {
            Some(holder) => self.ask_for_directories(holder, path),
            None => self.read_directories(path),
        };
        let fails_over = || {
            let copies = self.cell.fileset(path.within).map(|it| it.copies);
            matches!(copies, Some(Copies::Writable | Copies::Behind))
        };
        let answer = match (result, last) {
            (Ok(directories), _) => Answer { directories, given: asked, not_before: asked },
            // An answer that will soon be there is worth waiting for.
            (Err(Status::Delay), _) => return Err(Status::Delay),
            (Err(Status::Io), _) if fails_over() => return Err(Status::Delay),
            (Err(_), Some(last)) => Answer { not_before: asked + 5 * asked.elapsed(), ..last },
            (Err(Status::Noent | Status::Notdir), None) => return Err(Status::Access),
            (Err(_), None) => return Err(Status::Delay),
        };
        let mut answers = self.paths.0.lock();
        if answers.peek(path).is_none_or(|other| other.given <= answer.given) {
            answers.insert(path.clone(), answer.clone());
        }
        Ok(answer.directories)
    }

    /// From this server's own store. NOENT if the path does not exist.
    pub(crate) fn read_directories(&self, path: &MountPath) -> Result<Directories> {
        let fileset = self.cell.fileset(path.within).ok_or(Status::Delay)?;
        let is_nowhere = fileset.reach == Reach::Fixed;
        let missing = if is_nowhere { Status::Noent } else { Status::Delay };
        let store = fileset.store.as_deref().ok_or(missing)?;
        let chain = match path.subtree {
            Some(root) => ancestors(store, root),
            None => along(store, &path.dirs),
        }
        .or_status()?;
        let with_acl = |attrs: Attrs| {
            require(attrs.kind == Kind::Directory, Status::Noent)?;
            acl_of(store, &attrs).map(|acl| (attrs, acl))
        };
        chain.into_iter().map(with_acl).collect()
    }
}

fn along(store: &dyn Store, names: &[Name]) -> fileset::Result<Vec<Attrs>> {
    let mut chain = vec![store.attrs(store.root())?];
    for name in names {
        chain.push(store.lookup(chain[chain.len() - 1].object, name)?);
    }
    Ok(chain)
}

fn ancestors(store: &dyn Store, mut dir: ObjectRef) -> fileset::Result<Vec<Attrs>> {
    let mut chain = Vec::new();
    while let Some(parent) = store.parent(dir)? {
        chain.push(store.attrs(parent)?);
        dir = parent;
    }
    chain.reverse();
    Ok(chain)
}

impl Request<'_> {
    /// Comes before each operation. If it uses a root that the caller could not have walked to, its
    /// own permission check then fails.
    pub(crate) fn guard_roots(&mut self, opcode: Opcode) {
        let refusal = |node: &Option<Node>| {
            let node = node.as_ref().filter(|node| node.fileset.mount_paths.is_some())?;
            let is_root = node.store().ok()?.root() == node.object;
            (is_root && needs_permission(opcode))
                .then(|| self.check_mount_paths(&node.fileset, ANSWER_LIFETIME).err())?
        };
        let refusals = [refusal(&self.current), refusal(&self.saved)];
        for (node, refusal) in [&mut self.current, &mut self.saved].into_iter().zip(refusals) {
            node.iter_mut().for_each(|node| node.refusal = refusal);
        }
    }

    /// ACCESS unless the caller could walk to the fileset. Another server's answer that is no older
    /// than `max_age` may admit the caller, and only a new one refuses.
    pub(crate) fn check_mount_paths(&self, fileset: &Fileset, max_age: Duration) -> Result<()> {
        let walk = |max_age| {
            Walk { request: self, max_age, results: HashMap::new() }.reach(fileset, NESTING_MAX)
        };
        match walk(max_age) {
            Err(Status::Access) if !max_age.is_zero() => walk(Duration::ZERO),
            result => result,
        }
    }
}

fn needs_permission(opcode: Opcode) -> bool {
    catalog::uses_current(opcode)
        && !matches!(opcode, Opcode::Getattr | Opcode::Getfh | Opcode::Verify | Opcode::Nverify)
}

/// One search for a path that the caller may walk.
struct Walk<'a> {
    request: &'a Request<'a>,
    max_age: Duration,
    /// For the filesets on the way, which may be on many paths.
    results: HashMap<FilesetId, Result<()>>,
}

impl Walk<'_> {
    fn reach(&mut self, fileset: &Fileset, depth_left: usize) -> Result<()> {
        let Some(paths) = &fileset.mount_paths else { return Ok(()) };
        let depth_left = depth_left.checked_sub(1).ok_or(Status::Access)?;
        // A source can be mounted inside its own replica, and is not reached by that path.
        if let Some(&known) = self.results.get(&fileset.id) {
            return known;
        }
        self.results.insert(fileset.id, Err(Status::Access));
        let result = self.walk_any(&paths.any_of, depth_left).and_then(|()| {
            let source = paths.source.and_then(|id| self.request.server.cell.fileset(id));
            source.map_or(Ok(()), |source| self.reach(&source, depth_left))
        });
        self.results.insert(fileset.id, result);
        result
    }

    fn walk_any(&mut self, paths: &[MountPath], depth_left: usize) -> Result<()> {
        let mut result = require(paths.is_empty(), Status::Access);
        for path in paths {
            match self.walk(path, depth_left) {
                Ok(()) => return Ok(()),
                Err(Status::Access) => {}
                undecided => result = undecided,
            }
        }
        result
    }

    fn walk(&mut self, path: &MountPath, depth_left: usize) -> Result<()> {
        let server = self.request.server;
        let parent = server.cell.fileset(path.within).ok_or(Status::Delay)?;
        // The flavour does not count, because a client changes it at each junction as it is told.
        let caller = self.request.caller_of_any_flavor(&parent.rules)?;
        if !caller.is_root() {
            let is_remote = server.cell.holder(path.within).is_some();
            let max_age = if is_remote { self.max_age } else { Duration::ZERO };
            for (attrs, acl) in server.directories(path, max_age)?.iter() {
                caller.check(&Guarded { attrs, acl: acl.clone() }, EXECUTE)?;
            }
        }
        self.reach(&parent, depth_left)
    }
}

impl From<&MountPath> for wire::MountPath {
    fn from(path: &MountPath) -> Self {
        let dirs = path.dirs.iter().map(|name| bytes::Bytes::copy_from_slice(name.as_bytes()));
        Self { within: path.within.0, dirs: dirs.collect() }
    }
}

impl TryFrom<wire::MountPath> for MountPath {
    type Error = Status;

    fn try_from(path: wire::MountPath) -> Result<Self> {
        let dirs = path.dirs.iter().map(|name| status::name(name)).collect::<Result<_>>()?;
        Ok(Self { within: FilesetId(path.within), dirs, subtree: None })
    }
}

pub(crate) fn pack(directories: &Directories) -> Vec<wire::Permissions> {
    let pack = |(attrs, acl): &(Attrs, Option<Arc<Acl>>)| wire::Permissions {
        mode: attrs.mode,
        uid: attrs.uid,
        gid: attrs.gid,
        acl: acl.as_ref().map(|acl| acl.to_stored().into()),
    };
    directories.iter().map(pack).collect()
}

/// Only the attributes that say who may search a directory are real.
pub(crate) fn unpack(packed: Vec<wire::Permissions>) -> Result<Directories> {
    let unpack = |wire::Permissions { mode, uid, gid, acl }| {
        let acl = acl.map(|it| Acl::from_stored(&it)).transpose().map_err(|_| Status::Io)?;
        let attrs = Attrs {
            object: ABSENT_ROOT,
            kind: Kind::Directory,
            mode,
            uid,
            gid,
            links: 0,
            size_bytes: 0,
            used_bytes: 0,
            device: Device::default(),
            accessed: Timestamp::default(),
            modified: Timestamp::default(),
            changed: Timestamp::default(),
            change: Change(0),
        };
        Ok((attrs, acl.map(Arc::new)))
    };
    packed.into_iter().map(unpack).collect()
}
