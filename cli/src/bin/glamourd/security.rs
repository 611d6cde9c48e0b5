//! Kerberos and TLS, as the flags and the build offer them.

use std::sync::Arc;

use adminserver::Failure;
use onc_rpc::gss::Mechanism;
use onc_rpc::{Certificates, Security, TlsFiles, Transport};

use crate::flags::Flags;

pub(crate) fn prepare(flags: &Flags) -> Result<Security, Failure> {
    let gss = kerberos();
    if let Some(rule) = flags.allow.iter().find(|rule| gss.is_none() && rule.0.needs_kerberos()) {
        return Err(format!(
            "--allow '{rule}' needs Kerberos; build glamourd with `--features kerberos`"
        )
        .into());
    }
    let client_authorities = flags.tls_client_ca.clone();
    let files = match (flags.tls_cert.clone(), flags.tls_key.clone()) {
        (Some(certificates), Some(key)) => Some(TlsFiles { certificates, key, client_authorities }),
        (None, None) if client_authorities.is_none() => None,
        _ => return Err("TLS needs both --tls-cert and --tls-key".into()),
    };
    let offered = [Transport::Plain, best_transport(files.as_ref())];
    if let Some(rule) = flags.allow.iter().find(|rule| !offered.iter().any(|&it| rule.0.admits(it)))
    {
        return Err(format!(
            "--allow '{rule}' needs --tls-cert and --tls-key, and for mtls --tls-client-ca"
        )
        .into());
    }
    Ok(Security { tls: files.map(Certificates::load).transpose()?, gss })
}

fn best_transport(files: Option<&TlsFiles>) -> Transport {
    match files {
        None => Transport::Plain,
        Some(TlsFiles { client_authorities: None, .. }) => Transport::Tls,
        Some(_) => Transport::MutualTls,
    }
}

#[cfg(feature = "kerberos")]
fn kerberos() -> Option<Arc<dyn Mechanism>> {
    Some(Arc::new(onc_rpc::gss::Kerberos))
}

#[cfg(not(feature = "kerberos"))]
fn kerberos() -> Option<Arc<dyn Mechanism>> {
    None
}
