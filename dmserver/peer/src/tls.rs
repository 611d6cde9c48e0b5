//! The TLS 1.3 settings of both ends.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, Error, PeerIncompatible,
    RootCertStore, ServerConfig, SignatureScheme,
};
use serde::{Deserialize, Serialize};

use crate::{Authority, Credential, Fingerprint, KeyError};

const NAME_SUFFIX: &str = ".cell.glamour.invalid";

/// Says which cell a caller wants, and pins its authority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    #[serde(with = "hex")]
    pub(crate) cell: [u8; 8],
    pub(crate) authority: Fingerprint,
}

impl Anchor {
    pub fn cell(&self) -> u64 {
        u64::from_be_bytes(self.cell)
    }

    /// All of a cell's servers go by this name, by which a server of several cells tells them apart.
    pub(crate) fn server_name(&self) -> String {
        format!("{:016x}{NAME_SUFFIX}", self.cell())
    }
}

pub(crate) fn cell_of_server_name(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_suffix(NAME_SUFFIX)?, 16).ok()
}

#[expect(deprecated, reason = "ring has no post-quantum algorithms, but is our one provider")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn private_key(credential: &Credential) -> PrivateKeyDer<'static> {
    PrivateKeyDer::Pkcs8(credential.key.0.clone().into())
}

fn roots(authority: CertificateDer) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    roots.add(authority)?;
    Ok(roots)
}

/// The key that the other end has proved to hold, if any.
pub(crate) fn peer_key(connection: &CommonState) -> Option<Fingerprint> {
    let certificate = ParsedCertificate::try_from(connection.peer_certificates()?.first()?).ok()?;
    Some(Fingerprint::of(&certificate.subject_public_key_info()))
}

/// How one server receives the callers of one cell.
#[derive(Clone)]
pub struct Gate(pub(crate) Arc<ServerConfig>);

impl Gate {
    /// A caller without a certificate is let in, so that it can present an invitation.
    pub fn new(authority: &Authority, credential: &Credential) -> Result<Self, KeyError> {
        let root = CertificateDer::from(authority.certificate.clone());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots(root.clone())?.into(), provider());
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.allow_unauthenticated().build()?)
            .with_single_cert(
                vec![credential.certificate.der.clone().into(), root],
                private_key(credential),
            )?;
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config)))
    }
}

pub(crate) fn client_config(
    anchor: Anchor,
    credential: Option<&Credential>,
) -> Result<Arc<ClientConfig>, KeyError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned {
            authority: anchor.authority,
            provider: provider(),
        }));
    let mut config = match credential {
        Some(own) => builder
            .with_client_auth_cert(vec![own.certificate.der.clone().into()], private_key(own))?,
        None => builder.with_no_client_auth(),
    };
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

/// The usual checks, with the root taken from the server's own chain if it is the pinned one. That
/// lets a token carry 32 bytes in place of a certificate.
#[derive(Debug)]
struct Pinned {
    authority: Fingerprint,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let root = chain.iter().find(|certificate| Fingerprint::of(certificate) == self.authority);
        let roots = roots(root.ok_or(CertificateError::UnknownIssuer)?.clone())?;
        let (leaf, algorithms) =
            (ParsedCertificate::try_from(leaf)?, self.provider.signature_verification_algorithms);
        verify_server_cert_signed_by_trust_anchor(&leaf, &roots, &[], now, algorithms.all)?;
        verify_server_name(&leaf, name).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOfferedOrEnabled.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(
            message,
            certificate,
            signed,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
