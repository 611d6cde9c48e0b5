//! The headers of calls and replies (RFC 5531, section 9).

use bytes::Bytes;
use xdr_codec::{Decoder, Encoder, Error};

use crate::credential::{AUTH_NONE, RPCSEC_GSS, decode_opaque_auth};
use crate::gss::Envelope;
use crate::{Credential, Refusal};

/// What comes before the results in a successful reply, not counting the record mark.
pub const REPLY_HEADER_BYTES: usize = 24;

pub(crate) const RPC_VERSION: u32 = 2;

pub(crate) const CALL: u32 = 0;
const REPLY: u32 = 1;

const ACCEPTED: u32 = 0;
const DENIED: u32 = 1;

const SUCCESS: u32 = 0;
const PROG_UNAVAIL: u32 = 1;
const PROG_MISMATCH: u32 = 2;
const PROC_UNAVAIL: u32 = 3;
const GARBAGE_ARGS: u32 = 4;
const SYSTEM_ERR: u32 = 5;

const RPC_MISMATCH: u32 = 0;
const AUTH_ERROR: u32 = 1;

/// What a call asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Procedure {
    pub program: u32,
    pub version: u32,
    pub number: u32,
}

/// An `auth_stat`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AuthError(pub u32);

impl AuthError {
    pub const BAD_CREDENTIAL: Self = Self(1);
    pub const BAD_VERIFIER: Self = Self(3);
    /// The caller must make a new RPCSEC_GSS context, since we cannot find or use its own.
    pub const GSS_CREDENTIAL_PROBLEM: Self = Self(13);
    /// Likewise, since its own has run out.
    pub const GSS_CONTEXT_PROBLEM: Self = Self(14);
}

/// A reply without results.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("the server speaks only RPC versions {low} to {high}")]
    RpcMismatch { low: u32, high: u32 },
    #[error("the server refused the credential (status {})", .0.0)]
    Auth(AuthError),
    #[error("the server does not have the program")]
    NoSuchProgram,
    #[error("the server has only versions {low} to {high} of the program")]
    ProgramMismatch { low: u32, high: u32 },
    #[error("the program does not have the procedure")]
    NoSuchProcedure,
    #[error("the server could not decode the arguments")]
    GarbageArgs,
    #[error("the server failed")]
    SystemError,
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoSuchProcedure => Self::NoSuchProcedure,
            Refusal::GarbageArgs => Self::GarbageArgs,
            Refusal::SystemError => Self::SystemError,
        }
    }
}

pub(crate) struct Request {
    pub(crate) procedure: Procedure,
    pub(crate) claim: Claim,
    pub(crate) args: Bytes,
}

pub(crate) enum Claim {
    Plain(Credential),
    Gss(Envelope),
}

pub(crate) struct Message {
    pub(crate) xid: u32,
    pub(crate) body: Body,
}

pub(crate) enum Body {
    Call(Result<Request, Rejection>),
    Reply(Result<Bytes, Rejection>),
}

impl Message {
    /// An error means that the record is not RPC, and so has no answer.
    pub(crate) fn decode(record: Bytes) -> Result<Self, Error> {
        let mut input = Decoder::new(record.clone());
        let xid = input.get()?;
        let body = match input.get()? {
            CALL => Body::Call(decode_call(&record, input)?),
            REPLY => Body::Reply(decode_reply(input)?),
            value => return Err(Error::BadDiscriminant { type_name: "message type", value }),
        };
        Ok(Self { xid, body })
    }
}

fn decode_call(record: &Bytes, mut input: Decoder) -> Result<Result<Request, Rejection>, Error> {
    if input.get::<u32>()? != RPC_VERSION {
        return Ok(Err(Rejection::RpcMismatch { low: RPC_VERSION, high: RPC_VERSION }));
    }
    let procedure =
        Procedure { program: input.get()?, version: input.get()?, number: input.get()? };
    let claim = decode_claim(record, &mut input).map_err(Rejection::Auth);
    Ok(claim.map(|claim| Request { procedure, claim, args: input.into_rest() }))
}

