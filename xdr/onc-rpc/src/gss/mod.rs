//! RPCSEC_GSS version 1 (RFC 2203), for a mechanism that needs one round trip.

#[cfg(feature = "kerberos")]
mod kerberos;
mod session;
#[cfg(test)]
mod tests;
mod window;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;
use xdr_codec::{Decoder, Encoder};

#[cfg(feature = "kerberos")]
pub use kerberos::Kerberos;
use session::Session;

use crate::credential::RPCSEC_GSS;
use crate::limits::Seldom;
use crate::message::{reply, reply_with};
use crate::{AuthError, Credential, GssService, Rejection};

const VERSION: u32 = 1;
/// Past it the least recently used is dropped, and its caller makes another.
const CONTEXTS_MAX: usize = 16_384;
/// Twice the largest ticket that Active Directory issues by default.
const TOKEN_BYTES_MAX: u32 = 96_000;

/// A GSS-API mechanism, on the accepting side. Its calls may block.
pub trait Mechanism: Send + Sync {
    fn accept(&self, token: &[u8]) -> Result<Accepted, Failure>;

    /// Fails if it has no key with which to accept anybody.
    fn check_keys(&self) -> Result<(), String> {
        Ok(())
    }
}

/// The keys that one caller shares with us. `None` stands for any failure.
pub trait Context: Send {
    fn sign(&mut self, message: &[u8]) -> Option<Vec<u8>>;
    fn verify(&mut self, message: &[u8], signature: &[u8]) -> Option<()>;
    fn seal(&mut self, message: &[u8]) -> Option<Vec<u8>>;
    fn unseal(&mut self, sealed: &[u8]) -> Option<Vec<u8>>;
}

pub struct Accepted {
    pub context: Box<dyn Context>,
    /// For the caller.
    pub token: Vec<u8>,
    pub principal: String,
    pub user: Option<String>,
    pub lifetime: Duration,
}

pub struct Failure {
    pub major: u32,
    pub minor: u32,
    pub cause: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Control {
    Data,
    Init,
    ContinueInit,
    Destroy,
}

/// What a call says of its context, and the proof.
pub(crate) struct Envelope {
    control: Control,
    sequence: u32,
    /// A number, since it means nothing in a call that makes a context.
    service: u32,
    handle: Bytes,
    /// From the xid to the end of the credential.
    header: Bytes,
    pub(crate) verifier: Bytes,
}

impl Envelope {
    pub(crate) fn new(header: Bytes, credential: Bytes) -> Option<Self> {
        let mut input = Decoder::new(credential);
        input.get::<u32>().ok().filter(|&version| version == VERSION)?;
        let controls = [Control::Data, Control::Init, Control::ContinueInit, Control::Destroy];
        let control = *controls.get(input.get::<u32>().ok()? as usize)?;
        let (sequence, service, handle) = (input.get().ok()?, input.get().ok()?, input.get().ok()?);
        Some(Self { control, sequence, service, handle, header, verifier: Bytes::new() })
    }

    pub(crate) fn is_signed(&self) -> bool {
        matches!(self.control, Control::Data | Control::Destroy)
    }
}

/// A call that came in an [`Envelope`].
pub(crate) struct Letter {
    pub peer: SocketAddr,
    pub xid: u32,
    pub procedure: u32,
    pub args: Bytes,
}

pub(crate) struct Acceptor {
    mechanism: Option<Arc<dyn Mechanism>>,
    sessions: Mutex<Sessions>,
    warnings: Seldom,
}

struct Sessions {
    by_handle: LruCache<u64, Arc<Mutex<Session>>>,
    /// A handle need be no secret: one from another run or server finds other keys.
    last_handle: u64,
}

impl Acceptor {
    pub(crate) fn new(mechanism: Option<Arc<dyn Mechanism>>) -> Self {
        let sessions = Sessions { by_handle: LruCache::new(CONTEXTS_MAX), last_handle: 0 };
        Self { mechanism, sessions: sessions.into(), warnings: Seldom::default() }
    }

