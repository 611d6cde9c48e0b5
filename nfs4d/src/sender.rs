//! What tells a retry from another's request, which must not be given the same reply.

use fileset::FilesetId;
use onc_rpc::{Call, Credential, GssService, Transport};

use crate::state::Principal;

/// Enough to cover everything but the bulk of a WRITE.
const FINGERPRINT_BYTES: usize = 1024;

/// Who has sent a call, and how it was protected, as its reply will be.
#[derive(Clone, Copy, Hash)]
pub(crate) struct Sender {
    pub principal: Principal,
    service: Option<GssService>,
    transport: Transport,
}

impl Sender {
    pub(crate) fn of(call: &Call) -> Self {
        let (principal, service) = match &call.credential {
            Credential::None => (Principal::Anonymous, None),
            Credential::Sys(sys) => (Principal::User(sys.uid), None),
            Credential::Gss(gss) => {
                let digest = FilesetId::derive(&[b"principal", gss.principal.as_bytes()]);
                (Principal::Kerberos(digest.0), Some(gss.service))
            }
        };
        Self { principal, service, transport: call.connection.transport }
    }
}

/// As much of a request as it takes to tell a retry from another request.
pub(crate) fn fingerprint(args: &[u8]) -> (usize, &[u8]) {
    (args.len(), &args[..args.len().min(FINGERPRINT_BYTES)])
}
