//! What a handle means after restarts and after changes made directly on the server.

use std::fs;
use std::os::unix::fs::symlink;

use fileset::{Body, Error, Kind, ObjectGeneration, ObjectId, ObjectRef, Stability, Store};

use crate::fixture::{FILE, Fixture, eventually, name, new, patiently};

#[test]
fn a_handle_survives_a_restart() {
    let mut store = Fixture::new();
    let (root, file) = (store.root(), store.planted("a/b/file"));
    let (attrs, verifier) = (store.attrs(file), store.commit(file).unwrap());
    store.restart();
    assert_eq!((store.root(), store.attrs(file)), (root, attrs));
    assert_ne!(store.commit(file).unwrap(), verifier);
    assert_eq!(fs::read_dir(&store.export).unwrap().count(), 1);
}

#[test]
fn a_handle_follows_direct_renames() {
    let store = Fixture::new();
    let (file, dir) = (store.planted("a/b/file"), store.find("a/b"));
    store.plant("x/y/other");
    for (from, to) in [("a/b/file", "a/b/new"), ("a", "c"), ("c/b", "x/y/b"), ("x/y/b/new", "x/f")]
    {
        store.move_directly(from, to);
        assert_eq!(store.text(file).unwrap(), "a/b/file", "after the move to {to}");
    }
    assert_eq!(store.parent(dir), Ok(Some(store.find("x/y"))));
}

#[test]
fn a_handle_does_not_pass_to_the_file_that_takes_its_name() {
    let store = Fixture::new();
    let (one, two) = (store.planted("one"), store.planted("two"));
    for (from, to) in [("one", "spare"), ("two", "one"), ("spare", "two")] {
        store.move_directly(from, to);
    }
    assert_eq!([one, two].map(|file| store.text(file).unwrap()), ["one", "two"]);
}

#[test]
fn the_parent_is_the_present_one_even_if_the_path_is_the_same() {
    let store = Fixture::new();
    store.plant("a/b/file");
    let dir = store.find("a/b");
    store.move_directly("a", "old");
    fs::create_dir(store.path("a")).unwrap();
    store.move_directly("old/b", "a/b");
    let parent = store.parent(dir).unwrap().unwrap();
    assert_eq!(store.parent(parent), Ok(Some(store.root())));
    assert_eq!(parent, store.find("a"));
}

#[test]
fn hints_that_form_a_cycle_are_got_over() {
    let store = Fixture::new();
    let (file, inner) = (store.planted("a/b/file"), store.find("a/b"));
    let outer = store.find("a");
    store.move_directly("a/b", "b");
    store.move_directly("a", "b/a");
    assert_eq!(store.parent(outer), Ok(Some(inner)));
    assert_eq!(store.text(file).unwrap(), "a/b/file");
}

#[test]
fn what_is_moved_out_is_stale_until_it_comes_back() {
    let store = Fixture::new();
    let (file, dir) = (store.planted("a/b/file"), store.find("a/b"));
    store.write(file, 0, b"A", Stability::Unstable).unwrap();
    store.retain(file);
    store.move_directly("a", "../away");
    assert_eq!(patiently(|| store.write(file, 0, b"!", Stability::File)), Err(Error::Stale));
    assert_eq!(patiently(|| store.parent(dir)), Err(Error::Stale));
    assert_eq!(patiently(|| store.create(dir, &name("x"), &new(FILE, 0o600))), Err(Error::Stale));
    store.move_directly("../away", "back");
    store.find("back");
    assert_eq!(store.text(file).unwrap(), "A/b/file");
}

#[test]
fn a_symlink_in_place_of_a_directory_is_not_followed() {
    let store = Fixture::new();
    let file = store.planted("a/file");
    store.move_directly("a", "../away");
    symlink("../away", store.path("a")).unwrap();
    assert_eq!(store.text(file), Err(Error::Stale));
    let link = store.find("a");
    assert_eq!(store.attrs(link).unwrap().kind, Kind::Symlink);
    assert_eq!(store.lookup(link, &name("file")), Err(Error::NotDirectory));
}

#[test]
fn a_made_up_reference_is_stale() {
    use std::os::unix::fs::MetadataExt;
    let store = Fixture::new();
    let (file, generation) = (store.planted("file"), ObjectGeneration(1));
    let outside = ObjectId(fs::metadata(store.outside.path()).unwrap().ino());
    for id in [file.id, store.root().id, outside, ObjectId(0), ObjectId(u64::MAX)] {
        assert_eq!(patiently(|| store.attrs(ObjectRef { id, generation })), Err(Error::Stale));
    }
    assert_eq!(store.text(file).unwrap(), "file");
}

#[test]
fn a_file_lives_while_any_of_its_names_does() {
    let store = Fixture::new();
    store.plant("far/away/first");
    fs::hard_link(store.path("far/away/first"), store.path("second")).unwrap();
    let (root, file) = (store.root(), store.find("second"));
    store.link(file, root, &name("third")).unwrap();
    for gone in ["third", "second"] {
        store.remove(root, &name(gone)).unwrap();
        assert_eq!(store.text(file).unwrap(), "far/away/first");
    }
    store.remove(store.find("far/away"), &name("first")).unwrap();
    assert_eq!(store.attrs(file), Err(Error::Stale));
    assert_eq!(store.descriptors(), 0);
}

#[test]
fn a_retained_file_outlives_its_name_until_it_is_released() {
    let store = Fixture::new();
    let (root, removed, replaced) = (store.root(), store.file("a", b"a"), store.file("b", b"b"));
    store.plant("c");
    [removed, removed, replaced].into_iter().for_each(|file| store.retain(file));
    store.remove(root, &name("a")).unwrap();
    store.rename((root, &name("c")), (root, &name("b"))).unwrap();
    store.release(removed);
    for (file, text) in [(removed, "a+"), (replaced, "b+")] {
        store.write(file, 1, b"+", Stability::File).unwrap();
        assert_eq!((store.text(file).unwrap(), store.attrs(file).unwrap().links), (text.into(), 0));
        store.release(file);
        assert_eq!(store.attrs(file), Err(Error::Stale));
    }
    assert_eq!(store.names(root), ["b"]);
    eventually(|| store.descriptors() == 0);
}

#[test]
fn a_path_may_be_longer_than_the_kernel_takes() {
    let mut store = Fixture::new();
    let (long, mut dirs) = (name(&"x".repeat(255)), vec![store.root()]);
    for depth in 0..80 {
        let created = store.create(dirs[depth], &long, &new(Body::Directory, 0o755));
        dirs.push(created.unwrap().attrs.object);
    }
    store.restart_without_index();
    assert_eq!(patiently(|| store.parent(dirs[80])), Ok(Some(dirs[79])));
}

#[test]
fn a_name_that_was_seen_at_rest_still_shows_each_direct_change() {
    let store = Fixture::new();
    let (root, mut seen) = (store.root(), Vec::new());
    for _ in 0..3 {
        // The new file is likely to get the inode of the last.
        let file = store.planted("file");
        std::thread::sleep(std::time::Duration::from_millis(30));
        for _ in 0..2 {
            assert_eq!(store.lookup(root, &name("file")), store.attrs(file));
            assert_eq!(store.page(root, fileset::Cookie::START, 1)[0].attrs, store.attrs(file));
        }
        store.move_directly("file", "moved");
        assert_eq!(store.lookup(root, &name("moved")), store.attrs(file));
        fs::remove_file(store.path("moved")).unwrap();
        assert!(!seen.contains(&file));
        seen.push(file);
    }
}
