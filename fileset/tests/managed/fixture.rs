//! A server's storage with one fileset, and short ways to use a store by path.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Deref};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use fileset::managed::{Config, NewFileset, Storage};
use fileset::{
    AttrChanges, Attrs, Body, Cookie, Entry, FilesetId, Kind, Name, NewObject, ObjectRef, Result,
    Stability, Store,
};
use tempfile::TempDir;

pub(crate) const MAIN: FilesetId = FilesetId(1);
pub(crate) const MIB: usize = 1 << 20;
pub(crate) const FILE: Body = Body::File { size_bytes: 0, verifier: None };

/// The pools are the directories in `dir`.
pub(crate) struct Server {
    storage: Storage,
    pub dir: PathBuf,
    pub config: Config,
    scratch: Vec<TempDir>,
}

/// Nothing happens in the background, and nobody comes back for open files.
pub(crate) fn config() -> Config {
    Config { tick: Duration::from_secs(3600), reclaim_time: Duration::ZERO, ..Config::default() }
}

impl Server {
    pub(crate) fn new() -> Self {
        Self::with(config())
    }

    pub(crate) fn with(config: Config) -> Self {
        let scratch = TempDir::new().unwrap();
        let mut server = Self::at(scratch.path(), config);
        server.scratch.push(scratch);
        server.make(MAIN);
        server
    }

    pub(crate) fn at(dir: &Path, config: Config) -> Self {
        let pools = ["main", "bulk"].map(|name| (name.into(), dir.join(name)));
        let storage = Storage::open(config.clone(), pools).unwrap();
        Self { storage, dir: dir.into(), config, scratch: Vec::new() }
    }

    /// Another server with the same pools.
    pub(crate) fn neighbour(&self, owner: u64) -> Self {
        Self::at(&self.dir, Config { owner, ..self.config.clone() })
    }

    pub(crate) fn make(&self, id: FilesetId) {
        self.create(id, &NewFileset { pool: "main".into(), uid: 7, gid: 8, mode: 0o755 }).unwrap();
    }

    pub(crate) fn restart(&mut self) {
        self.shutdown().unwrap();
        self.storage = Self::at(&self.dir, self.config.clone()).storage;
    }

    /// Goes on with the files as the process would leave them if it were killed now.
    pub(crate) fn kill(&mut self) {
        self.kill_and(|_| {});
    }

    pub(crate) fn kill_and(&mut self, meanwhile: impl FnOnce(&Path)) {
        let copy = copy_pools(&self.dir);
        meanwhile(copy.path());
        self.dir = copy.path().into();
        self.restart();
        self.scratch = vec![copy];
    }

    pub(crate) fn files(&self, id: FilesetId) -> Files {
        Files(self.store(id).unwrap())
    }

    pub(crate) fn ids(&self) -> Vec<FilesetId> {
        self.list("main").unwrap().iter().map(|listed| listed.id).collect()
    }

    #[track_caller]
    pub(crate) fn assert_sound(&self) {
        self.ids().into_iter().for_each(|id| assert_eq!(self.check(id).unwrap(), [], "in {id}"));
    }

    /// The room that blocks take in the pool, once all that is free has been given back.
    pub(crate) fn block_bytes(&self, pool: &str) -> usize {
        self.tidy().unwrap();
        let segments = find(&self.dir.join(pool), ".v1").into_iter();
        segments.map(|path| path.metadata().unwrap().blocks() as usize * 512).sum()
    }

    /// Destroys everything, which must leave nothing.
    pub(crate) fn assert_empties(&self) {
        let filesets = self.list("main").unwrap().into_iter().filter(|it| it.snapshot_of.is_none());
        filesets.for_each(|listed| self.destroy(listed.id).unwrap());
        for pool in ["main", "bulk"] {
            let left = self.dir.join(pool).read_dir().unwrap().map(|it| it.unwrap().file_name());
            assert_eq!(
                Vec::from_iter(left.filter(|name| name != "ballast" && name != ".ballast-inodes")),
                [""; 0]
            );
        }
    }
}

impl Deref for Server {
    type Target = Storage;

    fn deref(&self) -> &Storage {
        &self.storage
    }
}

pub(crate) fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

pub(crate) fn copy_pools(dir: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    run(Command::new("cp").args(["-aT", "--sparse=auto"]).arg(dir).arg(copy.path()));
    copy
}

/// The files below `dir` whose names end so.
pub(crate) fn find(dir: &Path, ending: &str) -> Vec<PathBuf> {
    let paths = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let below = |path: PathBuf| if path.is_dir() { find(&path, ending) } else { vec![path] };
    paths.flat_map(below).filter(|path| path.to_str().unwrap().ends_with(ending)).collect()
}

