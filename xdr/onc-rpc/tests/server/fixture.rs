use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bytes::Bytes;
use onc_rpc::{Call, Client, ConnectionId, Limits, Procedure, Program, Refusal};
use tokio::sync::oneshot;
use xdr_codec::{Decoder, Encode, Encoder};

pub(crate) const PROGRAM: u32 = 400_000;
pub(crate) const VERSION: u32 = 3;

/// Gives back its arguments.
pub(crate) const ECHO: Procedure = procedure(1);
/// Reports the call, and returns once the gate is open.
pub(crate) const WAIT: Procedure = procedure(2);
/// Gives back as many zero bytes as its argument says.
pub(crate) const ZEROS: Procedure = procedure(3);
pub(crate) const FAIL: Procedure = procedure(4);

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(30);
/// How long a test watches for something that must not happen.
pub(crate) const QUIET: Duration = Duration::from_millis(150);

pub(crate) const fn procedure(number: u32) -> Procedure {
    Procedure { program: PROGRAM, version: VERSION, number }
}

struct TestProgram {
    started: Sender<Call>,
    ended: Sender<ConnectionId>,
    gate_open: Mutex<bool>,
    gate_moved: Condvar,
}

impl Program for TestProgram {
    fn number(&self) -> u32 {
        PROGRAM
    }

    fn version(&self) -> u32 {
        VERSION
    }

    fn call(&self, call: Call) -> Result<Encoder, Refusal> {
        match procedure(call.procedure) {
            ECHO => Ok(raw(call.args)),
            WAIT => {
                self.started.send(call).unwrap();
                drop(self.gate_moved.wait_while(self.gate_open.lock().unwrap(), |open| !*open));
                Ok(Encoder::new())
            }
            ZEROS => match Decoder::new(call.args).get::<u32>() {
                Ok(count) => Ok(raw(vec![0; count as usize])),
                Err(_) => Err(Refusal::GarbageArgs),
            },
            FAIL => Err(Refusal::SystemError),
            _ => Err(Refusal::NoSuchProcedure),
        }
    }

    fn disconnected(&self, connection: ConnectionId) {
        self.ended.send(connection).unwrap();
    }
}

pub(crate) struct Server {
    pub(crate) v4: SocketAddr,
    pub(crate) v6: SocketAddr,
    pub(crate) started: Receiver<Call>,
    pub(crate) ended: Receiver<ConnectionId>,
    /// Gets a message when `serve` has returned.
    pub(crate) returned: Receiver<()>,
    program: Arc<TestProgram>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub(crate) fn start() -> Self {
        Self::with(Limits::default())
    }

    pub(crate) fn with(limits: Limits) -> Self {
        let listeners = ["127.0.0.1:0", "[::1]:0"]
            .map(|address| onc_rpc::bind(address.parse().unwrap()).expect(address));
        let [v4, v6] = listeners.each_ref().map(|listener| listener.local_addr().unwrap());
        let ((on_start, started), (on_end, ended)) = (mpsc::channel(), mpsc::channel());
        let (gate_open, gate_moved) = Default::default();
        let program =
            Arc::new(TestProgram { started: on_start, ended: on_end, gate_open, gate_moved });
        let ((stop, stopped), (on_return, returned)) = (oneshot::channel(), mpsc::channel());
        let serve = onc_rpc::serve(
            onc_rpc::Listeners::new(listeners.into()).0,
            program.clone(),
            (limits, onc_rpc::Security::default()),
            async { _ = stopped.await },
        );
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Runtime::new().unwrap();
            runtime.block_on(serve).unwrap();
            on_return.send(()).unwrap();
        });
        Self { v4, v6, started, ended, returned, program, stop: Some(stop), thread: Some(thread) }
    }

    pub(crate) fn client(&self) -> Client {
        Client::connect(self.v4).unwrap()
    }

    pub(crate) fn open_gate(&self) {
        *self.program.gate_open.lock().unwrap() = true;
        self.program.gate_moved.notify_all();
    }

    pub(crate) fn stop(&mut self) {
        self.stop = None;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.open_gate();
        self.stop();
        self.thread.take().unwrap().join().unwrap();
    }
}

#[track_caller]
pub(crate) fn next<T>(events: &Receiver<T>) -> T {
    events.recv_timeout(PATIENCE).unwrap()
}

#[track_caller]
pub(crate) fn assert_quiet<T>(events: &Receiver<T>) {
    assert!(events.recv_timeout(QUIET).is_err());
}

pub(crate) fn raw(bytes: impl Into<Bytes>) -> Encoder {
    let mut out = Encoder::new();
    out.put_raw(bytes.into());
    out
}

pub(crate) fn words(words: &[u32]) -> Bytes {
    words.iter().flat_map(Encode::to_bytes).collect()
}

pub(crate) fn write(client: &mut Client, bytes: &[u8]) {
    client.stream().write_all(bytes).unwrap();
}

#[track_caller]
pub(crate) fn assert_echoes(client: &mut Client, bytes: usize) {
    let payload: Bytes = (0..bytes).map(|index| (index % 251) as u8).collect();
    assert!(client.call(ECHO, raw(payload.clone())).unwrap() == payload);
}

#[track_caller]
pub(crate) fn assert_closed(client: &mut Client) {
    let kind = client.receive().unwrap_err().kind();
    assert!(matches!(kind, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset), "{kind}");
}
