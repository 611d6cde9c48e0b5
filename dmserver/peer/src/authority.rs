//! A cell's certificate authority, and the keys that it vouches for.
//!
//! Every server has the authority's key, so it makes its own certificate at each start. A certificate
//! therefore shows only that its holder belongs or once belonged to the cell. Who it is, and whether
//! it still belongs, is decided by its key's [`Fingerprint`]. An expiry would protect nothing, so a
//! server's certificate is valid at any time that a clock can show.

use std::fmt;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PublicKeyData, SignatureAlgorithm,
};
use serde::{Deserialize, Serialize};
use time::{Duration, OffsetDateTime};

use crate::{Anchor, Fingerprint};

/// The end of the year 9999, which stands for "no expiry" (RFC 5280, section 4.1.2.5).
const NO_EXPIRY: OffsetDateTime = match OffsetDateTime::from_unix_timestamp(253_402_300_799) {
    Ok(time) => time,
    Err(_) => panic!("the time is in range"),
};
const ADMIN_LIFE: Duration = Duration::days(365);

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("a key or certificate is unusable: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error("a key or certificate is unusable: {0}")]
    Tls(#[from] rustls::Error),
    #[error("the cell's certificate is unusable: {0}")]
    Verifier(#[from] rustls::server::VerifierBuilderError),
}

/// ECDSA on P-256, as PKCS #8.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PrivateKey(#[serde(with = "hex")] pub(crate) Vec<u8>);

/// An uncompressed point on P-256.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "hex")] Vec<u8>);

/// X.509, as DER.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    #[serde(with = "hex")]
    pub(crate) der: Vec<u8>,
    /// In seconds since 1970: when a third of its life has passed, if it expires.
    renew_at: i64,
}

/// All that is needed to call a cell's servers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credential {
    pub anchor: Anchor,
    pub key: PrivateKey,
    pub certificate: Certificate,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authority {
    #[serde(with = "hex")]
    cell: [u8; 8],
    key: PrivateKey,
    #[serde(with = "hex")]
    pub(crate) certificate: Vec<u8>,
}

impl PrivateKey {
    pub fn generate() -> Result<Self, KeyError> {
        Ok(Self(KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?.serialize_der()))
    }

    pub fn public(&self) -> Result<PublicKey, KeyError> {
        Ok(PublicKey(self.pair()?.public_key_raw().to_vec()))
    }

    fn pair(&self) -> Result<KeyPair, rcgen::Error> {
        KeyPair::try_from(&self.0[..])
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PrivateKey(..)")
    }
}

impl PublicKey {
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.subject_public_key_info())
    }
}

impl PublicKeyData for PublicKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ECDSA_P256_SHA256
    }
}

impl Certificate {
    pub fn is_due_for_renewal(&self, now: std::time::SystemTime) -> bool {
        OffsetDateTime::from(now).unix_timestamp() >= self.renew_at
    }
}

impl Authority {
    pub fn generate(cell: u64) -> Result<Self, KeyError> {
        let mut authority = Self {
            cell: cell.to_be_bytes(),
            key: PrivateKey::generate()?,
            certificate: Vec::new(),
        };
        authority.certificate =
            authority.params().self_signed(&authority.key.pair()?)?.der().to_vec();
        Ok(authority)
    }

    pub fn anchor(&self) -> Anchor {
        Anchor { cell: self.cell, authority: Fingerprint::of(&self.certificate) }
    }

    pub fn certify_server(&self, key: &PrivateKey) -> Result<Credential, KeyError> {
        let mut params = params("Glamour server", NO_EXPIRY);
        params.subject_alt_names =
            vec![rcgen::SanType::DnsName(self.anchor().server_name().try_into()?)];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        Ok(Credential {
            anchor: self.anchor(),
            key: key.clone(),
            certificate: self.sign(&params, &key.public()?, NO_EXPIRY)?,
        })
    }

    /// An administrator's certificate cannot be used to pose as a server.
    pub fn certify_admin(
        &self,
        key: &PublicKey,
        now: std::time::SystemTime,
    ) -> Result<Certificate, KeyError> {
        let now = OffsetDateTime::from(now);
        let mut params = params("Glamour administrator", now + ADMIN_LIFE);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        self.sign(&params, key, now + ADMIN_LIFE / 3)
    }

    fn sign(
        &self,
        params: &CertificateParams,
        key: &PublicKey,
        renew_at: OffsetDateTime,
    ) -> Result<Certificate, KeyError> {
        let der =
            params.signed_by(key, &Issuer::new(self.params(), self.key.pair()?))?.der().to_vec();
        Ok(Certificate { der, renew_at: renew_at.unix_timestamp() })
    }

    /// The subject must come out the same each time: certificates name their issuer by it.
    fn params(&self) -> CertificateParams {
        let subject = format!("Glamour cell {}", hex::encode(self.cell));
        let mut params = params(&subject, NO_EXPIRY);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params
    }
}

fn params(subject: &str, not_after: OffsetDateTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, subject);
    params.serial_number = Some(crate::random::<16>().to_vec().into());
    (params.not_before, params.not_after) = (OffsetDateTime::UNIX_EPOCH, not_after);
    params
}
