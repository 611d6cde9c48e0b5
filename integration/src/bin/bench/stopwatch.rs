//! A relay between one NFS client and its server, which times each call.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use integration::Host;
use integration::wire::connect_from_reserved_port;
use nfs4_proto::{CompoundHeader, Op};
use parking_lot::Mutex;
use xdr_codec::Decoder;

#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub is_update: bool,
    pub wait: Duration,
}

#[derive(Default)]
pub(crate) struct Stopwatch {
    /// By transaction id.
    pending: Mutex<HashMap<[u8; 4], (Instant, bool)>>,
    answered: Mutex<Vec<Call>>,
}

impl Stopwatch {
    /// Listens on `host`, at the server's port, until the process ends.
    pub(crate) fn start(host: &Host, server: SocketAddr) -> Arc<Self> {
        let listener =
            host.enter(|| TcpListener::bind((host.ipv4(), server.port()))).expect("cannot listen");
        let (watch, host) = (Arc::<Self>::default(), host.clone());
        let own = watch.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let server =
                    host.enter(|| connect_from_reserved_port(server)).expect("cannot connect");
                own.relay(&client, &server, Self::note_call);
                own.relay(&server, &client, Self::note_reply);
            }
        });
        watch
    }

    /// The calls that have been answered since this was last asked.
    pub(crate) fn take(&self) -> Vec<Call> {
        std::mem::take(&mut self.answered.lock())
    }

    fn relay(self: &Arc<Self>, from: &TcpStream, to: &TcpStream, note: fn(&Self, [u8; 4], Bytes)) {
        let (watch, [mut from, mut to]) =
            (self.clone(), [from, to].map(|it| it.try_clone().expect("no descriptor")));
        thread::spawn(move || -> io::Result<()> {
            to.set_nodelay(true)?;
            loop {
                let mut record = vec![0; 4];
                from.read_exact(&mut record)?;
                let length =
                    u32::from_be_bytes([record[0] & 0x7f, record[1], record[2], record[3]]);
                (&from).take(length.into()).read_to_end(&mut record)?;
                let record = Bytes::from(record);
                note(&watch, [record[4], record[5], record[6], record[7]], record.slice(8..));
                to.write_all(&record)?;
            }
        });
    }

    fn note_call(&self, xid: [u8; 4], call: Bytes) {
        self.pending.lock().insert(xid, (Instant::now(), is_update(call).unwrap_or_default()));
    }

    fn note_reply(&self, xid: [u8; 4], _: Bytes) {
        let sent = self.pending.lock().remove(&xid);
        self.answered
            .lock()
            .extend(sent.map(|(at, is_update)| Call { is_update, wait: at.elapsed() }));
    }
}

/// `call` begins after the transaction id.
fn is_update(call: Bytes) -> Option<bool> {
    let mut input = Decoder::new(call);
    // Its kind, the version of RPC, the program, its version and the procedure; then the credential and the verifier.
    (0..5).try_for_each(|_| input.get::<u32>().map(drop)).ok()?;
    (0..2)
        .try_for_each(|_| input.get::<u32>().and_then(|_| input.get::<Bytes>()).map(drop))
        .ok()?;
    let count = input.get::<CompoundHeader>().ok()?.count;
    Some((0..count).map_while(|_| input.get().ok()).any(|op| match op {
        Op::Open(open) => open.create.is_some(),
        op => matches!(
            op,
            Op::Create(_)
                | Op::Write(_)
                | Op::Commit(_)
                | Op::Setattr(_)
                | Op::Remove(_)
                | Op::Rename(_)
                | Op::Link(_)
                | Op::Allocate(_)
        ),
    }))
}
