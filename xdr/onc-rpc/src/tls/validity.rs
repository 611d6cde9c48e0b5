//! What rustls does not judge of certificates: our own one's end, and RFC 9289's purpose for a client's.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage};

/// 1.3.6.1.5.5.7.3.33, id-kp-rpcTLSClient (RFC 9289, 5.2.1.1).
const RPC_CLIENT: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 33];

/// webpki tells the end of a certificate's validity only to one who comes too late.
pub(super) fn expiry(certificate: &CertificateDer) -> Option<SystemTime> {
    let (parsed, too_late) =
        (EndEntityCert::try_from(certificate).ok()?, Duration::from_secs(u64::MAX));
    let (time, usage) = (UnixTime::since_unix_epoch(too_late), KeyUsage::server_auth());
    match parsed.verify_for_usage(&[], &[], &[], time, usage, None, None) {
        Err(webpki::Error::CertExpired { not_after, .. }) => {
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(not_after.as_secs()))
        }
        _ => None,
    }
}

/// Admits what `usual` does, and a certificate that is for RPC clients alone.
#[derive(Debug)]
pub(super) struct RpcClients {
    pub usual: Arc<dyn ClientCertVerifier>,
    pub roots: Arc<RootCertStore>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for RpcClients {
    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        between: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.usual.verify_client_cert(own, between, now).or_else(|refusal| {
            let (usage, roots) = (KeyUsage::required_if_present(RPC_CLIENT), &self.roots.roots);
            let is_good = EndEntityCert::try_from(own).is_ok_and(|it| {
                it.verify_for_usage(self.algorithms.all, roots, between, now, usage, None, None)
                    .is_ok()
            });
            if is_good { Ok(ClientCertVerified::assertion()) } else { Err(refusal) }
        })
    }

    fn client_auth_mandatory(&self) -> bool {
        self.usual.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
