//! Gives every request an id, a log line and its count in the metrics.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use tracing::{Instrument, Span};

use super::app::{App, AppState};
use super::events::EVENTS;
use super::{problem, upload};
use crate::prelude::*;

pub const REQUEST_ID: &str = "x-request-id";

/// Follows one request until its outcome is known, which for an event stream is only at the stream's end.
pub struct Observation {
    pub id: String,
    app: Arc<App>,
    span: Span,
    method: Method,
    route: String,
    started: Instant,
    has_ended: AtomicBool,
}

impl Observation {
    pub fn end(&self, status: StatusCode, error: Option<&Error>) {
        self.has_ended.store(true, Relaxed);
        let Self { method, route, .. } = self;
        let took = self.started.elapsed();
        let status = status.as_u16();
        let ms = took.as_micros() as f64 / 1e3;
        self.app.metrics.count_request(route, status, took);
        let (code, detail) = error.map(|error| (<&str>::from(error.code), error.detail.as_str())).unzip();
        self.span.in_scope(|| match status {
            500.. => tracing::error!(%method, route, status, ms, code, detail, "answered"),
            200 if matches!(route.as_str(), "/healthz" | "/readyz" | "/metrics") => {
                tracing::debug!(%method, route, status, ms, "answered")
            }
            _ => tracing::info!(%method, route, status, ms, code, "answered"),
        });
    }
}

impl Drop for Observation {
    fn drop(&mut self) {
        if !self.has_ended.load(Relaxed) {
            self.span.in_scope(|| tracing::info!("the caller left"));
        }
    }
}

pub async fn observe(State(app): AppState, request: Request, next: Next) -> Response {
    // A caller's own id is kept if it is safe to log.
    let is_plain = |id: &&str| {
        (1..=128).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
    };
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(is_plain);
    let id = given.map_or_else(|| format!("{:016x}", fastrand::u64(..)), String::from);
    let observation = Arc::new(Observation {
        // At the highest level, so that the id is on every line at any log level.
        span: tracing::error_span!("request", request_id = id),
        id,
        app,
        method: request.method().clone(),
        route: request.extensions().get::<MatchedPath>().map_or("unknown", MatchedPath::as_str).to_owned(),
        started: Instant::now(),
        has_ended: AtomicBool::new(false),
    });
    let mut request = upload::drain_if_unread(request);
    request.extensions_mut().insert(observation.clone());
    let mut response = next.run(request).instrument(observation.span.clone()).await;
    let id = &observation.id;

    let error = response.extensions_mut().remove::<Error>();
    if let Some(error) = &error {
        response.headers_mut().remove(header::CONTENT_LENGTH);
        *response.body_mut() = Body::from(problem::json(error, id));
    }
    response.headers_mut().extend(HeaderValue::from_str(id).map(|id| (HeaderName::from_static(REQUEST_ID), id)));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));

    if response.headers().get(header::CONTENT_TYPE).is_none_or(|media_type| media_type != EVENTS) {
        observation.end(response.status(), error.as_ref());
    }
    response
}
