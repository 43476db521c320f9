//! Who may call: the API key and CORS.

use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::app::AppState;
use super::exchange::{IDEMPOTENCY_KEY, WARNINGS};
use super::observe::REQUEST_ID;
use crate::prelude::*;

pub async fn require_key(State(app): AppState, request: Request, next: Next) -> Result<Response> {
    let path = request.uri().path();
    if let Some(key) = app.config.api_key.as_ref().filter(|_| path.starts_with("/v1/") || path == "/metrics") {
        let credentials =
            request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
        let token = credentials
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "))
            .map(|(_, token)| token.trim_ascii());
        if !bool::from(token.unwrap_or_default().ct_eq(key.as_bytes())) {
            refuse!(Unauthorized, "this server needs its API key, as the header `Authorization: Bearer KEY`");
        }
    }
    Ok(next.run(request).await)
}

pub fn cors(origins: &[String]) -> Result<CorsLayer> {
    let parse = |origin: &String| {
        let value = HeaderValue::from_str(origin.trim_end_matches('/')).ok().filter(|_| origin.contains("://"));
        value.ok_or_else(|| {
            Code::InvalidOption
                .because(format!("--cors-origin is {}; it must be like https://app.example.com, or *", quoted(origin)))
        })
    };
    let allowed = if origins.iter().any(|origin| origin == "*") {
        AllowOrigin::any()
    } else {
        AllowOrigin::list(origins.iter().map(parse).collect::<Result<Vec<_>>>()?)
    };
    Ok(CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers([
            header::AUTHORIZATION,
            header::CONTENT_TYPE,
            header::CONTENT_ENCODING,
            header::IF_MATCH,
            header::IF_NONE_MATCH,
            HeaderName::from_static(IDEMPOTENCY_KEY),
            REQUEST_ID,
        ])
        .expose_headers([
            REQUEST_ID,
            header::RETRY_AFTER,
            header::ETAG,
            HeaderName::from_static(WARNINGS),
            HeaderName::from_static("server-timing"),
        ]))
}