fn decode_claim(record: &Bytes, input: &mut Decoder) -> Result<Claim, AuthError> {
    const FLAVOR_AT: usize = 24;
    let verifier = |input: &mut Decoder, flavor| match decode_opaque_auth(input) {
        Ok((found, body)) if found == flavor => Ok(body),
        _ => Err(AuthError::BAD_VERIFIER),
    };
    if !record[FLAVOR_AT..].starts_with(&RPCSEC_GSS.to_be_bytes()) {
        let credential = input.get().map_err(|_| AuthError::BAD_CREDENTIAL)?;
        return verifier(input, AUTH_NONE).map(|_| Claim::Plain(credential));
    }
    let (_, body) = decode_opaque_auth(input).map_err(|_| AuthError::BAD_CREDENTIAL)?;
    let header = record.slice(..record.len() - input.remaining());
    let mut envelope = Envelope::new(header, body).ok_or(AuthError::BAD_CREDENTIAL)?;
    envelope.verifier = verifier(input, if envelope.is_signed() { RPCSEC_GSS } else { AUTH_NONE })?;
    Ok(Claim::Gss(envelope))
}

fn decode_reply(mut input: Decoder) -> Result<Result<Bytes, Rejection>, Error> {
    let reply_status = input.get()?;
    if reply_status == ACCEPTED {
        decode_opaque_auth(&mut input)?;
    }
    Ok(Err(match (reply_status, input.get()?) {
        (ACCEPTED, SUCCESS) => return Ok(Ok(input.into_rest())),
        (ACCEPTED, PROG_UNAVAIL) => Rejection::NoSuchProgram,
        (ACCEPTED, PROG_MISMATCH) => {
            Rejection::ProgramMismatch { low: input.get()?, high: input.get()? }
        }
        (ACCEPTED, PROC_UNAVAIL) => Rejection::NoSuchProcedure,
        (ACCEPTED, GARBAGE_ARGS) => Rejection::GarbageArgs,
        (ACCEPTED, SYSTEM_ERR) => Rejection::SystemError,
        (DENIED, RPC_MISMATCH) => Rejection::RpcMismatch { low: input.get()?, high: input.get()? },
        (DENIED, AUTH_ERROR) => Rejection::Auth(AuthError(input.get()?)),
        (ACCEPTED | DENIED, value) | (value, _) => {
            return Err(Error::BadDiscriminant { type_name: "reply status", value });
        }
    }))
}

pub(crate) fn call(xid: u32, to: Procedure, credential: &Credential, args: Encoder) -> Encoder {
    let mut out = Encoder::new();
    put_words(&mut out, &[xid, CALL, RPC_VERSION, to.program, to.version, to.number]);
    out.put(credential);
    put_words(&mut out, &[AUTH_NONE, 0]);
    out.append(args);
    out
}

pub(crate) fn reply(xid: u32, outcome: Result<Encoder, Rejection>) -> Encoder {
    reply_with(xid, (AUTH_NONE, &[]), outcome)
}

/// The verifier is a flavour and a body.
pub(crate) fn reply_with(
    xid: u32,
    verifier: (u32, &[u8]),
    outcome: Result<Encoder, Rejection>,
) -> Encoder {
    let (reply_status, detail): (u32, &[u32]) = match outcome {
        Ok(_) => (ACCEPTED, &[SUCCESS]),
        Err(Rejection::NoSuchProgram) => (ACCEPTED, &[PROG_UNAVAIL]),
        Err(Rejection::ProgramMismatch { low, high }) => (ACCEPTED, &[PROG_MISMATCH, low, high]),
        Err(Rejection::NoSuchProcedure) => (ACCEPTED, &[PROC_UNAVAIL]),
        Err(Rejection::GarbageArgs) => (ACCEPTED, &[GARBAGE_ARGS]),
        Err(Rejection::SystemError) => (ACCEPTED, &[SYSTEM_ERR]),
        Err(Rejection::RpcMismatch { low, high }) => (DENIED, &[RPC_MISMATCH, low, high]),
        Err(Rejection::Auth(error)) => (DENIED, &[AUTH_ERROR, error.0]),
    };
    let mut out = Encoder::new();
    put_words(&mut out, &[xid, REPLY, reply_status]);
    if reply_status == ACCEPTED {
        out.put(&verifier.0);
        out.put(verifier.1);
    }
    put_words(&mut out, detail);
    out.append(outcome.unwrap_or_default());
    out
}

fn put_words(out: &mut Encoder, words: &[u32]) {
    words.iter().for_each(|word| out.put(word));
}
