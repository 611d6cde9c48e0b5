//! Any bytes as a message of a transfer, or as two versions of a file. The first byte says which.
//!
//! A request gets a good checksum and an open session, at a destination that has one release.

use std::cell::RefCell;
use std::sync::LazyLock;

use bytes::Bytes;
use fileset::{Body, FilesetId, Stability};
use parking_lot::Mutex;
use transfer::fuzzing::{rebuild, rewrite_reply};
use transfer::{Control, Link, Receiver, Sender, Source, Tap};

use crate::pool::{MAIN, POOL, Pool, furnish, make, name};
use crate::{Kept, assert_stable, tagged};

const REQUEST: u8 = 0;
const REPLY: u8 = 1;
const COMPRESSED: u8 = 2;
const VERSIONS: u8 = 3;

const RELEASES: [FilesetId; 2] = [FilesetId(10), FilesetId(11)];
const HEADER_BYTES: usize = 18;
const WELCOME: u8 = 4;

/// Has both releases as snapshots.
static ORIGIN: LazyLock<Pool> = LazyLock::new(|| {
    let (pool, mut noise) = (Pool::default(), vec![0; 80_000]);
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    let (store, file) = (pool.store(), || Body::File { size_bytes: 0, verifier: None });
    let (sparse, root) = (furnish(&*store), store.root());
    store.write(make(&*store, root, "old", file()), 0, &noise, Stability::Unstable).unwrap();
    pool.storage.snapshot(MAIN, RELEASES[0]).unwrap();
    store.remove(root, &name("old")).unwrap();
    store.write(make(&*store, root, "old", file()), 7, &noise, Stability::Unstable).unwrap();
    store.rename((root, &name("e")), (root, &name("g"))).unwrap();
    store.deallocate(sparse, 0, 1 << 16).unwrap();
    store.remove_xattr(sparse, b"key").unwrap();
    pool.storage.snapshot(MAIN, RELEASES[1]).unwrap();
    pool
});

struct Destination {
    receiver: Receiver,
    pool: Pool,
    /// The requests of real senders without their sessions, and the replies.
    heard: Mutex<Vec<[Bytes; 2]>>,
    /// As it is encoded.
    session: Vec<u8>,
}

thread_local!(static DESTINATION: RefCell<Kept<Destination>> = const { RefCell::new(Kept::NOTHING) });

pub fn run(input: &[u8]) {
    match *input {
        [REQUEST, ref request @ ..] => DESTINATION.with_borrow_mut(|kept| {
            let to = kept.get(200, drop);
            if to.greet() {
                to.send(framed(0, &[&to.session, request].concat()));
            }
        }),
        [REPLY, ref body @ ..] => {
            assert_stable(rewrite_reply(framed(0, body)), |it| rewrite_reply(it.clone()))
        }
        [COMPRESSED, ref body @ ..] => drop(rewrite_reply(framed(1, body))),
        [VERSIONS, block_bytes @ (1..), ref both @ ..] => {
            let (old, new) = both.split_at(both.len() / 2);
            assert_eq!(rebuild(old, &Bytes::copy_from_slice(new), block_bytes.into()), new);
        }
        _ => drop(rewrite_reply(Bytes::copy_from_slice(input))),
    }
}

fn framed(coding: u8, body: &[u8]) -> Bytes {
    let sum = blake3::Hasher::new().update(body).update(&[coding]).finalize();
    [&[1, coding], &sum.as_bytes()[..16], body].concat().into()
}

fn first_number(bytes: &[u8]) -> &[u8] {
    bytes.split_inclusive(|&byte| byte < 0x80).next().unwrap()
}

impl Default for Destination {
    fn default() -> Self {
        let (receiver, heard) = Default::default();
        let destination = Self { receiver, pool: Pool::empty(), heard, session: vec![0] };
        destination.take(RELEASES[0]);
        destination
    }
}

impl Destination {
    fn take(&self, release: FilesetId) {
        let (tap, control) = (Tap::default(), Control::new(None));
        let source = Source::Managed { storage: &ORIGIN.storage, fileset: MAIN, tap: &tap };
        Sender::new(source, self, &control).release(release).unwrap();
    }

    fn send(&self, message: Bytes) -> Bytes {
        let reply = self.receiver.handle(&self.pool.storage, MAIN, POOL, message);
        rewrite_reply(reply).expect("a sender can read the reply").slice(HEADER_BYTES..)
    }

    /// Goes on with the session, or starts another if the last input has ended it.
    fn greet(&mut self) -> bool {
        let hello = [&self.session[..], &self.heard.lock()[0][0][..]].concat();
        let [WELCOME, ref welcome @ ..] = self.send(framed(0, &hello))[..] else { return false };
        self.session = first_number(welcome).into();
        true
    }
}

impl Link for Destination {
    fn call(&self, message: Bytes) -> Result<Bytes, String> {
        let request = message.slice(HEADER_BYTES + first_number(&message[HEADER_BYTES..]).len()..);
        let reply = self.send(message);
        self.heard.lock().push([request, reply.clone()]);
        Ok(framed(0, &reply))
    }

    fn is_local(&self) -> bool {
        true
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let destination = Destination::default();
    destination.take(RELEASES[1]);
    let heard = destination.heard.into_inner().into_iter();
    let heard = heard.flat_map(|[request, reply]| [tagged(REQUEST, request), tagged(REPLY, reply)]);
    let made_up = [
        // A zstd frame with one byte, which is `Done`.
        tagged(COMPRESSED, b"\x28\xb5\x2f\xfd\x20\x01\x09\0\0\x01"),
        tagged(VERSIONS, b"\x04one block, and another.and one block, another."),
    ];
    heard.chain(made_up).collect()
}
