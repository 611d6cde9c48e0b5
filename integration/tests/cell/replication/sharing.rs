//! Clients at different locations use the same files.

use std::sync::Barrier;
use std::thread;

use integration::wire::{COMMON_ATTRS, Lock, Open, WHOLE_FILE, patiently};
use integration::{Cell, Network, wait_until};
use nfs4_proto::{SHARE_WRITE, StableHow, Status};

use super::{Visitor, three_locations};

fn visitors(cell: &Cell) -> [Visitor; 3] {
    ["a", "b", "c"].map(|name| Visitor::at(&cell[name]))
}

/// Has each do its part at the same moment.
fn race<T: Send>(
    visitors: &mut [Visitor; 3],
    part: impl Fn(usize, &mut Visitor) -> T + Sync,
) -> Vec<T> {
    let (start, part) = (&Barrier::new(3), &part);
    thread::scope(|scope| {
        let run = |(index, visitor)| {
            scope.spawn(move || {
                start.wait();
                part(index, visitor)
            })
        };
        let threads = Vec::from_iter(visitors.iter_mut().enumerate().map(run));
        threads.into_iter().map(|it| it.join().unwrap()).collect()
    })
}

#[test]
fn an_acknowledged_update_is_seen_everywhere_at_once() {
    let cell = three_locations();
    let mut all = visitors(&cell);
    all[0].put("f", "");
    for round in 0..60_usize {
        let (writer, text) = (&mut all[round / 4 % 3], format!("{round:03}"));
        let file = writer.open("f", Open::WRITE).unwrap();
        let stable = [StableHow::FileSync, StableHow::Unstable][round % 2];
        let written = writer.client.write_as(stable, &file, 0, &text).unwrap();
        writer.client.close(file).unwrap();
        let dir = writer.client.mkdir(&writer.root, &text).unwrap();
        let seen = all.each_mut().map(|it| {
            assert!(it.client.getattr(&dir).is_ok());
            assert_eq!(it.peek("f").unwrap(), text.as_bytes());
            it.client.list(&it.root, COMMON_ATTRS).unwrap()
        });
        assert!(seen.iter().all(|it| *it == seen[0] && it.len() == round + 2), "{seen:?}");
        let other = &mut all[(round / 4 + 1) % 3];
        let file = other.open("f", Open::WRITE).unwrap();
        assert_eq!(other.client.commit(&file), Ok(written.verifier));
        other.client.close(file).unwrap();
    }
    cell["a"].admin().run("check home");
}

#[test]
fn one_of_three_racing_creates_or_renames_wins() {
    let cell = three_locations();
    let mut all = visitors(&cell);
    for mode in ["synchronized", "ordered"] {
        cell["a"].admin().run(&format!("set home consistency={mode}"));
        for name in (0..15).map(|round| format!("{mode}{round}")) {
            let made = race(&mut all, |_, it| it.open(&name, Open::create(0o644)).err());
            let moved = race(&mut all, |index, Visitor { client, root }| {
                patiently(|| client.rename((root, &name), (root, format!("{name}.{index}")))).err()
            });
            for (results, loss) in [(made, Status::Exist), (moved, Status::Noent)] {
                assert_eq!(Vec::from_iter(results.into_iter().flatten()), [loss, loss], "{name}");
            }
        }
    }
    cell["a"].admin().run("check home");
}

#[test]
fn directories_that_are_moved_into_each_other_make_no_cycle() {
    let cell = three_locations();
    let mut all = visitors(&cell);
    for round in 0..15 {
        let Visitor { client, root } = &mut all[round % 3];
        let top = client.mkdir(root, round.to_string()).unwrap();
        let parents = ["p", "q", "r"].map(|name| client.mkdir(&top, name).unwrap());
        let dirs = parents.each_ref().map(|parent| client.mkdir(parent, "d").unwrap());
        let inner = dirs.each_ref().map(|dir| client.mkdir(dir, "inner").unwrap());
        let moved = race(&mut all, |index, it| {
            patiently(|| it.client.rename((&parents[index], "d"), (&inner[(index + 1) % 3], "d")))
                .err()
        });
        assert_eq!(Vec::from_iter(moved.into_iter().flatten()), [Status::Inval]);
    }
    cell["a"].admin().run("check home");
}

