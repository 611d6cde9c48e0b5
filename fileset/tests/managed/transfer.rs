//! Copying filesets between servers: what the source says is touched, as steps for an assembly.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use fileset::managed::{Image, Record, Step, Touch};
use fileset::{
    Attrs, Body, Cookie, Device, Error, FilesetId, Kind, ObjectGeneration, ObjectId, ObjectRef,
    Region, Stability, Store,
};

use crate::fixture::{FILE, MAIN, MIB, Seen, Server, bytes, name};

const COPY: FilesetId = FilesetId(1000);
const FIRST_ID: ObjectId = ObjectId(1 << 40);

/// The steps that make `copy` equal to `source`. Of an object that the copy holds, they carry only
/// what is touched, so a touch that is missing shows.
struct Round<'a> {
    source: &'a Image,
    copy: &'a Image,
    steps: Vec<Step>,
}

impl Round<'_> {
    /// Without touches, any part of it may differ.
    fn object(&mut self, id: ObjectId, touches: Option<Vec<Touch>>) {
        let Some(record) = self.source.record(id).unwrap() else { return };
        let attrs = record.attrs.clone();
        let object = attrs.object;
        let touches = touches.filter(|_| self.copy.attrs(object).is_ok());
        self.steps.push(Step::Open(record));
        for touch in touches.unwrap_or_else(|| self.all_of(&attrs)) {
            match touch {
                Touch::Attrs => {}
                Touch::Entry(name, child) => {
                    self.steps.push(Step::Entry { dir: object, name, child })
                }
                Touch::Xattrs => self.xattrs(object),
                Touch::Bytes(_) if attrs.kind == Kind::Symlink => {
                    let data = self.source.read_link(object).unwrap().into();
                    self.steps.push(Step::Data { object, offset: 0, data });
                }
                Touch::Bytes(it) => self.bytes(object, it.start..it.end.min(attrs.size_bytes)),
            }
        }
        self.steps.push(Step::Seal { object, change: attrs.change });
    }

    fn all_of(&self, attrs: &Attrs) -> Vec<Touch> {
        let (dir, cookies) = (attrs.object.id, (Cookie::START, Cookie(u64::MAX)));
        let entries = |image: &Image| image.entries(dir, cookies, usize::MAX).unwrap();
        let entry = |(name, _)| {
            let child = self.source.entry(dir, &name).unwrap();
            Touch::Entry(name, child)
        };
        let entries = [self.copy, self.source].into_iter().flat_map(entries).map(entry);
        let has_bytes = matches!(attrs.kind, Kind::File | Kind::Symlink);
        let bytes = has_bytes.then_some(Touch::Bytes(0..attrs.size_bytes));
        entries.chain(bytes).chain([Touch::Xattrs]).collect()
    }

    fn xattrs(&mut self, object: ObjectRef) {
        let held = self.copy.xattr_keys(object).unwrap_or_default();
        for key in held.into_iter().chain(self.source.xattr_keys(object).unwrap()) {
            let value = self.source.xattr(object, &key).ok().map(Into::into);
            self.steps.push(Step::Xattr { object, key: key.into(), value });
        }
    }

    fn bytes(&mut self, file: ObjectRef, Range { start: mut offset, end }: Range<u64>) {
        while offset < end {
            let next =
                |region| self.source.seek(file, offset, region).unwrap().unwrap_or(end).min(end);
            let hole_bytes = next(Region::Data) - offset;
            let data_bytes = (next(Region::Hole) - offset).min(MIB as u64);
            self.steps.push(if hole_bytes > 0 {
                Step::Hole { file, offset, length: hole_bytes }
            } else {
                let data = self.source.read(file, offset, data_bytes as u32).unwrap().data;
                Step::Data { object: file, offset, data }
            });
            offset += hole_bytes + data_bytes;
        }
    }
}

/// The objects that may differ from `since`, each with its touches if they are known.
fn changes(
    server: &Server,
    snapshot: FilesetId,
    since: Option<FilesetId>,
) -> BTreeMap<ObjectId, Option<Vec<Touch>>> {
    let Some(touched) = since.and_then(|since| server.touched(snapshot, since).unwrap()) else {
        let all = server.files(snapshot).picture().into_values();
        return all.map(|seen| (seen.attrs.object.id, None)).collect();
    };
    let mut changes = BTreeMap::<_, Option<Vec<_>>>::new();
    for (id, touch) in touched {
        changes.entry(id).or_default().get_or_insert_default().push(touch);
    }
    changes
}

/// A copy on another server.
pub(crate) struct Mirror {
    server: Server,
    last: Option<FilesetId>,
}

impl Mirror {
    fn new(source: &Server, snapshot: FilesetId) -> Self {
        let (server, files) = (Server::new(), source.files(snapshot));
        server.begin_import(COPY, "main", (files.space(), files.root()), FIRST_ID).unwrap();
        Self { server, last: None }
    }

