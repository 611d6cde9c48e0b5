//! Opens a session with one LDAP server: TCP, then TLS, then the bind.

use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use names::Host;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::reference::{LdapReference, Security};
use super::session::{Session, Stream};
use crate::dns::Dns;
use crate::failover::first_answer;
use crate::{LocateError, files};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
    LazyLock::new(|| root_store(rustls_native_certs::load_native_certs().certs));

/// What a reference keeps in files. They are read for each look-up, so they can be replaced.
pub(super) struct Access {
    tls: Option<TlsConnector>,
    start_tls: bool,
    /// A name and its password.
    login: Option<(String, String)>,
}

impl Access {
    pub(super) fn read(reference: &LdapReference) -> Result<Self, LocateError> {
        let has_tls = reference.security != Security::Plain;
        let bind = reference.bind.as_ref();
        Ok(Self {
            tls: has_tls.then(|| connector(reference.ca_file.as_deref())).transpose()?,
            start_tls: reference.security == Security::StartTls,
            login: bind.map(|it| Ok((it.dn.clone(), password(&it.password_file)?))).transpose()?,
        })
    }

    pub(super) async fn open(&self, dns: &Dns, host: &Host, port: u16) -> io::Result<Session> {
        let mut stream: Box<dyn Stream> = Box::new(connect(dns, host, port).await?);
        if self.start_tls {
            stream = Session::new(stream).start_tls().await?;
        }
        if let Some(tls) = &self.tls {
            let name = ServerName::try_from(host.bare()).map_err(io::Error::other)?;
            stream = Box::new(tls.connect(name, stream).await?);
        }
        let mut session = Session::new(stream);
        if let Some((dn, password)) = &self.login {
            session.bind(dn, password).await?;
        }
        Ok(session)
    }
}

async fn connect(dns: &Dns, host: &Host, port: u16) -> io::Result<TcpStream> {
    let (addresses, _) = dns.addresses(host).await.map_err(io::Error::other)?;
    let attempt = |address| async move {
        let stream = TcpStream::connect((address, port)).await;
        stream.map_err(|cause| LocateError::Unavailable(cause.to_string()))
    };
    let attempts = addresses.into_iter().map(attempt).collect();
    let stream = first_answer(attempts).await.map_err(io::Error::other)?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn password(file: &str) -> Result<String, LocateError> {
    let text = files::read_text(Path::new(file))?;
    let password = text.trim_end_matches('\n');
    // A bind with no password succeeds, as nobody (RFC 4513, section 5.1.2).
    if password.is_empty() || password.contains('\n') {
        return Err(LocateError::Unavailable(format!("{file:?} must hold one line: the password")));
    }
    Ok(password.into())
}

fn connector(ca_file: Option<&str>) -> Result<TlsConnector, LocateError> {
    let roots = ca_file.map_or_else(|| Ok(SYSTEM_ROOTS.clone()), roots_in)?;
    #[expect(deprecated, reason = "ring has no post-quantum algorithms, but is our one provider")]
    let provider = rustls::crypto::ring::default_provider();
    let config = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|cause| LocateError::Unavailable(cause.to_string()))?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into())
}

fn roots_in(file: &str) -> Result<Arc<RootCertStore>, LocateError> {
    let text = files::read_text(Path::new(file))?;
    let roots = root_store(CertificateDer::pem_slice_iter(text.as_bytes()).map_while(Result::ok));
    if roots.is_empty() {
        return Err(LocateError::Unavailable(format!("{file:?} holds no certificate in PEM form")));
    }
    Ok(roots)
}

fn root_store(
    certificates: impl IntoIterator<Item = CertificateDer<'static>>,
) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    roots.into()
}
