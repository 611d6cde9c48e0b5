//! What is served at which path.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{self, HeaderName};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{Next, from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use super::access::Denial;
use super::picture::Picture;
use super::reading::Reading;
use super::{Console, metrics};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const JSON: &str = "application/json";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/chart.js", SCRIPT, include_str!("page/chart.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/format.js", SCRIPT, include_str!("page/format.js")),
    ("/panels.js", SCRIPT, include_str!("page/panels.js")),
    ("/tree.js", SCRIPT, include_str!("page/tree.js")),
];

/// With trusted types required and none allowed, no script can turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'; \
                      trusted-types 'none'";

const ALWAYS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
];

type Shared = State<Arc<Console>>;

pub(super) fn router(console: Arc<Console>) -> Router {
    let files = FILES.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        router.route(path, get(move || async move { typed(kind, text) }))
    });
    files
        .route("/cell.json", get(overview))
        .route("/filesets.json", get(filesets))
        .route("/metrics", get(scrape))
        .fallback(async || (StatusCode::NOT_FOUND, "there are /, /metrics and /healthz\n"))
        .layer(from_fn_with_state(console.clone(), guard))
        // It tells nothing of the cell, and many load balancers can give no credential.
        .route("/healthz", get(healthz))
        .layer(map_response(harden))
        .with_state(console)
}

fn typed(kind: &'static str, body: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, kind)], body).into_response()
}

async fn guard(State(console): Shared, request: Request, next: Next) -> Response {
    match console.access.check(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(Denial::NoToken) => (
            StatusCode::UNAUTHORIZED,
            [(header::WWW_AUTHENTICATE, r#"Basic realm="Glamour""#)],
            "give the token from the file http-token in glamourd's state directory, as the \
             password of any user or as a bearer token\n",
        )
            .into_response(),
        Err(Denial::ForeignHost) => {
            (StatusCode::FORBIDDEN, "on loopback, call this server localhost or by its address\n")
                .into_response()
        }
    }
}

async fn harden(mut response: Response) -> Response {
    let headers = ALWAYS.map(|(name, value)| (name, HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}

async fn healthz(State(console): Shared) -> (StatusCode, String) {
    match console.unfitness() {
        None => (StatusCode::OK, "ok\n".into()),
        Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}

async fn picture(console: &Arc<Console>) -> Result<Arc<Picture>, StatusCode> {
    let taker = console.clone();
    let picture = console.picture.get(move || Picture::take(&taker)).await;
    picture.ok_or(StatusCode::INTERNAL_SERVER_ERROR)
}

async fn overview(State(console): Shared) -> Result<Response, StatusCode> {
    Ok(typed(JSON, picture(&console).await?.overview.clone()))
}

async fn filesets(State(console): Shared) -> Result<Response, StatusCode> {
    Ok(typed(JSON, picture(&console).await?.filesets.clone()))
}

async fn scrape(State(console): Shared) -> Result<Response, StatusCode> {
    let taker = console.clone();
    let reading = console.reading.get(move || Reading::take(&taker)).await;
    let text = reading.and_then(|it| metrics::encode(it, console.cell.node.counters()).ok());
    Ok(typed(OPEN_METRICS, text.ok_or(StatusCode::INTERNAL_SERVER_ERROR)?))
}
