//! Any bytes as what one server says to another. The first byte says which message it is.
//!
//! Those of `nfs4d/peer.x` go to a server, which acts on them. The others are only read.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;
use fileset::managed::{Author, Deed};
use nfs4_proto::Op;
use nfs4d::{Departure, ServiceId, Term};
use parking_lot::Mutex;

use crate::ops::Source;
use crate::pool::{MAIN, Pool, furnish};
use crate::rig::{self, PEER, Place, Rig};
use crate::{Kept, messages, tagged};

const QUESTION: u8 = 0;
const ANSWER: u8 = 1;
const PARCEL: u8 = 2;
const RECEIPT: u8 = 3;
const LEGACY: u8 = 4;
const WILL: u8 = 5;
const DEED: u8 = 6;
/// And all above it.
const SERDE: u8 = 7;

const TERM: Term = Term { service: ServiceId(1), number: 1 };

struct Servers {
    holder: Rig,
    front: Rig,
    /// What the front is told when it next asks.
    answer: Arc<Mutex<Option<Bytes>>>,
    pool: Pool,
}

thread_local!(static SERVERS: RefCell<Kept<Servers>> = const { RefCell::new(Kept::NOTHING) });

pub fn run(input: &[u8]) {
    match input {
        [] => {}
        [DEED, deed @ ..] => crate::assert_stable(Deed::rewrite(deed), |it| Deed::rewrite(it)),
        [kind @ (SERDE..), message @ ..] => messages::read(kind - SERDE, message),
        [kind, message @ ..] => SERVERS.with_borrow_mut(|kept| {
            let servers = kept.get(500, |old| old.pool.assert_sound());
            servers.take(*kind, Bytes::copy_from_slice(message));
        }),
    }
}

impl Default for Servers {
    fn default() -> Self {
        let (pool, answer) = (Pool::default(), Arc::<Mutex<Option<Bytes>>>::default());
        furnish(&*pool.store());
        let next = answer.clone();
        let away = Place::Away(Box::new(move |_| next.lock().take()));
        let front = Rig::new(away, pool.dir.path().join("front.db"), 2);
        Self { holder: Rig::holding(&pool, 1), front, answer, pool }
    }
}

impl Servers {
    fn take(&mut self, kind: u8, message: Bytes) {
        let server = &self.holder.server;
        match kind {
            QUESTION => drop(server.answer_peer(PEER, message, &|_| true)),
            ANSWER => self.forward(message),
            PARCEL => self.unpack(message),
            RECEIPT => drop(server.accept_receipt(&mut self.pack(), PEER, message)),
            LEGACY => server.inherit(TERM.service, message),
            _ => server.execute_will(TERM, message),
        }
    }

    /// The holder's results are passed on unread, so the reply may be anything.
    fn forward(&mut self, answer: Bytes) {
        let client = self.front.establish("a", (answer.len() / 4 % 2) as u32).unwrap();
        *self.answer.lock() = Some(answer);
        let ops = [Op::Putrootfh, rig::open(client.id), Op::Savefh, Op::Getfh, Op::Readlink];
        self.front.call(&client, ops.len() as u32, &rig::encode(&ops));
    }

    fn pack(&self) -> Departure {
        self.holder.server.pack(MAIN, &[self.pool.store().space()], &|_, _| true)
    }

    fn unpack(&self, parcel: Bytes) {
        let server = &self.holder.server;
        match server.unpack(MAIN, parcel, &|_, _| true) {
            Ok(_) => server.welcome(MAIN),
            Err(_) => return server.turn_back(MAIN),
        }
        server.retain_in(MAIN, &self.pool.store(), false);
        server.tick();
        server.depart(&self.pack(), true);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let samples = messages::samples().into_iter().map(|(kind, it)| tagged(SERDE + kind, it));
    let words = |kind, words: &[u32]| {
        tagged(kind, Vec::from_iter(words.iter().flat_map(|it| it.to_be_bytes())))
    };
    let address = u32::from_be_bytes(*b"::17");
    let made_up = [
        words(LEGACY, &[1, 1, 0, 1, 4, address, 0, 2, 0, 3, 1]),
        words(WILL, &[1, 1, 0, 1, 0, 2, 100]),
        // RENEW of one client, and PROBE.
        words(
            QUESTION,
            &[
                1, 0, 3, 1, 4, 9, 0, 1, 1, 0, 0, 4, address, 0, 0, 1, 0, 9, 0, 9, 0, 9000, 1, 1, 0,
                1, 0, 1, 1, 0, 1,
            ],
        ),
        words(QUESTION, &[1, 0, 4, 0, 1]),
    ];
    (0..3).flat_map(overheard).chain(made_up).chain(deeds()).chain(samples).collect()
}

/// What passes while a client works through a front, and when the fileset then moves.
fn overheard(minor_version: u32) -> Vec<Vec<u8>> {
    let (servers, heard) = (Servers::default(), Arc::new(Mutex::new(Vec::new())));
    let (holder, log) = (servers.holder.server.clone(), heard.clone());
    let away = Place::Away(Box::new(move |question| {
        let answer = holder.answer_peer(PEER, question.clone(), &|_| true);
        log.lock().extend([tagged(QUESTION, question), tagged(ANSWER, &answer)]);
        Some(answer)
    }));
    let mut front = Rig::new(away, servers.pool.dir.path().join("real.db"), 3);
    let mut client = front.establish("a", minor_version).unwrap();
    let mut source = Source::new(minor_version.into(), client.id, front.root(&mut client));
    let open = rig::open(client.id);
    source.learn(&front.send(&mut client, &[Op::Putrootfh, open, Op::Getfh]));
    for _ in 0..200 {
        let reply = front.send(&mut client, &source.compound());
        source.learn(&reply);
    }
    let parcel = servers.pack().parcel;
    let receipt = Servers::default().holder.server.unpack(MAIN, parcel.clone(), &|_, _| false);
    let mut heard = heard.lock().clone();
    heard.extend([tagged(PARCEL, parcel), tagged(RECEIPT, receipt.unwrap())]);
    heard
}

fn deeds() -> Vec<Vec<u8>> {
    let (pool, deeds) = (Pool::default(), Mutex::new(Vec::new()));
    let shared = pool.storage.share(MAIN, Arc::new(|| Ok(()))).unwrap();
    shared.count_from(Some(0)).unwrap();
    let record = |deed: Deed| deeds.lock().push(tagged(DEED, deed.bytes));
    furnish(&shared.store(Some(&Author { rank: 0, ranks: 1, leaps: 0, record: &record })));
    deeds.into_inner()
}
