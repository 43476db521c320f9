//! Access control: the API key, the `Origin` and `Host` checks, and CORS.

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
use crate::service::NEXT_CURSOR;

/// A header that the built-in page sends. A page from another origin cannot send it unless CORS allows that, so it
/// proves that a request is same-origin.
const BUILT_IN_PAGE: &str = "depthrank-page";

/// Middleware that protects the API and the metrics. The probes, the page and the API reference are public.
pub async fn check_caller(State(app): AppState, request: Request, next: Next) -> Result<Response> {
    let path = request.uri().path();
    if path.starts_with("/v1/") || path == "/metrics" {
        let headers = request.headers();
        check_host(headers, &app.config)?;
        match &app.config.api_key {
            // A browser never attaches a bearer token automatically, so a valid key rules out cross-site request
            // forgery.
            Some(key) if has_key(headers, key) => {}
            Some(_) => {
                refuse!(Unauthorized, "this server needs its API key, as the header `Authorization: Bearer KEY`")
            }
            None => check_origin(headers, &app.config)?,
        }
    }
    Ok(next.run(request).await)
}

/// Whether the request's bearer token equals `key`. The comparison takes constant time.
fn has_key(headers: &HeaderMap, key: &str) -> bool {
    const SCHEME: &[u8] = b"bearer ";
    let credentials = headers.get(header::AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
    let token = match credentials.split_at_checked(SCHEME.len()) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(SCHEME) => token.trim_ascii(),
        _ => &[],
    };
    token.ct_eq(key.as_bytes()).into()
}

fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn without_port(authority: &str) -> &str {
    match authority.rsplit_once(':') {
        // A colon before the closing bracket belongs to an IPv6 address.
        Some((host, port)) if !port.contains(']') => host,
        _ => authority,
    }
}

/// Guards against DNS rebinding, in which another site points its domain name at this server so that browsers treat the
/// two as one origin. That cannot be done with an IP address or `localhost`, so these are always allowed.
fn check_host(headers: &HeaderMap, config: &HttpConfig) -> Result<()> {
    if config.allowed_hosts.is_empty() {
        return Ok(());
    }
    let Some(host) = header_text(headers, "host") else { return Ok(()) };
    let name = without_port(host).trim_end_matches('.');
    let is_address = name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    let mut allowed = config.allowed_hosts.iter().map(|allowed| without_port(allowed)).chain(["localhost"]);
    if !is_address && !allowed.any(|allowed| allowed.eq_ignore_ascii_case(name)) {
        refuse!(Forbidden, "the host {} is not among those of --allowed-host", quoted(name));
    }
    Ok(())
}

/// Guards against cross-site request forgery. A browser sends some cross-origin requests without a preflight and only
/// hides the response, so CORS alone does not stop them from changing data.
fn check_origin(headers: &HeaderMap, config: &HttpConfig) -> Result<()> {
    let Some(origin) = header_text(headers, "origin") else { return Ok(()) };
    let is_allowed = |allowed: &String| allowed == "*" || allowed.trim_end_matches('/').eq_ignore_ascii_case(origin);
    if !is_same_origin(headers, origin) && !config.cors_origins.iter().any(is_allowed) {
        refuse!(Forbidden, "the request comes from a page at {}; --cors-origin can allow that", quoted(origin));
    }
    Ok(())
}

/// A reverse proxy may rewrite `Host`, so comparing it with `Origin` is not enough. The browser's `Sec-Fetch-Site`
/// header, the built-in page's header and the original host that the proxy forwards are also accepted as evidence.
fn is_same_origin(headers: &HeaderMap, origin: &str) -> bool {
    if let Some(site) = header_text(headers, "sec-fetch-site") {
        return matches!(site, "same-origin" | "none");
    }
    if headers.contains_key(BUILT_IN_PAGE) {
        return true;
    }
    let first_value = |name| header_text(headers, name)?.split(',').next();
    let hosts = ["host", "x-forwarded-host"].into_iter().filter_map(first_value);
    let forwarded_pairs = header_text(headers, "forwarded").unwrap_or_default().split([';', ',']);
    let forwarded_hosts = forwarded_pairs.filter_map(|pair| Some(pair.trim().strip_prefix("host=")?.trim_matches('"')));
    let authority = origin.split_once("://").map_or(origin, |(_, authority)| authority);
    hosts.chain(forwarded_hosts).any(|host| host.eq_ignore_ascii_case(authority))
}

/// Builds the CORS middleware from the values of `--cors-origin`.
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
    let request_headers =
        ["authorization", "content-type", "content-encoding", "if-match", "if-none-match", IDEMPOTENCY_KEY];
    let response_headers = [REQUEST_ID, "retry-after", "etag", WARNINGS, SERVER_TIMING, NEXT_CURSOR];
    Ok(CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers(request_headers.into_iter().chain([REQUEST_ID]).map(HeaderName::from_static).collect::<Vec<_>>())
        .expose_headers(response_headers.map(HeaderName::from_static)))
}
