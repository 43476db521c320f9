//! Gives every request an id, a log line and its count in the metrics.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderName, HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;
use tracing::Instrument;

use super::app::AppState;
use super::{problem, upload};
use crate::error::Error;

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

#[derive(Clone)]
pub struct RequestId(pub Arc<str>);

pub async fn observe(State(app): AppState, request: Request, next: Next) -> Response {
    // A caller's own id is kept if it is safe to log.
    let is_plain = |id: &&str| {
        (1..=128).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
    };
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(is_plain);
    let id: Arc<str> = given.map_or_else(|| format!("{:016x}", fastrand::u64(..)).into(), Arc::from);
    // At the highest level, so that the id is on every line at any log level.
    let span = tracing::error_span!("request", request_id = &*id);
    let route = request.extensions().get::<MatchedPath>().map_or("unknown", MatchedPath::as_str).to_owned();
    let (method, started) = (request.method().clone(), Instant::now());

    let mut request = upload::drain_if_unread(request);
    request.extensions_mut().insert(RequestId(id.clone()));
    let mut unanswered = Unanswered(Some(&span));
    let mut response = next.run(request).instrument(span.clone()).await;
    unanswered.0 = None;

    let error = response.extensions_mut().remove::<Error>();
    if let Some(error) = &error {
        response.headers_mut().remove(header::CONTENT_LENGTH);
        *response.body_mut() = Body::from(problem::json(error, &id));
    }
    response.headers_mut().extend(HeaderValue::from_str(&id).map(|id| (REQUEST_ID, id)));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));

    let (status, ms) = (response.status().as_u16(), started.elapsed().as_micros() as f64 / 1e3);
    app.metrics.count_request(&route, status, started.elapsed());
    let (code, detail) = error.as_ref().map(|error| (<&str>::from(error.code), error.detail.as_str())).unzip();
    span.in_scope(|| match status {
        500.. => tracing::error!(%method, route, status, ms, code, detail, "answered"),
        200 if matches!(route.as_str(), "/healthz" | "/readyz" | "/metrics") => {
            tracing::debug!(%method, route, status, ms, "answered")
        }
        _ => tracing::info!(%method, route, status, ms, code, "answered"),
    });
    response
}

/// Logs a request that is dropped before it has an answer.
struct Unanswered<'a>(Option<&'a tracing::Span>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if let Some(span) = self.0 {
            span.in_scope(|| tracing::info!("the caller left"));
        }
    }
}