#[test]
fn locks_and_share_reservations_exclude_across_locations() {
    let cell = three_locations();
    let [a, b, c] = &mut visitors(&cell);
    a.put("f", "x");
    let (mut at_a, mut at_b) = (a.open("f", Open::BOTH).unwrap(), b.open("f", Open::BOTH).unwrap());
    a.client.lock(&mut at_a, Lock::write(0, 10)).unwrap();
    assert_eq!(b.client.lock(&mut at_b, Lock::read(9, 1)), Err(Status::Denied));
    assert_eq!(b.client.test_lock(&at_b, WHOLE_FILE).unwrap().map(|it| it.length), Some(10));
    b.client.lock(&mut at_b, Lock::read(10, 5)).unwrap();
    a.client.lock(&mut at_a, Lock::read(10, 5)).unwrap();
    a.client.unlock(&mut at_a, WHOLE_FILE).unwrap();
    b.client.lock(&mut at_b, WHOLE_FILE).unwrap();
    b.client.unlock(&mut at_b, WHOLE_FILE).unwrap();

    let denying = Open::READ.denying(SHARE_WRITE);
    a.client.close(at_a).unwrap();
    assert_eq!(c.open("f", denying.clone()).err(), Some(Status::ShareDenied));
    b.client.close(at_b).unwrap();
    let at_c = c.open("f", denying).unwrap();
    assert_eq!(a.open("f", Open::WRITE).err(), Some(Status::ShareDenied));
    assert_eq!(b.poke("f", 0, "y"), Err(Status::Locked));
    assert_eq!(b.get("f"), b"x");
    c.client.close(at_c).unwrap();
    assert!(a.open("f", Open::WRITE).is_ok());
}

#[test]
fn a_lock_outlasts_a_change_of_view_and_ends_a_lease_after_its_server() {
    let cell = Cell::on(Network::new(), 3, |daemon| daemon.lease(6));
    cell.replicate("home", "a b c");
    let [a, b, _] = &mut visitors(&cell);
    a.put("f", "x");
    let (mut at_a, mut at_b) = (a.open("f", Open::BOTH).unwrap(), b.open("f", Open::BOTH).unwrap());
    b.client.lock(&mut at_b, WHOLE_FILE).unwrap();
    cell.isolate("b");
    let mut refusals_alone = 0;
    wait_until("the lock is given to another", || {
        let result = a.client.lock(&mut at_a, WHOLE_FILE);
        let members = cell["a"].admin().attempt("show home").stdout;
        refusals_alone += usize::from(
            result == Err(Status::Denied)
                && String::from_utf8_lossy(&members).contains("a, c (epoch"),
        );
        b.client.compound(Vec::new());
        result.is_ok()
    });
    assert!(refusals_alone > 0);
    cell.network.heal();
    let stale = patiently(|| b.client.write(&at_b, 0, "y"));
    assert!(stale.is_err(), "it wrote under a lock that it had lost");
    assert_eq!(Visitor::at(&cell["c"]).get("f"), b"x");
}

#[test]
fn a_file_that_is_unlinked_elsewhere_stays_readable_until_it_is_closed() {
    let cell = three_locations();
    let [a, b, c] = &mut visitors(&cell);
    a.put("kept", "kept");
    a.put("other", "other");
    let (file, other) =
        (c.open("kept", Open::BOTH).unwrap(), c.client.lookup(&c.root, "other").unwrap());
    ["kept", "other"].into_iter().for_each(|name| b.client.remove(&b.root, name).unwrap());
    wait_until("the file that is not open goes", || {
        a.client.getattr(&other).err() == Some(Status::Stale)
    });
    c.client.write(&file, 4, "!").unwrap();
    assert_eq!(c.client.read_to_end(&file).unwrap(), b"kept!");

    cell.isolate("c");
    cell["a"].admin().wait_for_view("home", "a b");
    a.put("later", "");
    a.client.remove(&a.root, "later").unwrap();
    cell.network.heal();
    cell["a"].admin().wait_for_view("home", "a b c");
    assert_eq!(c.client.read_to_end(&file).unwrap(), b"kept!");
    let handle = file.handle.clone();
    c.client.close(file).unwrap();
    wait_until("the other goes", || b.client.getattr(&handle).err() == Some(Status::Stale));
    cell["a"].admin().run("check home");
}
