//! `--http` and `--dns`: what is served beside NFS, if it is asked for.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use adminserver::{Access, Cell, Console, Domain, Failure, Responder};
use dmserver::StateDir;
use names::Label;

use crate::flags::Flags;
use crate::listen;

/// Bound, and not yet served.
pub(crate) struct Outlets {
    http: Option<(TcpListener, Access)>,
    dns: Vec<(UdpSocket, TcpListener)>,
    domain: Option<Domain>,
}

impl Outlets {
    pub(crate) fn bind(flags: &Flags, state: &StateDir) -> Result<Self, Failure> {
        if flags.dns.is_empty() && flags.dns_domain.is_some() {
            return Err("--dns-domain has no use without --dns".into());
        }
        let http = |address| {
            let listener = onc_rpc::bind(address).map_err(refusal("--http", address))?;
            Ok::<_, Failure>((listener, Access::new(address.ip(), &state.http_token())?))
        };
        let dns = flags.dns.iter().map(|&it| bind_dns(it).map_err(refusal("--dns", it)));
        Ok(Self {
            http: flags.http.map(http).transpose()?,
            dns: dns.collect::<Result<_, _>>()?,
            domain: flags.dns_domain.clone(),
        })
    }

    /// Settles the domain, which is by default the cell's name.
    pub(crate) fn for_cell(self, name: &Label) -> Result<Self, Failure> {
        if self.dns.is_empty() || self.domain.is_some() {
            return Ok(self);
        }
        let domain = name.as_str().parse().map_err(|_| {
            format!("the cell's name, {name}, is not a domain name; give --dns-domain")
        })?;
        Ok(Self { domain: Some(domain), ..self })
    }

    pub(crate) fn serve(
        self,
        cell: &Arc<Cell>,
        state: &StateDir,
    ) -> Result<Option<Arc<Console>>, Failure> {
        if let Some(domain) = self.domain {
            for (socket, _) in &self.dns {
                tracing::info!("serving DNS for {domain} on {}", socket.local_addr()?);
            }
            Responder::start(cell.clone(), domain, self.dns)?;
        }
        let Some((listener, access)) = self.http else { return Ok(None) };
        let hint = match access.needs_token() {
            true => format!("; the password is in {}", state.http_token().display()),
            false => String::new(),
        };
        tracing::info!("serving the dashboard on http://{}/{hint}", listener.local_addr()?);
        Ok(Some(Console::start(cell.clone(), listener, access)?))
    }
}

fn bind_dns(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let listener = onc_rpc::bind(address)?;
    Ok((UdpSocket::bind(listener.local_addr()?)?, listener))
}

fn refusal(flag: &'static str, address: SocketAddr) -> impl Fn(io::Error) -> Failure {
    move |cause| listen::ListenError { flag, address, cause }.into()
}
