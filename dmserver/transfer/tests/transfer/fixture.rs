//! Sources of both kinds, and short ways to use a store by path.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fileset::managed::{Config, NewFileset, Storage};
use fileset::{
    AttrChanges, Body, FilesetId, InPlaceStore, Name, NewObject, ObjectRef, ObjectSpace, Stability,
    Store,
};
use tempfile::TempDir;
use transfer::{Control, Error, Link, Progress, Sender, Source, Tap};

pub(crate) const SOURCE: FilesetId = FilesetId(1);
pub(crate) const MIB: usize = 1 << 20;
pub(crate) const FILE: Body = Body::File { size_bytes: 0, verifier: None };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Managed,
    InPlace,
}

pub(crate) const KINDS: [Kind; 2] = [Kind::Managed, Kind::InPlace];

/// A fileset to copy.
pub(crate) struct Origin {
    /// Through the tap.
    pub files: Files,
    pub tap: Arc<Tap>,
    pub storage: Option<Storage>,
    scratch: TempDir,
}

#[derive(Clone)]
pub(crate) struct Files(pub Arc<dyn Store>);

pub(crate) fn open_storage(dir: &Path) -> Storage {
    let config = Config { tick: Duration::from_secs(3600), ..Config::default() };
    Storage::open(config, [("main".into(), dir.join("pool"))]).unwrap()
}

pub(crate) fn control() -> Control {
    Control::new(None).with_quiet_time(Duration::from_millis(30))
}

pub(crate) fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

/// Nothing can compress it.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_be_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub(crate) fn new_object(body: Body) -> NewObject {
    NewObject::new(body, 0o750, (7, 8))
}

impl Origin {
    pub(crate) fn new(kind: Kind) -> Self {
        let (scratch, tap) = (TempDir::new().unwrap(), Arc::<Tap>::default());
        let storage = (kind == Kind::Managed).then(|| open_storage(scratch.path()));
        let store: Arc<dyn Store> = match &storage {
            Some(storage) => {
                let new = NewFileset { pool: "main".into(), uid: 7, gid: 8, mode: 0o755 };
                storage.create(SOURCE, &new).unwrap();
                storage.store(SOURCE).unwrap()
            }
            None => {
                let (dir, index) = (scratch.path().join("export"), scratch.path().join("index"));
                std::fs::create_dir(&dir).unwrap();
                Arc::new(InPlaceStore::open(&dir, &index, ObjectSpace(SOURCE.0)).unwrap())
            }
        };
        Self { files: Files(tap.wrap(store)), tap, storage, scratch }
    }

    pub(crate) fn storage(&self) -> &Storage {
        self.storage.as_ref().unwrap()
    }

    /// For writing to an in-place source directly.
    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.scratch.path().join("export").join(path)
    }

    /// The same directory, as someone sees it who does not go through the tap.
    pub(crate) fn bypass(&self) -> Files {
        let index = self.scratch.path().join("other-index");
        Files(Arc::new(InPlaceStore::open(&self.path(""), &index, ObjectSpace(SOURCE.0)).unwrap()))
    }

    pub(crate) fn source(&self) -> Source<'_> {
        match &self.storage {
            Some(storage) => Source::Managed { storage, fileset: SOURCE, tap: &self.tap },
            None => Source::InPlace { store: self.files.0.clone(), tap: &self.tap },
        }
    }

    /// Releases the present state under the number, or what had that number before.
    pub(crate) fn try_release(
        &self,
        link: &dyn Link,
        id: u64,
        control: &Control,
    ) -> Result<(), Error> {
        self.storage.iter().for_each(|it| it.snapshot(SOURCE, FilesetId(id)).unwrap());
        Sender::new(self.source(), link, control).release(FilesetId(id))
    }

    pub(crate) fn release(&self, link: &dyn Link, id: u64) -> Progress {
        let control = control();
        self.try_release(link, id, &control).unwrap();
        control.progress()
    }
}

impl Deref for Files {
    type Target = dyn Store;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl Files {
    pub(crate) fn find(&self, path: &str) -> ObjectRef {
        let names = path.split('/').filter(|part| !part.is_empty());
        names.fold(self.root(), |dir, part| self.lookup(dir, &name(part)).unwrap().object)
    }

    fn place(&self, path: &str) -> (ObjectRef, Name) {
        let (dir, last) = path.rsplit_once('/').unwrap_or(("", path));
        (self.find(dir), name(last))
    }

    pub(crate) fn make(&self, path: &str, body: Body) -> ObjectRef {
        let (dir, name) = self.place(path);
        self.create(dir, &name, &new_object(body)).unwrap().attrs.object
    }

    pub(crate) fn mkdir(&self, path: &str) -> ObjectRef {
        self.make(path, Body::Directory)
    }

    pub(crate) fn put(&self, path: &str, data: &[u8]) -> ObjectRef {
        let file = self.make(path, FILE);
        self.write_at(file, 0, data);
        file
    }

    pub(crate) fn write_at(&self, file: ObjectRef, offset: usize, data: &[u8]) {
        for (part, at) in data.chunks(MIB).zip((offset..).step_by(MIB)) {
            let written = self.write(file, at as u64, part, Stability::Unstable).unwrap();
            assert_eq!(written.count, part.len() as u64);
        }
    }

    pub(crate) fn resize(&self, file: ObjectRef, size_bytes: u64) {
        let changes = AttrChanges { size_bytes: Some(size_bytes), ..Default::default() };
        self.set_attrs(file, &changes).unwrap();
    }

    pub(crate) fn mv(&self, from: &str, to: &str) {
        let (from, to) = (self.place(from), self.place(to));
        self.rename((from.0, &from.1), (to.0, &to.1)).unwrap();
    }

    pub(crate) fn unlink(&self, path: &str) {
        let (dir, name) = self.place(path);
        self.remove(dir, &name).unwrap();
    }

    pub(crate) fn contents(&self, file: ObjectRef) -> Vec<u8> {
        self.read(file, 0, 64 << 20).unwrap().data.into()
    }
}
