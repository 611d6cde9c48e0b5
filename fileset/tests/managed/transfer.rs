//! Copying filesets between servers as differences.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use fileset::managed::Difference;
use fileset::{Body, Device, Error, FilesetId, ObjectGeneration, ObjectId, ObjectRef, Stability};

use crate::fixture::{FILE, MAIN, MIB, Seen, Server, bytes, name};

const COPY: FilesetId = FilesetId(1000);
const FIRST_ID: ObjectId = ObjectId(1 << 40);

fn differences(server: &Server, snapshot: FilesetId, since: Option<FilesetId>) -> Vec<Difference> {
    let mut all = Vec::new();
    let mut visit = |difference| {
        all.push(difference);
        ControlFlow::Continue(())
    };
    assert!(server.differences(snapshot, since, &mut visit).unwrap().is_continue());
    all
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
        let differences = differences(source, snapshot, self.last.replace(snapshot));
        self.server.apply(COPY, &differences).unwrap();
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
    assert!(mirror.server.apply(COPY, &[Difference::Gone(file.id)]).is_err());
    mirror.server.assert_sound();
}

#[test]
fn only_what_changed_is_sent_and_a_rename_sends_no_data() {
    let server = Server::new();
    let files = server.files(MAIN);
    let [edited, _, deleted, _] = ["a", "b", "c", "d"].map(|path| files.put(path, &bytes(1, MIB)));
    server.snapshot(MAIN, FilesetId(2)).unwrap();
    files.write(edited, 8200, b"new", Stability::Unstable).unwrap();
    files.mv("b", "moved").unwrap();
    files.unlink("c");
    server.snapshot(MAIN, FilesetId(3)).unwrap();

    let sent = differences(&server, FilesetId(3), Some(FilesetId(2)));
    let data = files.read(edited, 8192, 4096).unwrap().data;
    assert!(sent.contains(&Difference::Data { object: edited.id, offset: 8192, data }));
    assert!(sent.contains(&Difference::Gone(deleted.id)));
    // And three objects, and three names.
    assert_eq!(sent.len(), 8, "{sent:?}");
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
    let object = Difference::Object { attrs: attrs.clone(), parent: None, verifier: None };
    server.apply(COPY, &[object]).unwrap();
    assert_eq!(files.attrs(old), Err(Error::Stale));
    assert_eq!(files.contents(attrs.object).unwrap(), [0; 9000]);
    server.snapshot(COPY, FilesetId(3)).unwrap();
    Mirror::follow_by_root(server, &[FilesetId(2), FilesetId(3)]);
}
