//! Opening what lies under the exported directory, and nothing else.

use std::collections::HashSet;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::fs::{
    self, AtFlags, FileType, Mode, OFlags, ResolveFlags, Statx, StatxAttributes, StatxFlags,
};
use rustix::io::Errno;

use super::backing::FsType;
use super::generation::Method;
use super::owner;
use super::sys::KernelHandle;
use crate::{
    Attrs, Change, Device, Error, Kind, Name, ObjectGeneration, ObjectId, ObjectRef, Result,
    Timestamp,
};

/// Objects are served down to this many names from the root. It also ends cycles in stale hints.
pub(super) const DEPTH_MAX: usize = 4096;
const PATH_BYTES_MAX: usize = libc::PATH_MAX as usize - 1;
const MOUNTS_LOGGED_MAX: usize = 64;

pub(super) struct Tree {
    pub(super) path: PathBuf,
    /// As it was at the start. Its descriptor is open for reading, but shared: never list it.
    pub(super) root: Node,
    method: Method,
    /// Is mixed into every generation but the root's.
    salt: u64,
    /// `path` has been seen to lead to something other than `root`.
    displaced: AtomicBool,
    device: (u32, u32),
    /// Overlayfs gives each file the device of its layer.
    files_share_device: bool,
    mounts_logged: Mutex<HashSet<(ObjectId, Name)>>,
}

/// An object, held by a descriptor that need allow no I/O. While it is held its inode is not reused.
#[derive(Clone)]
pub(super) struct Node {
    fd: Arc<OwnedFd>,
    /// As they were when it was opened, with the bare change time as the change value.
    pub(super) attrs: Attrs,
    pub(super) handle: Option<KernelHandle>,
    pub(super) depth: usize,
}

impl Tree {
    pub(super) fn new(
        path: PathBuf,
        root: OwnedFd,
        fs_type: FsType,
        method: Method,
        salt: u64,
    ) -> rustix::io::Result<Self> {
        let stat = stat(root.as_fd())?;
        let identity = method.apply_to_root(root.as_fd(), &stat)?;
        Ok(Self {
            path,
            root: Node::new(root, &stat, identity, 0),
            method,
            salt,
            displaced: false.into(),
            device: (stat.stx_dev_major, stat.stx_dev_minor),
            files_share_device: fs_type != FsType::OVERLAY,
            mounts_logged: Mutex::default(),
        })
    }

    pub(super) fn salted(&self, generation: ObjectGeneration) -> ObjectGeneration {
        ObjectGeneration(generation.0 ^ self.salt)
    }

    pub(super) fn keeps_old_handles(&self) -> bool {
        self.method != Method::Watch && self.salt == 0
    }

    pub(super) fn is_displaced(&self) -> bool {
        self.displaced.load(Ordering::Relaxed)
    }

    /// Looks whether the path still leads to the root. An I/O error shows nothing either way.
    pub(super) fn check_path(&self) {
        let flags = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
        let displaced = match fs::statx(fs::CWD, &self.path, flags, StatxFlags::INO) {
            Ok(stat) => {
                (stat.stx_dev_major, stat.stx_dev_minor) != self.device
                    || stat.stx_ino != self.root.id().0
            }
            Err(errno) => matches!(errno, Errno::NOENT | Errno::NOTDIR),
        };
        self.displaced.store(displaced, Ordering::Relaxed);
    }

    /// Follows no symlink. Anything on another mount or subvolume gives [`Error::CrossDevice`].
    pub(super) fn child(&self, dir: &Node, name: &Name) -> Result<Node> {
        let child =
            self.adopt(open_beneath(dir.as_fd(), name.as_bytes()), dir.depth_of_children()?);
        if matches!(child, Err(Error::CrossDevice)) {
            self.log_mount(dir, name);
        }
        child
    }

    /// `None` if the names lead to nothing that is served.
    pub(super) fn descend<'a>(
        &self,
        from: &Node,
        names: impl Iterator<Item = &'a Name>,
    ) -> Result<Option<Node>> {
        let (pieces, count) = join(names);
        let Some((first, rest)) = pieces.split_first() else {
            return from.refreshed().map(Some);
        };
        let fd = open_beneath(from.as_fd(), first)
            .and_then(|fd| rest.iter().try_fold(fd, |fd, piece| open_beneath(fd.as_fd(), piece)));
        match fd {
            Err(Errno::LOOP) => Ok(None),
            fd => unless_missing(self.adopt(fd, from.depth + count)),
        }
    }

    pub(super) fn adopt(&self, fd: rustix::io::Result<OwnedFd>, depth: usize) -> Result<Node> {
        let fd = fd?;
        let stat = stat(fd.as_fd())?;
        // A btrfs subvolume is no mount, but has its own inode numbers and says so by its device.
        let elsewhere = (stat.stx_dev_major, stat.stx_dev_minor) != self.device;
        if elsewhere && (self.files_share_device || kind(&stat) == Kind::Directory) {
            return Err(Error::CrossDevice);
        }
        let (generation, handle) = self.method.apply(fd.as_fd(), &stat)?;
        Ok(Node::new(fd, &stat, (self.salted(generation), handle), depth))
    }

    /// The attributes of an entry that is on this mount, but for its generation. Opens nothing.
    pub(super) fn peek(&self, dir: &Node, name: &Name) -> Option<Attrs> {
        let _true_modes = owner::no_loans();
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let stat = fs::statx(dir, name.as_bytes(), flags, StatxFlags::BASIC_STATS).ok()?;
        let known_not_to_be = stat.stx_attributes_mask.difference(stat.stx_attributes);
        let is_here = known_not_to_be.contains(StatxAttributes::MOUNT_ROOT)
            && (stat.stx_dev_major, stat.stx_dev_minor) == self.device;
        let object = ObjectRef { id: ObjectId(stat.stx_ino), generation: ObjectGeneration(0) };
        (is_here && dir.depth < DEPTH_MAX).then(|| attrs(object, &stat))
    }

    /// `held` as it is now, if it has that name.
    pub(super) fn confirm(&self, dir: &Node, name: &Name, held: Node) -> Option<Node> {
        let attrs = self.peek(dir, name).filter(|it| it.object.id == held.id())?;
        let attrs = Attrs { object: held.attrs.object, ..attrs };
        Some(Node { attrs, depth: dir.depth + 1, ..held })
    }

    fn log_mount(&self, dir: &Node, name: &Name) {
        let mut logged = self.mounts_logged.lock();
        if logged.len() < MOUNTS_LOGGED_MAX && logged.insert((dir.id(), name.clone())) {
            let parent = std::fs::read_link(dir.proc_path()).unwrap_or_else(|_| self.path.clone());
            tracing::warn!(
                "{name:?} in {parent:?} is another mount or subvolume, and is not served: \
                 export it separately"
            );
        }
    }
}

