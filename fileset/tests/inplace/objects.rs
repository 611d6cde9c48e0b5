//! Creating objects and setting their attributes.

use fileset::{
    AttrChanges, Body, CreateVerifier, Device, Error, InPlaceStore, Kind, NewObject, SetTime,
    Store, Timestamp, XattrMode,
};

use crate::fixture::{FILE, Fixture, Setting, name, new, rerun};

const TIME: Timestamp = Timestamp { seconds: 1_000_000, nanos: 7 };

#[test]
#[ignore = "needs root"]
fn root_creates_with_exactly_the_owner_and_mode_given() {
    rerun(Setting::OwnMounts, || {
        assert!(InPlaceStore::gives_ownership());
        rustix::process::umask(0o077.into());
        let store = Fixture::new();
        // Closed to the creator, and with a group of its own to pass on.
        let dir = store.make("dir", &NewObject { gid: 9, ..new(Body::Directory, 0o2700) }).object;
        let device = Device { major: 240, minor: 70_000 };
        let bodies = [FILE, Body::Directory, Body::Fifo, Body::Socket, Body::CharDevice(device)];
        for (body, mode) in bodies.iter().flat_map(|body| [(body, 0o6777), (body, 0)]) {
            let object = NewObject { uid: 1234, gid: 5678, ..new(body.clone(), mode) };
            let attrs = store.create(dir, &name("new"), &object).unwrap().attrs;
            assert_eq!((attrs.uid, attrs.gid, attrs.mode), (1234, 5678, mode), "{body:?}");
            assert_eq!(attrs.device == device, attrs.kind == Kind::CharDevice);
            assert_eq!(store.attrs(attrs.object), Ok(attrs));
            store.remove(dir, &name("new")).unwrap();
        }
        let own = store.make("own", &new(FILE, 0o600));
        assert_eq!((own.uid, own.gid), (0, 0));
    });
}

#[test]
#[ignore = "needs root"]
fn a_mode_holds_when_the_owner_changes_with_it() {
    rerun(Setting::OwnMounts, || {
        let store = Fixture::new();
        let file = store.file("file", b"data");
        let (mode, size_bytes, modified) = (Some(0o6755), Some(2), Some(SetTime::To(TIME)));
        let changes = AttrChanges {
            acl: None,
            mode,
            uid: Some(7),
            gid: Some(8),
            size_bytes,
            modified,
            accessed: None,
        };
        store.set_attrs(file, &changes).unwrap();
        let attrs = store.attrs(file).unwrap();
        assert_eq!((attrs.mode, attrs.uid, attrs.gid), (0o6755, 7, 8));
        assert_eq!((attrs.size_bytes, attrs.modified), (2, TIME));
    });
}

#[test]
#[ignore = "needs root"]
fn calls_on_a_symlink_leave_its_target_alone() {
    rerun(Setting::OwnMounts, || {
        let store = Fixture::new();
        let target = store.file("target", b"data");
        let before = store.attrs(target);
        let link = store.make("link", &new(Body::Symlink(b"target".into()), 0o777)).object;
        let modified = Some(SetTime::To(TIME));
        let changes = AttrChanges { mode: Some(0), uid: Some(7), modified, ..Default::default() };
        store.set_attrs(link, &changes).unwrap();
        store.link(link, store.root(), &name("again")).unwrap();
        assert_eq!(store.set_xattr(link, b"k", b"v", XattrMode::Either), Err(Error::NotPermitted));
        assert_eq!(store.read(link, 0, 4), Err(Error::Invalid));
        assert_eq!(store.create(store.root(), &name("link"), &new(FILE, 0)), Err(Error::Exists));
        let attrs = store.attrs(link).unwrap();
        assert_eq!((attrs.uid, attrs.modified, attrs.links), (7, TIME, 2));
        assert_eq!(store.attrs(target), before);
    });
}

#[test]
fn an_exclusive_create_is_recognised_after_a_restart() {
    let exclusive =
        |byte| new(Body::File { size_bytes: 0, verifier: Some(CreateVerifier([byte; 8])) }, 0o600);
    let mut store = Fixture::new();
    let first = store.create(store.root(), &name("file"), &exclusive(0xfe)).unwrap();
    store.restart();
    let again = store.create(store.root(), &name("file"), &exclusive(0xfe)).unwrap();
    assert_eq!((first.retried, again.retried, again.attrs), (false, true, first.attrs));
    assert_eq!(store.create(store.root(), &name("file"), &exclusive(1)), Err(Error::Exists));
}

#[test]
fn values_that_the_kernel_would_misread_are_refused() {
    let store = Fixture::new();
    let bad_time = Some(SetTime::To(Timestamp { seconds: 0, nanos: (1 << 30) - 1 }));
    for object in [
        NewObject { uid: u32::MAX, ..new(FILE, 0o600) },
        NewObject { modified: bad_time, ..new(FILE, 0o600) },
        new(Body::Symlink(Vec::new()), 0o777),
        new(Body::Symlink(b"a\0b".into()), 0o777),
        new(Body::BlockDevice(Device { major: 1 << 12, minor: 0 }), 0o600),
    ] {
        assert_eq!(store.create(store.root(), &name("new"), &object), Err(Error::Invalid));
    }
    let changes = AttrChanges { gid: Some(u32::MAX), ..Default::default() };
    assert_eq!(store.set_attrs(store.root(), &changes), Err(Error::Invalid));
    assert!(store.names(store.root()).is_empty());
}
