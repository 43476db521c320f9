//! Who may call: the API key and CORS.

use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::app::AppState;
use super::exchange::{IDEMPOTENCY_KEY, SERVER_TIMING, WARNINGS};
use super::observe::REQUEST_ID;
use crate::prelude::*;

pub async fn require_key(State(app): AppState, request: Request, next: Next) -> Result<Response> {
    let path = request.uri().path();
    if let Some(key) = app.config.api_key.as_ref().filter(|_| path.starts_with("/v1/") || path == "/metrics") {
        let credentials = request.headers().get(header::AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
        let bearer = credentials.split_at_checked(7).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
        let token = bearer.map(|(_, token)| token.trim_ascii());
        if !bool::from(token.unwrap_or_default().ct_eq(key.as_bytes())) {
            refuse!(Unauthorized, "this server needs its API key, as the header `Authorization: Bearer KEY`");
        }
    }
    Ok(next.run(request).await)
}

pub fn cors(origins: &[String]) -> Result<CorsLayer> {
    let parse = |origin: &String| match HeaderValue::from_str(origin.trim_end_matches('/')) {
        Ok(value) if origin.contains("://") => Ok(value),
        _ => {
            refuse!(InvalidOption, "--cors-origin is {}; it must be like https://app.example.com, or *", quoted(origin))
        }
    };
    let allowed = if origins.iter().any(|origin| origin == "*") {
        AllowOrigin::any()
    } else {
        AllowOrigin::list(origins.iter().map(parse).collect::<Result<Vec<_>>>()?)
    };
    let sent = ["authorization", "content-type", "content-encoding", "if-match", "if-none-match", IDEMPOTENCY_KEY];
    let exposed = [REQUEST_ID, "retry-after", "etag", WARNINGS, SERVER_TIMING];
    Ok(CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers(sent.into_iter().chain([REQUEST_ID]).map(HeaderName::from_static).collect::<Vec<_>>())
        .expose_headers(exposed.map(HeaderName::from_static)))
}
