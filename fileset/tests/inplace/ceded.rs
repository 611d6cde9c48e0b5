//! Directories that have been given to another server.

use fileset::{Error, Stability, Store};

use crate::fixture::{FILE, Fixture, name, new};

#[test]
fn a_ceded_directory_is_not_served_until_it_is_taken_back() {
    let store = Fixture::new();
    let (file, kept) = (store.planted("gone/deep/file"), store.planted("kept/file"));
    let (root, gone) = (store.root(), store.find("gone"));
    store.write(file, 0, b"g", Stability::Unstable).unwrap();
    store.cede(&[gone, store.find("kept")]);
    assert_eq!(store.text(kept), Err(Error::Stale));
    store.cede(&[gone]);
    assert_eq!(store.text(kept).unwrap(), "kept/file");
    assert_eq!(store.attrs(gone), Err(Error::Stale));
    assert_eq!(store.parent(gone), Err(Error::Stale));
    assert_eq!(store.write(file, 0, b"x", Stability::File).map(drop), Err(Error::Stale));
    assert_eq!(store.lookup(root, &name("gone")), Err(Error::NotFound));
    assert_eq!(store.names(root), ["kept"]);
    store.cede(&[]);
    assert_eq!(store.text(file).unwrap(), "gone/deep/file");
    assert_eq!(store.names(root), ["gone", "kept"]);
}

#[test]
fn its_name_cannot_be_removed_moved_or_replaced() {
    let store = Fixture::new();
    store.plant("other/file");
    std::fs::create_dir(store.path("gone")).unwrap();
    let (root, gone, other) = (store.root(), name("gone"), name("other"));
    store.cede(&[store.find("gone")]);
    assert_eq!(store.remove(root, &gone).map(drop), Err(Error::NotFound));
    assert_eq!(store.rename((root, &gone), (root, &name("new"))).map(drop), Err(Error::NotFound));
    assert_eq!(store.rename((root, &other), (root, &gone)).map(drop), Err(Error::Exists));
    assert_eq!(store.create(root, &gone, &new(FILE, 0o644)).map(drop), Err(Error::Exists));
}

#[test]
fn what_a_scan_finds_in_it_is_stale() {
    let mut store = Fixture::new();
    let (file, kept) = (store.planted("gone/deep/file"), store.planted("kept"));
    let gone = store.find("gone");
    store.restart_without_index();
    store.cede(&[gone]);
    assert_eq!(store.text(file), Err(Error::Stale));
    assert_eq!(store.text(kept).unwrap(), "kept");
    store.cede(&[]);
    assert_eq!(store.text(file).unwrap(), "gone/deep/file");
}

#[test]
fn direct_moves_are_followed_even_where_the_path_stays_the_same() {
    let store = Fixture::new();
    let (leaving, entering) = (store.planted("gone/leaving"), store.planted("dir/entering"));
    store.cede(&[store.find("gone")]);
    store.move_directly("gone/leaving", "leaving");
    store.move_directly("dir/entering", "gone/entering");
    store.move_directly("gone", "dir");
    assert_eq!(store.text(entering), Err(Error::Stale));
    assert_eq!(store.text(leaving).unwrap(), "gone/leaving");
}

#[test]
fn open_files_that_lost_their_names_go_with_their_directories() {
    let store = Fixture::new();
    let orphans = ["gone/removed", "moved", "kept"].map(|dir| {
        let file = store.planted(&format!("{dir}/file"));
        store.retain(file);
        store.remove(store.find(dir), &name("file")).unwrap();
        file
    });
    let gone = store.find("gone");
    store.remove(gone, &name("removed")).unwrap();
    store.rename((store.root(), &name("moved")), (gone, &name("moved"))).unwrap();
    store.cede(&[gone]);
    let errors = || orphans.map(|file| store.text(file).err());
    assert_eq!(errors(), [Some(Error::Stale), Some(Error::Stale), None]);
    store.cede(&[]);
    assert_eq!(errors(), [None, None, None]);
}
