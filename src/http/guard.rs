//! Who may call: the API key, the origin of a page, and the host that it asks for.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::app::{AppState, HttpConfig};
use super::exchange::{IDEMPOTENCY_KEY, SERVER_TIMING, WARNINGS};
use super::observe::REQUEST_ID;
use crate::prelude::*;

/// A page of another origin cannot send this header unless CORS allows it, so it shows that a request is our own page's.
const OWN_PAGE: &str = "depthrank-page";

pub async fn check_caller(State(app): AppState, request: Request, next: Next) -> Result<Response> {
    let path = request.uri().path();
    if path.starts_with("/v1/") || path == "/metrics" {
        let headers = request.headers();
        check_host(headers, &app.config)?;
        match &app.config.api_key {
            // A browser never adds a bearer token by itself, so no other page can make a user's browser send it.
            Some(key) if has_key(headers, key) => {}
            Some(_) => {
                refuse!(Unauthorized, "this server needs its API key, as the header `Authorization: Bearer KEY`")
            }
            None => check_origin(headers, &app.config)?,
        }
    }
    Ok(next.run(request).await)
}

fn has_key(headers: &HeaderMap, key: &str) -> bool {
    let credentials = headers.get(header::AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
    let bearer = credentials.split_at_checked(7).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
    bearer.map(|(_, token)| token.trim_ascii()).unwrap_or_default().ct_eq(key.as_bytes()).into()
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn without_port(authority: &str) -> &str {
    authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(authority, |(host, _)| host)
}

/// Another site can point its own name at this server, and is then the same origin to a browser. It cannot do that
/// with an address, or with `localhost`.
fn check_host(headers: &HeaderMap, config: &HttpConfig) -> Result<()> {
    let Some(host) = text(headers, "host").filter(|_| !config.allowed_hosts.is_empty()) else { return Ok(()) };
    let name = without_port(host).trim_end_matches('.');
    let is_address = name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    let mut allowed = config.allowed_hosts.iter().map(|allowed| without_port(allowed)).chain(["localhost"]);
    if !is_address && !allowed.any(|allowed| allowed.eq_ignore_ascii_case(name)) {
        refuse!(Forbidden, "the host {} is not among those of --allowed-host", quoted(name));
    }
    Ok(())
}

/// A browser sends some requests of other sites' pages without asking first, and only withholds the answer.
fn check_origin(headers: &HeaderMap, config: &HttpConfig) -> Result<()> {
    let Some(origin) = text(headers, "origin") else { return Ok(()) };
    let is_allowed = |allowed: &String| allowed == "*" || allowed.trim_end_matches('/').eq_ignore_ascii_case(origin);
    // A proxy may replace `Host`. It then tells the first one, or the browser or our own page vouches for the origin.
    let forwarded = text(headers, "forwarded").into_iter().flat_map(|value| value.split([';', ',']));
    let forwarded = forwarded.filter_map(|pair| Some(pair.trim().strip_prefix("host=")?.trim_matches('"')));
    let hosts = ["host", "x-forwarded-host"].into_iter().filter_map(|name| text(headers, name)?.split(',').next());
    let authority = origin.split_once("://").map_or(origin, |(_, authority)| authority);
    let is_own = match text(headers, "sec-fetch-site") {
        Some(site) => matches!(site, "same-origin" | "none"),
        None => {
            headers.contains_key(OWN_PAGE) || hosts.chain(forwarded).any(|host| host.eq_ignore_ascii_case(authority))
        }
    };
    if !is_own && !config.cors_origins.iter().any(is_allowed) {
        refuse!(Forbidden, "the request comes from a page at {}; --cors-origin can allow that", quoted(origin));
    }
    Ok(())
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
