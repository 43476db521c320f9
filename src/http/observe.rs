//! Middleware that identifies each request and its caller, logs it and records it in the metrics.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use tracing::{Instrument, Span};

use super::app::AppState;
use super::events::EVENT_STREAM;
use super::path::dataset_in;
use super::{problem, prometheus, upload};
use crate::prelude::*;
use crate::store::DatasetName;

pub const REQUEST_ID: &str = "x-request-id";
pub const TRACEPARENT: &str = "traceparent";
const MAX_REQUEST_ID_BYTES: usize = 128;

/// Tracks a request until its outcome is known. For an event stream, that is when the stream ends.
pub struct Observation {
    pub id: String,
    span: Span,
    method: Method,
    route: String,
    started: Instant,
    has_ended: AtomicBool,
}

impl Observation {
    /// Logs the outcome and records it in the metrics.
    pub fn end(&self, status: StatusCode, error: Option<&Error>) {
        self.has_ended.store(true, Relaxed);
        let Self { method, route, .. } = self;
        let latency = self.started.elapsed();
        let status = status.as_u16();
        let ms = latency.as_micros() as f64 / 1e3;
        prometheus::record_request(route, status, latency);
        let (code, detail) = error.map(|error| (<&str>::from(error.code), error.detail.as_str())).unzip();
        self.span.in_scope(|| match status {
            500.. => tracing::error!(%method, route, status, ms, code, detail, "answered"),
            // A proxy may ask for `/v1/key` before every request that it forwards.
            200 if matches!(route.as_str(), "/healthz" | "/readyz" | "/metrics" | "/v1/key") => {
                tracing::debug!(%method, route, status, ms, "answered")
            }
            _ => tracing::info!(%method, route, status, ms, code, "answered"),
        });
    }
}

impl Drop for Observation {
    fn drop(&mut self) {
        if !self.has_ended.load(Relaxed) {
            self.span.in_scope(|| tracing::info!(method = %self.method, route = self.route, "the caller left"));
        }
    }
}

/// Returns the client's request id if it is safe to log, and otherwise a random one.
fn request_id(request: &Request) -> String {
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    match request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()) {
        Some(id) if (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()) && id.bytes().all(is_safe) => id.to_owned(),
        _ => format!("{:016x}", fastrand::u64(..)),
    }
}

/// Returns the trace id of a valid W3C `traceparent`, which has the form `version-trace-parent-flags`.
fn trace_id(request: &Request) -> Option<&str> {
    let is_hex = |field: &str, digits| {
        field.len() == digits && field.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    };
    let is_id = |field: &str, digits| is_hex(field, digits) && field.bytes().any(|byte| byte != b'0');
    let mut fields = request.headers().get(TRACEPARENT)?.to_str().ok()?.split('-');
    let [version, trace, parent, flags] = [fields.next()?, fields.next()?, fields.next()?, fields.next()?];
    // A later version may append fields.
    let has_valid_version = is_hex(version, 2) && version != "ff" && (version != "00" || fields.next().is_none());
    (has_valid_version && is_id(trace, 32) && is_id(parent, 16) && is_hex(flags, 2)).then_some(trace)
}

pub async fn observe(State(app): AppState, request: Request, next: Next) -> Response {
    let id = request_id(&request);
    let caller = app.config.keys.identify(request.headers());
    let dataset = dataset_in(request.uri()).and_then(|name| DatasetName::new(&name).ok());
    // An error span is enabled by every log filter, so its fields appear on every line.
    let span = tracing::error_span!(
        "request",
        request_id = id,
        dataset = dataset.as_ref().map(DatasetName::as_str),
        key = caller.as_ref().and_then(|caller| caller.name_in_log()),
        trace_id = trace_id(&request),
    );
    let observation = Arc::new(Observation {
        span,
        id,
        method: request.method().clone(),
        route: request.extensions().get::<MatchedPath>().map_or("unknown", MatchedPath::as_str).to_owned(),
        started: Instant::now(),
        has_ended: AtomicBool::new(false),
    });
    let mut request = upload::drain_if_unread(request);
    request.extensions_mut().insert(observation.clone());
    if let Some(caller) = caller {
        request.extensions_mut().insert(caller);
    }
    let mut response = next.run(request).instrument(observation.span.clone()).await;
    let id = &observation.id;

    // An error's body is written here because it includes the request id.
    let error = response.extensions_mut().remove::<Error>();
    if let Some(error) = &error {
        response.headers_mut().remove(header::CONTENT_LENGTH);
        *response.body_mut() = Body::from(problem::json(error, id));
    }
    if let Ok(id) = HeaderValue::from_str(id) {
        response.headers_mut().insert(REQUEST_ID, id);
    }
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));

    if response.headers().get(header::CONTENT_TYPE).is_none_or(|media_type| media_type != EVENT_STREAM) {
        observation.end(response.status(), error.as_ref());
    }
    response
}
