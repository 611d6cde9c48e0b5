//! RPC with TLS (RFC 9289). A client asks for it with the first call on a connection.

mod certificates;
mod validity;

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use xdr_codec::Encoder;

pub use certificates::{Certificates, TlsError, TlsFiles};

use crate::Transport;
use crate::credential::{AUTH_NONE, AUTH_TLS};
use crate::message::{CALL, RPC_VERSION, reply_with};
use crate::record::{self, LAST_FRAGMENT};

const PROBE_BYTES: usize = 44;
/// A call of procedure 0 under AUTH_TLS, with its record mark. The xid and the program may be any.
const PROBE: [Option<u32>; PROBE_BYTES / 4] = [
    Some(LAST_FRAGMENT | (PROBE_BYTES as u32 - 4)),
    None,
    Some(CALL),
    Some(RPC_VERSION),
    None,
    None,
    Some(0),
    Some(AUTH_TLS),
    Some(0),
    Some(AUTH_NONE),
    Some(0),
];

pub(crate) enum Greeted<S> {
    /// With what has been read from it.
    Plain(S, Vec<u8>),
    Secured(Box<TlsStream<S>>, Transport),
}

/// `patience` counts from the first byte.
pub(crate) async fn greet<S: AsyncRead + AsyncWrite + Unpin>(
    mut stream: S,
    certificates: &Certificates,
    patience: Duration,
) -> io::Result<Greeted<S>> {
    let mut seen = Vec::with_capacity(PROBE_BYTES);
    read_more(&mut stream, &mut seen).await?;
    let late = |_| io::Error::new(ErrorKind::TimedOut, "it did not finish its first exchange");
    timeout(patience, go_on(stream, seen, certificates)).await.map_err(late)?
}

async fn go_on<S: AsyncRead + AsyncWrite + Unpin>(
    mut stream: S,
    mut seen: Vec<u8>,
    certificates: &Certificates,
) -> io::Result<Greeted<S>> {
    while may_be_probe(&seen) && seen.len() < PROBE_BYTES {
        read_more(&mut stream, &mut seen).await?;
    }
    if !may_be_probe(&seen) {
        return Ok(Greeted::Plain(stream, seen));
    }
    let xid = u32::from_be_bytes(*seen[4..].first_chunk().expect("a probe has an xid"));
    let consent = reply_with(xid, (AUTH_NONE, b"STARTTLS"), Ok(Encoder::new()));
    stream.write_all(&record::frame(consent).into_bytes()).await?;
    let accepted = TlsAcceptor::from(certificates.current()).accept(stream).await;
    let stream = accepted.map_err(|cause| record::invalid(format!("TLS failed: {cause}")))?;
    let is_mutual = stream.get_ref().1.peer_certificates().is_some();
    let transport = if is_mutual { Transport::MutualTls } else { Transport::Tls };
    Ok(Greeted::Secured(Box::new(stream), transport))
}

async fn read_more(stream: &mut (impl AsyncRead + Unpin), seen: &mut Vec<u8>) -> io::Result<()> {
    let room = &mut [0; PROBE_BYTES][seen.len()..];
    let count = stream.read(room).await?;
    seen.extend(&room[..count]);
    if count == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
}

fn may_be_probe(seen: &[u8]) -> bool {
    let mut words = seen.chunks(4).zip(PROBE);
    words.all(|(part, word)| word.is_none_or(|word| word.to_be_bytes().starts_with(part)))
}
