//! Listings, while the directory changes.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use fileset::{Cookie, Name, Store};

use crate::fixture::{Fixture, name};

#[test]
fn a_new_listing_shows_each_direct_change_at_once() {
    let store = Fixture::new();
    for count in 1..50 {
        store.plant(&count.to_string());
        assert_eq!(store.names(store.root()).len(), count);
        if count % 10 == 0 {
            // Lets the change time settle, so that the next snapshot is fit for reuse.
            std::thread::sleep(std::time::Duration::from_millis(30));
            assert_eq!(store.names(store.root()).len(), count);
        }
    }
}

#[test]
fn a_lasting_entry_is_listed_once_through_churn_and_restarts() {
    let mut store = Fixture::in_memory();
    for number in 0..1000 {
        store.plant(&format!("lasting-{number}"));
        store.plant(&format!("passing-{number}"));
    }
    let (mut after, mut lasting) = (Cookie::START, BTreeSet::new());
    for round in 0.. {
        let page = store.page(store.root(), after, 17);
        for entry in &page {
            assert!(entry.cookie > std::mem::replace(&mut after, entry.cookie));
            assert!(store.path(&entry.name.to_string()).exists());
            assert!(!entry.name.as_bytes().starts_with(b"lasting") || lasting.insert(entry.cookie));
        }
        if page.is_empty() {
            break;
        }
        store.move_directly(&format!("passing-{round}"), &format!("new-{round}"));
        store.remove(store.root(), &name(&format!("passing-{}", 999 - round))).unwrap();
        if round % 25 == 0 {
            store.restart();
        }
    }
    assert_eq!(lasting.len(), 1000);
}

#[test]
fn names_are_bytes() {
    let store = Fixture::new();
    for bytes in [&b"caf\xe9"[..], b"\n", b" ", b"\xff\xfe\\", &[0xb2; 255]] {
        fs::write(store.export.join(OsStr::from_bytes(bytes)), "x").unwrap();
        let entry = store.page(store.root(), Cookie::START, 2).pop().unwrap();
        assert_eq!(entry.name, Name::new(bytes).unwrap());
        assert_eq!(store.text(entry.attrs.unwrap().object).unwrap(), "x");
        store.remove(store.root(), &entry.name).unwrap();
    }
}
