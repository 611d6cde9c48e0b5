//! Carries queries and responses over UDP and TCP.
//!
//! hickory-server's own loops take any number of connections and queue any number of datagrams.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hickory_server::net::xfer::Protocol;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::Responder;
use crate::doorway;

const QUERY_BYTES_MAX: usize = 4096;
/// For a query to arrive on a connection, and for its response to leave.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);
const QUERIES_PER_CONNECTION_MAX: usize = 100;

/// Spawns the tasks that serve one address.
pub(super) fn serve(
    responder: &Arc<Responder>,
    udp: std::net::UdpSocket,
    tcp: std::net::TcpListener,
) -> io::Result<()> {
    udp.set_nonblocking(true)?;
    tokio::spawn(serve_datagrams(responder.clone(), UdpSocket::from_std(udp)?));
    let responder = responder.clone();
    let serve = move |stream| serve_connection(responder.clone(), stream);
    tokio::spawn(doorway::accept(doorway::adopt(tcp)?, serve));
    Ok(())
}

/// One at a time, so that the kernel's buffer is the only queue.
async fn serve_datagrams(responder: Arc<Responder>, socket: UdpSocket) {
    let mut query = [0; QUERY_BYTES_MAX];
    loop {
        let Ok((length, from)) = socket.recv_from(&mut query).await else { continue };
        if let Some(response) = responder.respond(&query[..length], from, Protocol::Udp) {
            let _ = socket.send_to(&response, from).await;
        }
    }
}

async fn serve_connection(responder: Arc<Responder>, mut stream: TcpStream) {
    for _ in 0..QUERIES_PER_CONNECTION_MAX {
        let Ok(Some(())) = timeout(EXCHANGE_TIMEOUT, exchange(&responder, &mut stream)).await
        else {
            return;
        };
    }
}

/// Each message follows its length (RFC 1035, section 4.2.2).
async fn exchange(responder: &Responder, stream: &mut TcpStream) -> Option<()> {
    let mut buffer = [0; QUERY_BYTES_MAX];
    let query = buffer.get_mut(..stream.read_u16().await.ok()?.into())?;
    stream.read_exact(query).await.ok()?;
    let response = responder.respond(query, stream.peer_addr().ok()?, Protocol::Tcp)?;
    let length = u16::try_from(response.len()).ok()?.to_be_bytes();
    stream.write_all(&[&length, &response[..]].concat()).await.ok()
}
