//! The index is a hint: it may be lost or damaged, and it does not grow for ever.

use std::fs;
use std::path::Path;

use fileset::{InPlaceStore, ObjectSpace, Store};
use rusqlite::Connection;

use crate::fixture::{Fixture, eventually, name};

fn rows(index: &Path) -> i64 {
    let db = Connection::open(index).unwrap();
    db.query_row("SELECT count(*) FROM hints", [], |row| row.get(0)).unwrap()
}

fn alter(index: &Path, sql: &str) {
    Connection::open(index).unwrap().execute_batch(sql).unwrap();
}

fn overwrite_from(index: &Path, offset: usize) {
    let mut bytes = fs::read(index).unwrap();
    bytes[offset..].fill(0xa5);
    fs::write(index, bytes).unwrap();
}

#[test]
fn handles_outlast_any_damage_to_the_index() {
    let damages: [fn(&Path); 7] = [
        |index| fs::remove_file(index).unwrap(),
        |index| overwrite_from(index, 0),
        |index| overwrite_from(index, 8192),
        |index| alter(index, "DROP TABLE hints"),
        |index| alter(index, "UPDATE hints SET parent = id"),
        |index| alter(index, "UPDATE hints SET name = CAST('../..' AS BLOB)"),
        |index| alter(index, "UPDATE hints SET name = CAST('x' AS BLOB), kernel_handle = x'00'"),
    ];
    let mut store = Fixture::new();
    let file = store.planted("a/b/file");
    for damage in damages {
        store.stop();
        damage(&store.index);
        store.restart();
        assert_eq!(store.text(file).unwrap(), "a/b/file");
        store.restart();
        assert_eq!(rows(&store.index), 3);
    }
}

#[test]
fn a_store_works_without_a_place_for_its_index() {
    let mut store = Fixture::new();
    store.index = store.outside.path().join("missing/index");
    store.restart();
    let file = store.planted("a/file");
    store.restart();
    assert_eq!(store.text(file).unwrap(), "a/file");
}

#[test]
fn hints_reach_the_index_while_the_store_runs() {
    let store = Fixture::new();
    store.planted("a/file");
    eventually(|| rows(&store.index) == 2);
    store.remove(store.find("a"), &name("file")).unwrap();
    eventually(|| rows(&store.index) == 1);
}

#[test]
fn many_old_handles_are_found_after_the_index_is_lost() {
    let mut store = Fixture::in_memory();
    let paths = Vec::from_iter((0..600).map(|number| format!("d{}/e/{number}", number % 300)));
    let files = Vec::from_iter(paths.iter().map(|path| store.planted(path)));
    store.restart_without_index();
    std::thread::scope(|scope| {
        for part in Vec::from_iter(files.iter().zip(&paths)).chunks(150).map(Vec::from) {
            let store = &store;
            scope.spawn(move || {
                part.iter().for_each(|&(file, path)| assert_eq!(&store.text(*file).unwrap(), path));
            });
        }
    });
}

#[test]
fn the_index_sheds_files_that_were_deleted_directly() {
    let store = Fixture::in_memory();
    let fill = |dir: &str, count| {
        (0..count).for_each(|number| store.plant(&format!("{dir}/{number}")));
        assert_eq!(store.names(store.find(dir)).len(), count);
    };
    fill("deleted", 9000);
    eventually(|| rows(&store.index) == 9001);
    fs::remove_dir_all(store.path("deleted")).unwrap();
    fill("kept", 2000);
    eventually(|| rows(&store.index) == 2001);
}

#[test]
fn a_newer_index_is_refused_and_left_alone() {
    let mut store = Fixture::new();
    store.stop();
    alter(&store.index, "PRAGMA user_version = 99");
    let before = fs::read(&store.index).unwrap();
    let error = InPlaceStore::open(&store.export, &store.index, ObjectSpace(1)).unwrap_err();
    assert!(error.to_string().contains("is from a newer version"), "{error}");
    assert_eq!(fs::read(&store.index).unwrap(), before);
}

#[test]
fn the_recorded_method_of_making_generations_is_kept() {
    let mut store = Fixture::new();
    store.stop();
    alter(&store.index, "UPDATE directory SET generation_method = 'birth-time'");
    store.restart();
    let (file, born) = (store.planted("file"), fs::metadata(store.path("file")).unwrap().created());
    let born = born.unwrap().duration_since(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(u128::from(file.generation.0), born.as_nanos());
}

#[test]
fn a_missing_directory_is_named_in_one_line() {
    let store = Fixture::new();
    let missing = store.path("no\nsuch");
    let error = InPlaceStore::open(&missing, &store.index, ObjectSpace(1)).unwrap_err().to_string();
    assert!(error.contains(r"no\nsuch") && error.contains("No such file"), "{error}");
}
