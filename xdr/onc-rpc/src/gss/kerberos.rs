//! Kerberos 5, by the system's GSS-API library.

use libgssapi::context::{SecurityContext, ServerCtx};
use libgssapi::credential::{Cred, CredUsage};
use libgssapi::error::{Error, MajorFlags};
use libgssapi::oid::{GSS_MECH_KRB5, OidSet};
use libgssapi::util::Buf;

use super::{Accepted, Context, Failure, Mechanism};

/// Accepts tickets for any principal in the system's keytab, which is read anew for each.
pub struct Kerberos;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { major: error.major.bits(), minor: error.minor, cause: error.to_string() }
    }
}

impl Mechanism for Kerberos {
    fn check_keys(&self) -> Result<(), String> {
        let only_kerberos = OidSet::singleton(GSS_MECH_KRB5).ok();
        let keys = Cred::acquire(None, None, CredUsage::Accept, only_kerberos.as_ref());
        keys.map(drop).map_err(|cause| cause.to_string())
    }

    fn accept(&self, token: &[u8]) -> Result<Accepted, Failure> {
        let refusal = |major| Error { major, minor: 0 };
        // The library would take an empty token for a wish to negotiate.
        if token.is_empty() {
            return Err(refusal(MajorFlags::GSS_S_DEFECTIVE_TOKEN).into());
        }
        let mut context = ServerCtx::new(None);
        let token = context.step(token, None)?.map_or_else(Vec::new, |it| it.to_vec());
        if !context.is_complete() || context.mechanism()? != GSS_MECH_KRB5 {
            return Err(refusal(MajorFlags::GSS_S_BAD_MECH).into());
        }
        let (name, lifetime) = (context.source_name()?, context.lifetime()?);
        let text = |name: Buf| String::from_utf8(name.to_vec()).ok();
        let principal = text(name.display_name()?).ok_or(refusal(MajorFlags::GSS_S_BAD_NAME))?;
        let user = name.local_name(Some(GSS_MECH_KRB5)).ok().and_then(text);
        Ok(Accepted { context: Box::new(context), token, principal, user, lifetime })
    }
}

impl Context for ServerCtx {
    fn sign(&mut self, message: &[u8]) -> Option<Vec<u8>> {
        self.get_mic(message).ok().map(|it| it.to_vec())
    }

    fn verify(&mut self, message: &[u8], signature: &[u8]) -> Option<()> {
        self.verify_mic(message, signature).ok()
    }

    fn seal(&mut self, message: &[u8]) -> Option<Vec<u8>> {
        self.wrap(true, message).ok().map(|it| it.to_vec())
    }

    fn unseal(&mut self, sealed: &[u8]) -> Option<Vec<u8>> {
        self.unwrap(sealed).ok().map(|it| it.to_vec())
    }
}
