//! Any bytes as all that arrives on a connection, at a server and at a client.

use std::io::Cursor;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use onc_rpc::gss::{Accepted, Context, Failure, Mechanism};
use onc_rpc::{Call, Client, Connection, Limits, Program, Refusal, Service};
use tokio::runtime::{Builder, Runtime};
use xdr_codec::Encoder;

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

pub fn run(input: &[u8]) {
    let mut client = Client::new(Cursor::new(input.to_vec()));
    while client.receive().is_ok() {}

    let output = serve(input);
    let (end, mut client) = (output.len() as u64, Client::new(Cursor::new(output)));
    while client.stream().position() < end {
        client.receive().unwrap();
    }
}

fn serve(input: &[u8]) -> Vec<u8> {
    let service = Service::new(Arc::new(Echo), Limits::default()).with_gss(Arc::new(Credulous));
    let (nowhere, mut output) = (([0; 4], 0).into(), Vec::new());
    let stream = tokio::io::join(input, &mut output);
    RUNTIME.block_on(Arc::new(service).run(stream, Connection::new(nowhere, nowhere).into()));
    output
}

struct Echo;

impl Program for Echo {
    fn number(&self) -> u32 {
        9
    }

    fn version(&self) -> u32 {
        9
    }

    fn call(&self, call: Call) -> Result<Encoder, Refusal> {
        let mut results = Encoder::new();
        results.put_raw(call.args);
        if call.procedure < 2 { Ok(results) } else { Err(Refusal::NoSuchProcedure) }
    }
}

/// Takes any signature that is not empty, and seals nothing. Its token is the lifetime in seconds.
struct Credulous;

impl Mechanism for Credulous {
    fn accept(&self, token: &[u8]) -> Result<Accepted, Failure> {
        let &seconds = token.first().ok_or(Failure { major: 1, minor: 1, cause: String::new() })?;
        let (context, lifetime) = (Box::new(Self), Duration::from_secs(seconds.into()));
        Ok(Accepted { context, token: token.into(), principal: "a@B".into(), user: None, lifetime })
    }
}

impl Context for Credulous {
    fn sign(&mut self, _: &[u8]) -> Option<Vec<u8>> {
        Some(vec![1])
    }

    fn verify(&mut self, _: &[u8], signature: &[u8]) -> Option<()> {
        signature.first().map(drop)
    }

    fn seal(&mut self, message: &[u8]) -> Option<Vec<u8>> {
        Some(message.into())
    }

    fn unseal(&mut self, sealed: &[u8]) -> Option<Vec<u8>> {
        Some(sealed.into())
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let call = |procedure, rest: &[u32]| record(&[&[7, 0, 2, 9, 9, procedure], rest].concat());
    let gss = |control, sequence, service, body: &[u32]| {
        let verifier: &[u32] = if control == 1 { &[0, 0] } else { &[6, 4, 1] };
        let credential: [u32; 9] = [6, 28, 1, control, sequence, service, 8, 0, 1];
        call(u32::from(control == 0), &[&credential, verifier, body].concat())
    };
    let context = [
        gss(1, 0, 1, &[4, u32::MAX]),
        gss(0, 1, 1, &[5]),
        gss(0, 2, 2, &[8, 2, 5, 4, 1]),
        gss(0, 300, 3, &[8, 300, 5]),
        gss(3, 301, 1, &[]),
    ];
    let calls = [
        call(0, &[0, 0, 0, 0]),
        call(0, &[7, 0, 0, 0]),
        call(1, &[1, 32, 0, 4, 9, 7, 7, 2, 8, 9, 0, 0, 5]),
        [vec![0, 0, 0, 4, 0, 0, 0, 7], record(&[0, 2, 9, 9, 2, 0, 0, 0, 0])].concat(),
        context.concat(),
    ];
    calls.into_iter().flat_map(|calls| [serve(&calls), calls]).collect()
}

fn record(words: &[u32]) -> Vec<u8> {
    let mark = (1_u32 << 31) + 4 * words.len() as u32;
    [mark].iter().chain(words).flat_map(|word| word.to_be_bytes()).collect()
}
