//! A direct write that falls during a client's write to the same file leaves no change value of its own.

use std::ops::ControlFlow;
use std::sync::Once;

use fileset::{
    Abilities, Attrs, Cookie, Entry, FilesetId, Name, ObjectRef, ObjectSpace, Result, Stability,
    Store, Usage, Written,
};
use transfer::{Link, Sender};

use crate::destination::{Destination, faulty};
use crate::fixture::{Files, Kind, MIB, Origin, SOURCE, control, noise};
use crate::picture::assert_same;

/// Makes each write a second time, further on in the file, where the tap does not note it.
struct Doubling(Files);

macro_rules! pass_on {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $type),*) -> $result {
            self.0.$name($($argument),*)
        }
    )*};
}

impl Store for Doubling {
    pass_on! {
        fn space() -> ObjectSpace;
        fn root() -> ObjectRef;
        fn abilities() -> Abilities;
        fn usage() -> Result<Usage>;
        fn attrs(object: ObjectRef) -> Result<Attrs>;
        fn lookup(dir: ObjectRef, name: &Name) -> Result<Attrs>;
        fn parent(dir: ObjectRef) -> Result<Option<ObjectRef>>;
        fn list(dir: ObjectRef, after: Cookie, for_handles: bool, visit: &mut dyn FnMut(Entry) -> ControlFlow<()>) -> Result<ControlFlow<()>>;
    }

    fn write(&self, file: ObjectRef, offset: u64, data: &[u8], how: Stability) -> Result<Written> {
        self.0.write(file, offset + MIB as u64, data, how)?;
        self.0.write(file, offset, data, how)
    }
}

fn write_twice(origin: &Origin) {
    let files = Files(origin.tap.wrap(std::sync::Arc::new(Doubling(origin.bypass()))));
    files.write_at(files.find("file"), 0, b"written twice");
}

#[test]
fn a_move_has_a_direct_write_that_was_hidden_before_its_last_pass() {
    let (origin, to, control) = (Origin::new(Kind::InPlace), Destination::new(SOURCE), control());
    origin.files.put("file", &noise(1, 2 * MIB));
    let mut sender = Sender::new(origin.source(), &to, &control);
    sender.converge(&[]).unwrap();
    write_twice(&origin);
    sender.converge(&[]).unwrap();
    sender.finish(&[]).unwrap();
    assert_same(&*to.take_over(), &*origin.files);
}

#[test]
fn the_next_release_has_a_direct_write_that_was_hidden_during_one() {
    let (origin, to, once) = (Origin::new(Kind::InPlace), Destination::for_replica(), Once::new());
    origin.files.put("file", &noise(1, 2 * MIB));
    // Long enough for the file to be sealed at its first copy.
    std::thread::sleep(std::time::Duration::from_millis(30));
    let control = control();
    let link = faulty(|_, message| {
        if control.progress().data_bytes >= 2 * MIB as u64 {
            once.call_once(|| write_twice(&origin));
        }
        to.call(message)
    });
    Sender::new(origin.source(), &link, &control).release(FilesetId(10)).unwrap();
    assert!(once.is_completed());
    origin.release(&to, 11);
    assert_same(&*to.released(11), &*origin.files);
}
