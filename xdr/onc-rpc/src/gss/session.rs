//! One context: which calls it lets in, and how their bodies are protected (RFC 2203, 5.3).

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use xdr_codec::{Decoder, Encoder};

use super::window::Window;
use super::{Accepted, Context, Envelope};
use crate::{AuthError, Credential, GssCredential, GssService};

const SEQUENCE_MAX: u32 = 1 << 31;

/// A call's protection and its sequence number.
type Turn = (GssService, u32);

pub(super) struct Session {
    context: Box<dyn Context>,
    principal: Arc<str>,
    user: Option<Arc<str>>,
    /// `None` if that is too far off to say.
    ends: Option<Instant>,
    window: Window,
}

impl Session {
    pub(super) fn new(accepted: Accepted, now: Instant) -> Self {
        Self {
            context: accepted.context,
            principal: accepted.principal.into(),
            user: accepted.user.map(Arc::from),
            ends: now.checked_add(accepted.lifetime),
            window: Window::default(),
        }
    }

    /// Gives the reply's verifier, or `None` if the call must be dropped.
    pub(super) fn admit(
        &mut self,
        call: &Envelope,
        now: Instant,
    ) -> Result<Option<Vec<u8>>, AuthError> {
        // First, so that a forgery cannot move the window.
        let verified = self.context.verify(&call.header, &call.verifier);
        verified.ok_or(AuthError::GSS_CREDENTIAL_PROBLEM)?;
        if call.sequence >= SEQUENCE_MAX || self.ends.is_some_and(|end| now >= end) {
            return Err(AuthError::GSS_CONTEXT_PROBLEM);
        }
        if !self.window.admit(call.sequence) {
            return Ok(None);
        }
        let verifier = self.context.sign(&call.sequence.to_be_bytes());
        verifier.map(Some).ok_or(AuthError::GSS_CONTEXT_PROBLEM)
    }

    pub(super) fn credential(&self, service: GssService) -> Credential {
        let (principal, user) = (self.principal.clone(), self.user.clone());
        Credential::Gss(GssCredential { principal, user, service })
    }

    /// `None` if the body has been changed, or is another call's.
    pub(super) fn unwrap(&mut self, (service, sequence): Turn, args: Bytes) -> Option<Bytes> {
        let mut input = Decoder::new(args);
        let body = match service {
            GssService::Authentication => return Some(input.into_rest()),
            GssService::Integrity => {
                let (body, signature): (Bytes, Bytes) = (input.get().ok()?, input.get().ok()?);
                self.context.verify(&body, &signature).map(|()| body)?
            }
            GssService::Privacy => self.context.unseal(&input.get::<Bytes>().ok()?)?.into(),
        };
        body.starts_with(&sequence.to_be_bytes()).then(|| body.slice(size_of::<u32>()..))
    }

    pub(super) fn wrap(&mut self, (service, sequence): Turn, results: Encoder) -> Option<Encoder> {
        if service == GssService::Authentication {
            return Some(results);
        }
        let (mut body, mut out) = (Encoder::new(), Encoder::new());
        body.put(&sequence);
        body.append(results);
        let body = body.into_bytes();
        if service == GssService::Integrity {
            out.put(&body);
            out.put(&self.context.sign(&body)?[..]);
        } else {
            out.put(&Bytes::from(self.context.seal(&body)?));
        }
        Some(out)
    }
}
