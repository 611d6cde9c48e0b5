//! The calls that no real client sends. Real Kerberos is tested through the Linux client.

use super::*;
use crate::message::{Body, Claim, Message, Request};

/// Signs with a checksum, and seals by reversing. Its token is the lifetime in seconds.
struct Toy;

impl Mechanism for Toy {
    fn accept(&self, token: &[u8]) -> Result<Accepted, Failure> {
        let lifetime = Duration::from_secs(token[0].into());
        let (principal, context) = ("ann@EXAMPLE".into(), Box::new(Toy));
        Ok(Accepted { context, token: Vec::new(), principal, user: None, lifetime })
    }
}

impl Context for Toy {
    fn sign(&mut self, message: &[u8]) -> Option<Vec<u8>> {
        let sum =
            message.iter().fold(0_u32, |sum, &it| sum.wrapping_mul(31).wrapping_add(it.into()));
        Some(sum.to_be_bytes().into())
    }

    fn verify(&mut self, message: &[u8], signature: &[u8]) -> Option<()> {
        (self.sign(message)? == signature).then_some(())
    }

    fn seal(&mut self, message: &[u8]) -> Option<Vec<u8>> {
        Some(message.iter().rev().copied().collect())
    }

    fn unseal(&mut self, sealed: &[u8]) -> Option<Vec<u8>> {
        self.seal(sealed)
    }
}

fn call(control: Control, sequence: u32, service: GssService, body: &[u8]) -> Vec<u8> {
    let procedure = u32::from(control == Control::Data);
    let words =
        [7, 0, 2, 9, 9, procedure, 6, 28, 1, control as u32, sequence, service as u32, 8, 0, 1];
    let header = Vec::from_iter(words.into_iter().flat_map(u32::to_be_bytes));
    let verifier = match control {
        Control::Init => vec![0; 8],
        _ => [&[0, 0, 0, 6, 0, 0, 0, 4][..], &Toy.sign(&header).unwrap()].concat(),
    };
    [&header, &verifier, body].concat()
}

fn protected(sequence: u32, service: GssService) -> Vec<u8> {
    let (body, mut out) = ([&sequence.to_be_bytes()[..], b"args"].concat(), Encoder::new());
    if service == GssService::Integrity {
        out.put(&body[..]);
        out.put(&Toy.sign(&body).unwrap()[..]);
    } else {
        out.put(&Toy.seal(&body).unwrap()[..]);
    }
    out.into_bytes().into()
}

/// The program sends its arguments back.
fn send(acceptor: &Acceptor, record: Vec<u8>) -> Option<Result<Bytes, Rejection>> {
    let Body::Call(request) = Message::decode(record.into()).unwrap().body else { panic!() };
    let Request { procedure, claim: Claim::Gss(envelope), args } = request.unwrap() else {
        panic!()
    };
    let letter = Letter { peer: ([0; 4], 0).into(), xid: 7, procedure: procedure.number, args };
    let answer = acceptor.answer(&envelope, letter, |_, args| {
        let mut results = Encoder::new();
        results.put_raw(args);
        Ok(results)
    })?;
    let Body::Reply(outcome) = Message::decode(answer.into_bytes()).unwrap().body else { panic!() };
    Some(outcome)
}

fn with_context(seconds: u8) -> Acceptor {
    let acceptor = Acceptor::new(Some(Arc::new(Toy)));
    let init = call(Control::Init, 0, GssService::Authentication, &[0, 0, 0, 1, seconds, 0, 0, 0]);
    send(&acceptor, init).unwrap().unwrap();
    acceptor
}

fn refusal(error: AuthError) -> Option<Result<Bytes, Rejection>> {
    Some(Err(Rejection::Auth(error)))
}

#[test]
fn a_replayed_call_is_dropped_and_a_changed_one_is_refused() {
    for service in [GssService::Integrity, GssService::Privacy] {
        let acceptor = with_context(200);
        let data =
            |sequence, inner| call(Control::Data, sequence, service, &protected(inner, service));
        let mut weakened = data(1, 1);
        weakened[47] = GssService::Authentication as u8;
        assert_eq!(send(&acceptor, weakened), refusal(AuthError::GSS_CREDENTIAL_PROBLEM));
        assert_eq!(send(&acceptor, data(1, 1)), Some(Ok(protected(1, service).into())));
        assert_eq!(send(&acceptor, data(1, 1)), None);
        assert_eq!(send(&acceptor, data(2, 1)), Some(Err(Rejection::GarbageArgs)));
        let mut changed = data(3, 3);
        *changed.last_mut().unwrap() ^= 1;
        assert_eq!(send(&acceptor, changed), Some(Err(Rejection::GarbageArgs)));
    }
}

#[test]
fn a_context_ends_with_its_ticket_its_numbers_or_a_request() {
    let plain = |control, sequence| call(control, sequence, GssService::Authentication, &[]);
    let ended = refusal(AuthError::GSS_CONTEXT_PROBLEM);
    assert_eq!(send(&with_context(0), plain(Control::Data, 1)), ended);
    let acceptor = with_context(200);
    assert_eq!(send(&acceptor, plain(Control::Data, 1 << 31)), ended);
    assert_eq!(send(&acceptor, plain(Control::Destroy, 1)), Some(Ok(Bytes::new())));
    assert_eq!(
        send(&acceptor, plain(Control::Data, 2)),
        refusal(AuthError::GSS_CREDENTIAL_PROBLEM)
    );
}
