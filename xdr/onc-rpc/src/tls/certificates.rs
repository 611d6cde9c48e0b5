//! The server's certificate and its clients' authorities, read again whenever their files change.

use std::fmt::Display;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig, version};

use super::validity::{RpcClients, expiry};

const PROTOCOL: &[u8] = b"sunrpc";

/// All are PEM.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    /// The server's own comes first.
    pub certificates: PathBuf,
    pub key: PathBuf,
    /// With it, a client may show a certificate that one of these has issued.
    pub client_authorities: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use {} for TLS: {cause}", path.display())]
pub struct TlsError {
    path: PathBuf,
    cause: String,
}

/// Each file's inode and change time.
type Stamp = Vec<Option<(u64, i64, i64)>>;

pub struct Certificates {
    files: TlsFiles,
    loaded: Mutex<(Stamp, Arc<ServerConfig>)>,
}

impl Certificates {
    pub fn load(files: TlsFiles) -> Result<Self, TlsError> {
        let loaded = Mutex::new((files.stamp(), files.read()?));
        // Clients that need no TLS are still to be served.
        files.check_expiry().unwrap_or_else(|error| tracing::warn!("{error}"));
        Ok(Self { loaded, files })
    }

    pub fn files(&self) -> &TlsFiles {
        &self.files
    }

    /// While the files are unusable, as they are between the renewal of one and the next, the old ones stay.
    pub(super) fn current(&self) -> Arc<ServerConfig> {
        let ((stamp, config), now) = (&mut *self.loaded.lock(), self.files.stamp());
        if *stamp != now {
            *stamp = now;
            match self.files.check_expiry().and_then(|()| self.files.read()) {
                Ok(new) => {
                    tracing::info!("read the TLS certificates again");
                    *config = new;
                }
                Err(error) => tracing::warn!("keeping the old TLS certificates: {error}"),
            }
        }
        config.clone()
    }
}

impl TlsFiles {
    /// When the first of the server's chain, as the file has it now, ends.
    pub fn expiry(&self) -> Result<Option<SystemTime>, TlsError> {
        Ok(certificates(&self.certificates)?.iter().filter_map(expiry).min())
    }

    fn check_expiry(&self) -> Result<(), TlsError> {
        match expiry(&certificates(&self.certificates)?[0]) {
            Some(end) if end < SystemTime::now() => {
                Err(error(&self.certificates, "it has expired"))
            }
            _ => Ok(()),
        }
    }

    fn stamp(&self) -> Stamp {
        let paths = [&self.certificates, &self.key].into_iter().chain(&self.client_authorities);
        let stamp = |it: fs::Metadata| (it.ino(), it.ctime(), it.ctime_nsec());
        paths.map(|path| fs::metadata(path).ok().map(stamp)).collect()
    }

    fn read(&self) -> Result<Arc<ServerConfig>, TlsError> {
        #[expect(
            deprecated,
            reason = "ring has no post-quantum algorithms, but is our one provider"
        )]
        let provider = Arc::new(ring::default_provider());
        let clients = match &self.client_authorities {
            Some(path) => verifier(path, &provider)?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&version::TLS13])
            .expect("the provider has TLS 1.3")
            .with_client_cert_verifier(clients)
            .with_single_cert(certificates(&self.certificates)?, key(&self.key)?)
            .map_err(|cause| {
                error(&self.key, format!("it does not suit the certificate ({cause})"))
            })?;
        // A kernel that has taken over the connection has no use for a ticket, and may trip on it.
        (config.send_tls13_tickets, config.session_storage) =
            (0, Arc::new(NoServerSessionStorage {}));
        config.alpn_protocols = vec![PROTOCOL.into()];
        Ok(Arc::new(config))
    }
}

fn error(path: &Path, cause: impl Display) -> TlsError {
    TlsError { path: path.into(), cause: cause.to_string() }
}

fn contents(path: &Path) -> Result<Vec<u8>, TlsError> {
    fs::read(path).map_err(|cause| error(path, cause))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&contents(path)?).collect();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| error(path, "it has no certificate in PEM"))
}

fn key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    let text = contents(path)?;
    if fs::metadata(path).is_ok_and(|it| it.mode() & 0o077 != 0) {
        return Err(error(path, "other users can get at this key; `chmod 600` it"));
    }
    PrivateKeyDer::from_pem_slice(&text)
        .map_err(|_| error(path, "it has no plain private key in PEM"))
}

fn verifier(
    path: &Path,
    provider: &Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
    let mut roots = RootCertStore::empty();
    let added = certificates(path)?.into_iter().try_for_each(|it| roots.add(it));
    added.map_err(|cause| error(path, cause))?;
    let (roots, algorithms) = (Arc::new(roots), provider.signature_verification_algorithms);
    let builder = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
    let usual = builder.allow_unauthenticated().build().map_err(|cause| error(path, cause))?;
    Ok(Arc::new(RpcClients { usual, roots, algorithms }))
}