    fn follow(&mut self, source: &Server, snapshot: FilesetId) {
        let (image, assembly) =
            (source.image(snapshot).unwrap(), self.server.assemble(COPY).unwrap());
        let mut round = Round { source: &image, copy: assembly.image(), steps: Vec::new() };
        for (id, touches) in changes(source, snapshot, self.last.replace(snapshot)) {
            round.object(id, touches);
        }
        assembly.apply(&round.steps).unwrap();
        assembly.sweep(&HashSet::new()).unwrap();
        assembly.sync().unwrap();
        // Reservations are not carried over.
        let [copy, original] = [self.server.files(COPY), source.files(snapshot)].map(|files| {
            let mut picture = files.picture();
            picture.values_mut().for_each(|seen: &mut Seen| seen.attrs.used_bytes = 0);
            picture
        });
        assert_eq!(copy, original);
    }

    /// Takes one mirror for each root through all the snapshots that have it, and back.
    pub(crate) fn follow_by_root(source: &Server, snapshots: &[FilesetId]) {
        let mut mirrors = BTreeMap::new();
        for &snapshot in snapshots.iter().chain(snapshots.first()) {
            let mirror = mirrors.entry(source.files(snapshot).root());
            mirror.or_insert_with(|| Self::new(source, snapshot)).follow(source, snapshot);
        }
        for mirror in mirrors.values() {
            mirror.server.finish_import(COPY).unwrap();
            mirror.server.assert_sound();
        }
    }
}

#[test]
fn a_copy_keeps_identities_and_is_writable_only_when_finished() {
    let source = Server::new();
    let files = source.files(MAIN);
    let file = files.put("file", &bytes(1, 2 * MIB + 5));
    files.link(file, files.mkdir("dir"), &name("again")).unwrap();
    files.make("dir/link", Body::Symlink("../file".into())).unwrap();
    files.make("null", Body::CharDevice(Device { major: 1, minor: 3 })).unwrap();
    source.snapshot(MAIN, FilesetId(2)).unwrap();
    let mut mirror = Mirror::new(&source, FilesetId(2));
    mirror.follow(&source, FilesetId(2));
    assert_eq!(mirror.server.files(COPY).make("new", FILE), Err(Error::ReadOnly));

    mirror.server.kill();
    mirror.last = None;
    mirror.follow(&source, FilesetId(2));
    mirror.server.finish_import(COPY).unwrap();
    assert_eq!(mirror.server.files(COPY).make("new", FILE).unwrap().id, FIRST_ID);
    let late = Step::Entry { dir: files.root(), name: name("file"), child: None };
    assert!(mirror.server.assemble(COPY).unwrap().apply(&[late]).is_err());
    mirror.server.assert_sound();
}

#[test]
fn only_what_changed_is_touched_and_a_rename_touches_no_data() {
    let server = Server::new();
    let files = server.files(MAIN);
    let [edited, moved, deleted, _] =
        ["a", "b", "c", "d"].map(|path| files.put(path, &bytes(1, MIB)));
    server.snapshot(MAIN, FilesetId(2)).unwrap();
    files.write(edited, 8200, b"new", Stability::Unstable).unwrap();
    files.mv("b", "moved").unwrap();
    files.unlink("c");
    server.snapshot(MAIN, FilesetId(3)).unwrap();

    let touched = server.touched(FilesetId(3), FilesetId(2)).unwrap().unwrap();
    let root = files.root();
    let expected = [
        (root, Touch::Attrs),
        (root, Touch::Entry(name("b"), None)),
        (root, Touch::Entry(name("c"), None)),
        (root, Touch::Entry(name("moved"), Some(moved.id))),
        (edited, Touch::Attrs),
        (edited, Touch::Bytes(8192..12_288)),
        (moved, Touch::Attrs),
        (deleted, Touch::Attrs),
        (deleted, Touch::Bytes(0..MIB as u64)),
    ];
    assert_eq!(touched.len(), expected.len(), "{touched:?}");
    for (object, touch) in expected {
        assert!(touched.contains(&(object.id, touch)), "{touched:?}");
    }
    assert_eq!(server.image(FilesetId(3)).unwrap().record(deleted.id), Ok(None));
}

#[test]
fn an_inode_number_that_is_used_again_replaces_the_object() {
    let source = Server::new();
    let old = source.files(MAIN).put("file", &bytes(1, 9000));
    source.snapshot(MAIN, FilesetId(2)).unwrap();
    let mut mirror = Mirror::new(&source, FilesetId(2));
    mirror.follow(&source, FilesetId(2));
    let (server, files) = (&mirror.server, mirror.server.files(COPY));
    server.snapshot(COPY, FilesetId(2)).unwrap();

    let mut attrs = files.attrs(old).unwrap();
    attrs.object = ObjectRef { generation: ObjectGeneration(u64::MAX), ..old };
    let open = Step::Open(Record { attrs: attrs.clone(), parent: None, verifier: None });
    let seal = Step::Seal { object: attrs.object, change: attrs.change };
    server.assemble(COPY).unwrap().apply(&[open, seal]).unwrap();
    assert_eq!(files.attrs(old), Err(Error::Stale));
    assert_eq!(files.contents(attrs.object).unwrap(), [0; 9000]);
    server.snapshot(COPY, FilesetId(3)).unwrap();
    Mirror::follow_by_root(server, &[FilesetId(2), FilesetId(3)]);
}
