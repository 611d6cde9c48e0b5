//! A store on a temporary directory, and ways to run a test under other conditions.

use std::ops::{ControlFlow, Deref};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use fileset::{
    AttrChanges, Attrs, Body, Cookie, Entry, Error, InPlaceStore, Name, NewObject, ObjectRef,
    ObjectSpace, Result, Stability, Store,
};
use rustix::process::{getegid, geteuid};
use tempfile::TempDir;

pub(crate) const FILE: Body = Body::File { size_bytes: 0, verifier: None };
const OTHER_USER: u32 = 54_321;
const RERUN: &str = "FILESET_TEST_RERUN";

pub(crate) struct Fixture {
    store: Option<InPlaceStore>,
    pub(crate) export: PathBuf,
    pub(crate) index: PathBuf,
    /// Holds the index, and the export unless that was given.
    pub(crate) outside: TempDir,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        Self::within(tempfile::tempdir().unwrap(), Path::new("export"))
    }

    /// For tests of many changes, each of which would wait for a disk.
    pub(crate) fn in_memory() -> Self {
        Self::within(tempfile::tempdir_in("/dev/shm").unwrap(), Path::new("export"))
    }

    pub(crate) fn on(export: &Path) -> Self {
        Self::within(tempfile::tempdir().unwrap(), export)
    }

    fn within(outside: TempDir, export: &Path) -> Self {
        let (export, index) = (outside.path().join(export), outside.path().join("index"));
        std::fs::create_dir_all(&export).unwrap();
        let mut fixture = Self { store: None, export, index, outside };
        fixture.restart();
        fixture
    }

    pub(crate) fn stop(&mut self) {
        self.store = None;
    }

    pub(crate) fn restart(&mut self) {
        self.stop();
        self.store = Some(InPlaceStore::open(&self.export, &self.index, ObjectSpace(1)).unwrap());
    }

    pub(crate) fn restart_without_index(&mut self) {
        self.stop();
        std::fs::remove_file(&self.index).unwrap();
        self.restart();
    }

    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.export.join(path)
    }

    /// Makes a file and its parents directly. Its content is its path.
    pub(crate) fn plant(&self, path: &str) {
        std::fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        std::fs::write(self.path(path), path).unwrap();
    }

    pub(crate) fn planted(&self, path: &str) -> ObjectRef {
        self.plant(path);
        self.find(path)
    }

    pub(crate) fn move_directly(&self, from: &str, to: &str) {
        std::fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub(crate) fn find(&self, path: &str) -> ObjectRef {
        path.split('/').fold(self.root(), |dir, part| self.lookup(dir, &name(part)).unwrap().object)
    }

    /// Creates an object in the root.
    pub(crate) fn make(&self, text: &str, new: &NewObject) -> Attrs {
        self.create(self.root(), &name(text), new).unwrap().attrs
    }

    pub(crate) fn file(&self, text: &str, content: &[u8]) -> ObjectRef {
        let file = self.make(text, &new(FILE, 0o644)).object;
        let written = self.write(file, 0, content, Stability::Unstable).unwrap();
        assert_eq!(written.count, content.len() as u64);
        file
    }

    pub(crate) fn text(&self, file: ObjectRef) -> Result<String> {
        let read = patiently(|| self.read(file, 0, u32::MAX))?;
        Ok(String::from_utf8(read.data.into()).unwrap())
    }

    pub(crate) fn page(&self, dir: ObjectRef, after: Cookie, count: usize) -> Vec<Entry> {
        let mut entries = Vec::new();
        let mut visit = |entry| {
            entries.push(entry);
            if entries.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let flow = self.list(dir, after, true, &mut visit).unwrap();
        assert_eq!(flow.is_break(), entries.len() == count);
        entries
    }

    pub(crate) fn names(&self, dir: ObjectRef) -> Vec<String> {
        let entries = self.page(dir, Cookie::START, usize::MAX);
        let mut names = Vec::from_iter(entries.iter().map(|entry| entry.name.to_string()));
        names.sort();
        names
    }

    /// How many of this process's descriptors are of objects under the export. Directories that
    /// still exist are left out: a few are held, and keep no space.
    pub(crate) fn descriptors(&self) -> usize {
        let links = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
        let targets = links.flat_map(|link| std::fs::read_link(link.path()));
        targets.filter(|target| target.starts_with(&self.export) && !target.is_dir()).count()
    }
}

impl Deref for Fixture {
    type Target = InPlaceStore;

    fn deref(&self) -> &InPlaceStore {
        self.store.as_ref().unwrap()
    }
}

pub(crate) fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

pub(crate) fn new(body: Body, mode: u32) -> NewObject {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    NewObject::new(body, mode, (uid, gid))
}

pub(crate) fn resize(size_bytes: u64) -> AttrChanges {
    AttrChanges { size_bytes: Some(size_bytes), ..Default::default() }
}

/// Calls again while the store is busy, as a client does.
pub(crate) fn patiently<T>(call: impl Fn() -> Result<T>) -> Result<T> {
    let mut results = std::iter::repeat_with(call).take(30);
    results.find(|result| !matches!(result, Err(Error::Busy))).unwrap_or(Err(Error::Busy))
}

#[track_caller]
pub(crate) fn eventually(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "the condition never came to hold");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed:\n{text}{errors}");
    text
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Setting {
    /// As root, with mounts that end with the test, which must be marked `#[ignore = "needs root"]`.
    OwnMounts,
    Unprivileged,
}

/// Runs the calling test again in a process of its own, where it comes here and runs `body`.
pub(crate) fn rerun<F: FnOnce()>(setting: Setting, body: F) {
    if std::env::var_os(RERUN).is_some() {
        return body();
    }
    let (_crate, path) = std::any::type_name::<F>().split_once("::").unwrap();
    let test = path.strip_suffix("::{{closure}}").unwrap();
    let mut command = Command::new("/proc/self/exe");
    match (setting, geteuid().is_root()) {
        (Setting::OwnMounts, _) => {
            command = Command::new("unshare");
            command.arg("--mount").arg(std::env::current_exe().unwrap()).arg("--ignored");
        }
        (Setting::Unprivileged, true) => _ = command.uid(OTHER_USER).gid(OTHER_USER),
        (Setting::Unprivileged, false) => {}
    }
    let scratch = tempfile::tempdir().unwrap();
    rustix::fs::chmod(scratch.path(), 0o1777.into()).unwrap();
    let output = run(command.args(["--exact", test]).env(RERUN, "1").env("TMPDIR", scratch.path()));
    assert!(output.contains(" 1 passed"), "{output}");
}
