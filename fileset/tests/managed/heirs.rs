//! Hiding a promoted fileset from its parent's handles, and asking who has an object.

use fileset::{Error, FilesetId, ObjectGeneration, ObjectRef, Stability};

use crate::fixture::{MAIN, Server, name};

const CHILD: FilesetId = FilesetId(2);
const OTHER: FilesetId = FilesetId(3);

#[test]
fn a_hidden_fileset_is_stale_through_its_parent_only() {
    let server = Server::new();
    let files = server.files(MAIN);
    let (dir, inner) = (files.mkdir("dir"), files.mkdir("dir/inner"));
    let file = files.put("dir/file", b"x");
    server.promote(MAIN, dir, CHILD).unwrap();
    server.promote(CHILD, inner, OTHER).unwrap();
    assert!(files.attrs(file).is_ok());
    server.tidy().unwrap();
    server.hide(CHILD, true);
    assert_eq!(files.attrs(file), Err(Error::Stale));
    assert_eq!(files.write(file, 0, b"y", Stability::File).map(drop), Err(Error::Stale));
    assert!(files.attrs(inner).is_ok() && server.files(CHILD).get("file") == b"x");
    server.hide(CHILD, false);
    assert!(files.attrs(file).is_ok());
}

#[test]
fn hiding_does_not_reach_a_later_fileset_with_the_same_id() {
    let server = Server::new();
    let files = server.files(MAIN);
    server.hide(CHILD, true);
    for path in ["first", "second"] {
        let dir = files.mkdir(path);
        server.promote(MAIN, dir, CHILD).unwrap();
        assert!(files.lookup(dir, &name("none")) == Err(Error::NotFound));
        server.hide(CHILD, true);
        server.destroy(CHILD).unwrap();
    }
}

#[test]
fn a_fileset_holds_its_nameless_files_and_not_its_heirs() {
    let server = Server::new();
    let files = server.files(MAIN);
    let (dir, nameless) = (files.mkdir("dir"), files.put("file", b"x"));
    files.retain(nameless);
    files.unlink("file");
    server.snapshot(MAIN, OTHER).unwrap();
    server.promote(MAIN, dir, CHILD).unwrap();
    let holders = |object| [MAIN, CHILD, OTHER, FilesetId(9)].map(|id| server.holds(id, object));
    assert_eq!(holders(dir), [false, true, true, false]);
    assert_eq!(holders(nameless), [true, false, true, false]);
    assert_eq!(holders(ObjectRef { generation: ObjectGeneration(1), ..dir }), [false; 4]);
}
