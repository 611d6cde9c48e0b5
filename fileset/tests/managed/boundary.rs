//! Promote and demote.

use fileset::managed::Cause;
use fileset::{Error, FilesetId, Stability};

use crate::fixture::{FILE, MAIN, MIB, Server, bytes, name, new_object};

const CHILD: FilesetId = FilesetId(2);
const GRANDCHILD: FilesetId = FilesetId(3);
const SNAPSHOT: FilesetId = FilesetId(4);

fn with_subtree() -> Server {
    let server = Server::new();
    let files = server.files(MAIN);
    files.mkdir("top");
    files.mkdir("top/deep");
    files.put("top/deep/file", &bytes(1, 2 * MIB));
    files.put("outside", b"outside");
    server
}

#[test]
fn a_promote_keeps_every_attribute_and_copies_no_data() {
    let server = with_subtree();
    let files = server.files(MAIN);
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    let (before, used) = (files.picture(), server.describe(MAIN).unwrap().used_bytes);
    let (top, stored) = (files.at("top"), server.block_bytes("main"));
    server.promote(MAIN, top, CHILD).unwrap();
    server.promote(MAIN, top, CHILD).unwrap();

    let child = server.files(CHILD);
    assert_eq!((child.space(), child.root(), child.parent(top)), (files.space(), top, Ok(None)));
    assert!(child.picture().iter().all(|(path, seen)| before[&format!("/top{path}")] == *seen));
    assert_eq!(Vec::from_iter(files.picture().keys()), ["", "/outside"]);
    assert_eq!(child.attrs(files.at("outside")), Err(Error::Stale));
    assert_eq!(server.files(SNAPSHOT).picture(), before);
    assert_eq!(server.block_bytes("main"), stored);
    let [left, moved] = [MAIN, CHILD].map(|id| server.describe(id).unwrap().used_bytes);
    assert!(left < 4096 && used - (left + moved) < 256);
    server.assert_sound();
}

#[test]
fn old_handles_work_through_several_promotes_and_a_restart() {
    let mut server = with_subtree();
    let files = server.files(MAIN);
    let [top, deep, file] = ["top", "top/deep", "top/deep/file"].map(|path| files.at(path));
    server.promote(MAIN, top, CHILD).unwrap();
    server.promote(CHILD, deep, GRANDCHILD).unwrap();
    server.restart();

    let (old, new) = (server.files(MAIN), server.files(GRANDCHILD));
    old.write(file, 0, b"new", Stability::File).unwrap();
    let made = old.create(deep, &name("made"), &new_object(FILE)).unwrap().attrs.object;
    old.write(made, 0, b"made", Stability::File).unwrap();
    old.rename((deep, &name("made")), (deep, &name("moved"))).unwrap();
    assert_eq!((&new.get("file")[..3], new.get("moved")), (&b"new"[..], b"made".into()));
    assert_eq!(
        (old.parent(top), server.holder(MAIN, made)),
        (Ok(Some(old.root())), Ok(GRANDCHILD))
    );
    assert_eq!(old.rename((deep, &name("moved")), (top, &name("x"))), Err(Error::CrossDevice));
    assert_eq!(old.link(file, old.root(), &name("x")), Err(Error::CrossDevice));

    server.set_quota(GRANDCHILD, Some(0)).unwrap();
    assert_eq!(old.write(made, 8192, b"x", Stability::File), Err(Error::Quota));
    server.destroy(CHILD).unwrap();
    assert_eq!((old.contents(made), old.attrs(top)), (Ok(b"made".into()), Err(Error::Stale)));
}

#[test]
fn open_files_outlive_their_names_on_both_sides_of_a_promote() {
    let server = with_subtree();
    let files = server.files(MAIN);
    let [early, late] = ["top/early", "top/late"].map(|path| files.put(path, b"open"));
    [early, late].into_iter().for_each(|file| files.retain(file));
    files.unlink("top/early");
    server.promote(MAIN, files.at("top"), CHILD).unwrap();
    server.files(CHILD).unlink("late");
    server.tidy().unwrap();
    for file in [early, late] {
        assert_eq!(files.contents(file).unwrap(), b"open");
        files.release(file);
        server.tidy().unwrap();
        assert_eq!(files.attrs(file), Err(Error::Stale));
    }
}

#[test]
fn hard_links_across_the_boundary_are_refused_with_their_names() {
    let server = with_subtree();
    let files = server.files(MAIN);
    let (top, file) = (files.at("top"), files.at("top/deep/file"));
    files.link(file, top, &name("inside")).unwrap();
    files.link(file, files.root(), &name("across")).unwrap();
    let before = files.picture();
    let names = ["/across", "/top/deep/file", "/top/inside"].map(String::from).into();
    assert_eq!(server.promote(MAIN, top, CHILD).unwrap_err().cause, Cause::HardLinks(names));
    assert_eq!((files.picture(), server.ids()), (before, vec![MAIN]));
    files.unlink("across");
    server.promote(MAIN, top, CHILD).unwrap();
    server.assert_sound();
}

#[test]
fn a_demote_merges_what_both_sides_have_made() {
    let server = with_subtree();
    let files = server.files(MAIN);
    server.promote(MAIN, files.at("top"), CHILD).unwrap();
    let (made, home) = (server.files(CHILD).put("made", b"child"), files.mkdir("home"));
    let demote = |text| server.demote(CHILD, MAIN, home, &name(text)).map_err(|error| error.cause);
    files.put("home/taken", b"parent");
    server.snapshot(CHILD, SNAPSHOT).unwrap();
    assert!(matches!(demote("back"), Err(Cause::Refused(_))));
    server.destroy_snapshot(SNAPSHOT).unwrap();
    assert_eq!(demote("taken"), Err(Error::Exists.into()));

    assert_eq!([demote("back"), demote("back")], [Ok(()), Ok(())]);
    assert_eq!((files.at("home/back/made"), server.ids()), (made, vec![MAIN]));
    assert_eq!(files.parent(files.at("home/back")), Ok(Some(home)));
    assert_eq!(files.mv("home", "home/back/deep/loop"), Err(Error::Invalid));
    assert_eq!(server.block_bytes("main") / MIB, 2);
    server.assert_sound();
}

#[test]
fn a_demote_that_would_give_two_objects_one_id_is_refused() {
    let server = with_subtree();
    let files = server.files(MAIN);
    server.snapshot(MAIN, SNAPSHOT).unwrap();
    server.promote(MAIN, files.at("top"), CHILD).unwrap();
    server.restore(MAIN, SNAPSHOT, 1).unwrap();
    assert_ne!(server.files(MAIN).space(), server.files(CHILD).space());
    let refused = server.demote(CHILD, MAIN, files.root(), &name("twin")).unwrap_err();
    assert!(matches!(refused.cause, Cause::Refused(_)));
    server.assert_sound();
}
