//! A store in a process that has no capabilities.

use fileset::{AttrChanges, Body, Error, InPlaceStore, NewObject, Stability, Store};
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::fixture::{FILE, Fixture, Setting, name, new, rerun, resize};

#[test]
fn new_objects_are_its_own_and_lend_no_rights() {
    rerun(Setting::Unprivileged, || {
        assert!(!InPlaceStore::gives_ownership());
        let (store, own) = (Fixture::new(), new(FILE, 0o6777));
        let attrs = store.make("theirs", &NewObject { uid: 7, gid: 60_001, ..own.clone() });
        assert_eq!((attrs.uid, attrs.gid, attrs.mode), (own.uid, own.gid, 0o777));
        assert_eq!(store.make("own", &own).mode, 0o6777);
    });
}

#[test]
fn it_changes_an_owner_only_to_the_present_one() {
    rerun(Setting::Unprivileged, || {
        let store = Fixture::new();
        let file = store.attrs(store.file("file", b"data")).unwrap();
        let chown = |uid, gid| AttrChanges { uid: Some(uid), gid: Some(gid), ..resize(1) };
        for refused in [chown(7, file.gid), chown(file.uid, 60_001)] {
            assert_eq!(store.set_attrs(file.object, &refused), Err(Error::NotPermitted));
        }
        assert_eq!(store.text(file.object).unwrap(), "data");
        assert_eq!(store.set_attrs(file.object, &chown(file.uid, file.gid)), Ok(()));
    });
}

#[test]
fn it_uses_its_own_files_whatever_their_mode() {
    rerun(Setting::Unprivileged, || {
        let mut store = Fixture::new();
        for mode in [0o444, 0o200, 0] {
            let file = store.make(&mode.to_string(), &new(FILE, mode)).object;
            store.write(file, 0, b"abc", Stability::Unstable).unwrap();
            store.restart();
            store.commit(file).unwrap();
            store.set_attrs(file, &resize(2)).unwrap();
            store.write(file, 2, b"!", Stability::File).unwrap();
            assert_eq!(store.text(file).unwrap(), "ab!");
            assert_eq!(store.attrs(file).unwrap().mode, mode);
        }
    });
}

#[test]
fn it_finds_moved_files_and_misses_deleted_ones() {
    rerun(Setting::Unprivileged, || {
        let store = Fixture::new();
        let (moved, deleted) = (store.planted("a/moved"), store.planted("a/deleted"));
        store.make("closed", &new(Body::Directory, 0));
        store.plant("b/other");
        store.move_directly("a/moved", "b/moved");
        std::fs::remove_file(store.path("a/deleted")).unwrap();
        assert_eq!(store.text(moved).unwrap(), "a/moved");
        assert_eq!(store.text(deleted), Err(Error::Stale));
        store.remove(store.root(), &name("closed")).unwrap();
    });
}

#[test]
fn running_out_of_descriptors_is_busy_and_changes_nothing() {
    rerun(Setting::Unprivileged, || {
        let store = Fixture::new();
        let (file, dir) = (store.planted("a/file"), store.find("a"));
        setrlimit(Resource::Nofile, Rlimit { current: Some(64), maximum: Some(64) }).unwrap();
        let mut hoard = Vec::from_iter(std::iter::from_fn(|| std::fs::File::open("/").ok()));
        assert_eq!(store.attrs(file), Err(Error::Busy));
        while let Err(error) = store.create(dir, &name("new"), &new(Body::Directory, 0o755)) {
            assert_eq!((error, store.path("a/new").exists()), (Error::Busy, false));
            hoard.pop().unwrap();
        }
        drop(hoard);
        assert_eq!(store.names(dir), ["file", "new"]);
    });
}

#[test]
fn past_their_shares_of_the_descriptors_removals_of_open_files_and_locks_are_refused() {
    rerun(Setting::Unprivileged, || {
        setrlimit(Resource::Nofile, Rlimit { current: Some(256), maximum: Some(256) }).unwrap();
        let store = Fixture::new();
        let files = Vec::from_iter((0..=64).map(|number| store.planted(&number.to_string())));
        files.iter().for_each(|&file| store.retain(file));
        let remove = |number: usize| store.remove(store.root(), &name(&number.to_string())).err();
        assert!((0..64).all(|number| remove(number).is_none()));
        assert_eq!(remove(64), Some(Error::FileOpen));
        assert!(files.iter().all(|&file| store.attrs(file).is_ok()));
        files[..64].iter().for_each(|&file| store.release(file));

        let lock = || store.kernel_locks(files[64], false);
        let mut owners = Vec::from_iter((0..128).map(|_| lock().unwrap()));
        assert_eq!(lock().err(), Some(Error::NoSpace));
        owners.pop();
        assert!(lock().is_ok());
    });
}