/// Bytes that are never zero, and differ from block to block and from seed to seed.
pub(crate) fn bytes(seed: u8, length: usize) -> Vec<u8> {
    let period = Vec::from_iter((0..4099_usize).map(|at| (at * 31 + at / 255) as u8 ^ seed));
    let period = Vec::from_iter(period.into_iter().map(|byte| byte.max(1)));
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}

pub(crate) fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

pub(crate) fn new_object(body: Body) -> NewObject {
    NewObject::new(body, 0o644, (1000, 100))
}

/// Everything about one object. Data is kept as its hash, to keep failures readable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Seen {
    pub attrs: Attrs,
    pub data: blake3::Hash,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

/// Paths are relative to the root, which is the empty one.
pub(crate) struct Files(pub Arc<dyn Store>);

impl Deref for Files {
    type Target = dyn Store;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl Files {
    pub(crate) fn find(&self, path: &str) -> Result<ObjectRef> {
        let mut parts = path.split('/').filter(|part| !part.is_empty());
        parts.try_fold(self.root(), |dir, part| Ok(self.lookup(dir, &name(part))?.object))
    }

    #[track_caller]
    pub(crate) fn at(&self, path: &str) -> ObjectRef {
        self.find(path).unwrap()
    }

    pub(crate) fn place(&self, path: &str) -> (ObjectRef, Name) {
        let (dir, last) = path.rsplit_once('/').unwrap_or(("", path));
        (self.at(dir), name(last))
    }

    pub(crate) fn make(&self, path: &str, body: Body) -> Result<ObjectRef> {
        let (dir, name) = self.place(path);
        Ok(self.create(dir, &name, &new_object(body))?.attrs.object)
    }

    pub(crate) fn mkdir(&self, path: &str) -> ObjectRef {
        self.make(path, Body::Directory).unwrap()
    }

    /// Makes the file if it is missing, and writes at its start, stably.
    pub(crate) fn put(&self, path: &str, data: &[u8]) -> ObjectRef {
        let file = self.find(path).or_else(|_| self.make(path, FILE)).unwrap();
        for (offset, part) in (0..).step_by(MIB).zip(data.chunks(MIB)) {
            self.write(file, offset, part, Stability::Unstable).unwrap();
        }
        self.commit(file).unwrap();
        file
    }

    pub(crate) fn get(&self, path: &str) -> Vec<u8> {
        self.contents(self.at(path)).unwrap()
    }

    pub(crate) fn contents(&self, file: ObjectRef) -> Result<Vec<u8>> {
        self.read(file, 0, u32::MAX).map(|read| read.data.into())
    }

    pub(crate) fn unlink(&self, path: &str) {
        let (dir, name) = self.place(path);
        self.remove(dir, &name).unwrap();
    }

    pub(crate) fn mv(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.place(from), self.place(to));
        self.rename((from.0, &from.1), (to.0, &to.1)).map(drop)
    }

    pub(crate) fn resize(&self, file: ObjectRef, size_bytes: u64) -> Result<()> {
        self.set_attrs(file, &AttrChanges { size_bytes: Some(size_bytes), ..Default::default() })
    }

    pub(crate) fn entries(&self, dir: ObjectRef) -> Vec<Entry> {
        let mut entries = Vec::new();
        let mut visit = |entry| {
            entries.push(entry);
            ControlFlow::Continue(())
        };
        assert!(self.list(dir, Cookie::START, true, &mut visit).unwrap().is_continue());
        entries
    }

    pub(crate) fn picture(&self) -> BTreeMap<String, Seen> {
        let mut picture = BTreeMap::new();
        let mut waiting = vec![(String::new(), self.attrs(self.root()).unwrap())];
        while let Some((path, attrs)) = waiting.pop() {
            if attrs.kind == Kind::Directory {
                let child = |it: Entry| (format!("{path}/{}", it.name), it.attrs.unwrap());
                waiting.extend(self.entries(attrs.object).into_iter().map(child));
            }
            picture.insert(path, self.see(attrs));
        }
        picture
    }

    fn see(&self, attrs: Attrs) -> Seen {
        let data = match attrs.kind {
            Kind::File => self.contents(attrs.object).unwrap(),
            Kind::Symlink => self.read_link(attrs.object).unwrap(),
            _ => Vec::new(),
        };
        let with_value = |key: Vec<u8>| (key.clone(), self.xattr(attrs.object, &key).unwrap());
        let xattrs = self.xattr_keys(attrs.object).unwrap().into_iter().map(with_value).collect();
        Seen { attrs, data: blake3::hash(&data), xattrs }
    }
}
