//! One HTTP connection, within bounds of memory and time.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;
use tokio::time::timeout;

/// Browsers send the cookies of every other service on the same host.
const HEADER_BYTES_MAX: usize = 32 << 10;
/// It also ends a connection that is idle.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// After this a connection takes no more requests, and has as long again to read its last answer.
const LIFETIME: Duration = Duration::from_secs(60);

pub(super) async fn serve(stream: TcpStream, router: Router) {
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(HEADER_BYTES_MAX)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
    );
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LIFETIME, connection).await;
    }
}