    /// The whole reply, or `None` for a call that is replayed (RFC 2203, 5.3.3.1).
    pub(crate) fn answer(
        &self,
        envelope: &Envelope,
        letter: Letter,
        run: impl FnOnce(Credential, Bytes) -> Result<Encoder, Rejection>,
    ) -> Option<Encoder> {
        let xid = letter.xid;
        let answer = match envelope.control {
            Control::Data => self.serve(envelope, letter, run),
            _ if letter.procedure != 0 => Err(AuthError::BAD_CREDENTIAL),
            Control::Init => self.begin(&letter).map(Some),
            Control::ContinueInit => Err(AuthError::GSS_CREDENTIAL_PROBLEM),
            Control::Destroy => self.serve(envelope, letter, |_, _| Ok(Encoder::new())),
        };
        answer.unwrap_or_else(|error| Some(reply(xid, Err(Rejection::Auth(error)))))
    }

    fn begin(&self, &Letter { peer, xid, ref args, .. }: &Letter) -> Result<Encoder, AuthError> {
        let Some(mechanism) = &self.mechanism else {
            self.warnings.warn(format_args!("{peer} tried Kerberos, which this build lacks"));
            return Err(AuthError::BAD_CREDENTIAL);
        };
        let Ok(token) = Decoder::new(args.clone()).opaque(TOKEN_BYTES_MAX) else {
            return Ok(reply(xid, Err(Rejection::GarbageArgs)));
        };
        let mut accepted = match mechanism.accept(&token) {
            Ok(accepted) => accepted,
            Err(Failure { major, minor, cause }) => {
                self.warnings.warn(format_args!("refused the ticket of {peer}: {cause:?}"));
                return Ok(reply(xid, Ok(init_result(&[], [major, minor, 0], &[]))));
            }
        };
        let verifier = accepted.context.sign(&window::SIZE.to_be_bytes());
        let verifier = verifier.ok_or(AuthError::GSS_CONTEXT_PROBLEM)?;
        let (token, sessions) = (std::mem::take(&mut accepted.token), &mut *self.sessions.lock());
        sessions.last_handle += 1;
        let session = Arc::new(Session::new(accepted, Instant::now()).into());
        sessions.by_handle.insert(sessions.last_handle, session);
        let result = init_result(&sessions.last_handle.to_be_bytes(), [0, 0, window::SIZE], &token);
        Ok(reply_with(xid, (RPCSEC_GSS, &verifier), Ok(result)))
    }

    fn serve(
        &self,
        envelope: &Envelope,
        letter: Letter,
        run: impl FnOnce(Credential, Bytes) -> Result<Encoder, Rejection>,
    ) -> Result<Option<Encoder>, AuthError> {
        let service = GssService::numbered(envelope.service).ok_or(AuthError::BAD_CREDENTIAL)?;
        let handle = envelope.handle[..].try_into().ok().map(u64::from_be_bytes);
        let found =
            handle.and_then(|it| Some((it, self.sessions.lock().by_handle.get(&it)?.clone())));
        let (handle, session) = found.ok_or(AuthError::GSS_CREDENTIAL_PROBLEM)?;
        let (mut held, turn) = (session.lock(), (service, envelope.sequence));
        let Some(verifier) = held.admit(envelope, Instant::now())? else { return Ok(None) };
        let args = match envelope.control {
            Control::Destroy => {
                self.sessions.lock().by_handle.remove(&handle).map(|_| Bytes::new())
            }
            _ => held.unwrap(turn, letter.args),
        };
        let credential = held.credential(service);
        drop(held);
        let outcome = args.ok_or(Rejection::GarbageArgs).and_then(|args| run(credential, args));
        let outcome =
            outcome.and_then(|it| session.lock().wrap(turn, it).ok_or(Rejection::SystemError));
        Ok(Some(reply_with(letter.xid, (RPCSEC_GSS, &verifier), outcome)))
    }
}

/// The numbers are the major and the minor status, and the size of the window.
fn init_result(handle: &[u8], numbers: [u32; 3], token: &[u8]) -> Encoder {
    let mut out = Encoder::new();
    out.put(handle);
    numbers.iter().for_each(|number| out.put(number));
    out.put(token);
    out
}