impl Node {
    fn new(
        fd: OwnedFd,
        stat: &Statx,
        (generation, handle): (ObjectGeneration, Option<KernelHandle>),
        depth: usize,
    ) -> Self {
        let attrs = attrs(ObjectRef { id: ObjectId(stat.stx_ino), generation }, stat);
        Self { fd: Arc::new(fd), attrs, handle, depth }
    }

    /// `fd` is another descriptor of the same object.
    pub(super) fn held_by(&self, fd: OwnedFd) -> Self {
        Self { fd: Arc::new(fd), ..self.clone() }
    }

    pub(super) fn id(&self) -> ObjectId {
        self.attrs.object.id
    }

    pub(super) fn is_dir(&self) -> bool {
        self.attrs.kind == Kind::Directory
    }

    pub(super) fn depth_of_children(&self) -> Result<usize> {
        if self.depth < DEPTH_MAX { Ok(self.depth + 1) } else { Err(Error::NameTooLong) }
    }

    pub(super) fn attrs_now(&self) -> rustix::io::Result<Attrs> {
        Ok(attrs(self.attrs.object, &stat(self.as_fd())?))
    }

    pub(super) fn refreshed(&self) -> Result<Self> {
        Ok(Self { attrs: self.attrs_now()?, ..self.clone() })
    }

    /// Leads to this very inode, even if it is a symlink, and wherever it has been moved.
    pub(super) fn proc_path(&self) -> String {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd())
    }

    /// Opens a file or a directory for I/O. Opening anything else could block or have effects.
    pub(super) fn reopen(&self, access: OFlags) -> rustix::io::Result<OwnedFd> {
        if !matches!(self.attrs.kind, Kind::File | Kind::Directory) {
            return Err(Errno::INVAL);
        }
        // Without O_NONBLOCK, a local process's lease would hold this thread for most of a minute.
        fs::open(self.proc_path(), access | OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::empty())
    }
}

impl AsFd for Node {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Turns the errors that say "nothing of ours is there" into `None`.
pub(super) fn unless_missing(node: Result<Node>) -> Result<Option<Node>> {
    match node {
        Ok(node) => Ok(Some(node)),
        Err(
            Error::NotFound
            | Error::NotDirectory
            | Error::CrossDevice
            | Error::NameTooLong
            | Error::Stale,
        ) => Ok(None),
        Err(error) => Err(error),
    }
}

pub(super) fn open_beneath(dir: BorrowedFd<'_>, path: &[u8]) -> rustix::io::Result<OwnedFd> {
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat2(dir, path, flags, Mode::empty(), resolve)
}

pub(super) fn stat(fd: BorrowedFd<'_>) -> rustix::io::Result<Statx> {
    let _true_modes = owner::no_loans();
    fs::statx(fd, c"", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS | StatxFlags::BTIME)
}

/// Joins names into as few paths as the kernel will take, and counts the names.
fn join<'a>(names: impl Iterator<Item = &'a Name>) -> (Vec<Vec<u8>>, usize) {
    let (mut pieces, mut count) = (Vec::<Vec<u8>>::new(), 0);
    for name in names.map(Name::as_bytes) {
        count += 1;
        match pieces.last_mut() {
            Some(piece) if piece.len() + 1 + name.len() <= PATH_BYTES_MAX => {
                piece.push(b'/');
                piece.extend_from_slice(name);
            }
            _ => pieces.push(name.to_vec()),
        }
    }
    (pieces, count)
}

fn kind(stat: &Statx) -> Kind {
    match FileType::from_raw_mode(stat.stx_mode.into()) {
        FileType::RegularFile => Kind::File,
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::BlockDevice => Kind::BlockDevice,
        FileType::CharacterDevice => Kind::CharDevice,
        FileType::Fifo => Kind::Fifo,
        FileType::Socket | FileType::Unknown => Kind::Socket,
    }
}

fn attrs(object: ObjectRef, stat: &Statx) -> Attrs {
    let time = |time: fs::StatxTimestamp| Timestamp { seconds: time.tv_sec, nanos: time.tv_nsec };
    Attrs {
        object,
        kind: kind(stat),
        mode: u32::from(stat.stx_mode) & 0o7777,
        uid: stat.stx_uid,
        gid: stat.stx_gid,
        links: stat.stx_nlink,
        size_bytes: stat.stx_size,
        used_bytes: stat.stx_blocks.saturating_mul(512),
        device: Device { major: stat.stx_rdev_major, minor: stat.stx_rdev_minor },
        accessed: time(stat.stx_atime),
        modified: time(stat.stx_mtime),
        changed: time(stat.stx_ctime),
        change: Change(time(stat.stx_ctime).as_nanos()),
    }
}
