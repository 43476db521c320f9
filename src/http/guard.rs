//! Access control: the rights of the caller's key, the `Origin` and `Host` checks, and CORS.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::MethodRouter;
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::app::{App, AppState, HttpConfig};
use super::keys::{Access, Caller};
use super::observe::{REQUEST_ID, TRACEPARENT};
use super::path::dataset_in;
use super::prefer::{PREFER, PREFERENCE_APPLIED};
use super::respond::{SERVER_TIMING, WARNINGS};
use crate::prelude::*;
use crate::service::NEXT_CURSOR;

/// A header that the built-in page sends. A page from another origin cannot send it unless CORS allows that, so it
/// proves that a request is same-origin.
const BUILT_IN_PAGE: &str = "depthrank-page";

/// Middleware that protects the API and the metrics. The probes, the page and the API reference are public.
pub async fn check_caller(State(app): AppState, request: Request, next: Next) -> Result<Response> {
    let path = request.uri().path();
    if path.starts_with("/v1/") || path == "/metrics" {
        check_host(request.headers(), &app.config)?;
        // A browser never attaches a bearer token automatically, so a valid key rules out cross-site request forgery.
        if matches!(**caller_of(request.extensions())?, Caller::Anonymous) {
            check_origin(request.headers(), &app.config)?;
        }
    }
    Ok(next.run(request).await)
}

/// Restricts a handler to callers who have the `needed` access, and who may use the dataset in the request's path.
pub fn restrict(handler: MethodRouter<Arc<App>>, needed: Access) -> MethodRouter<Arc<App>> {
    handler.route_layer(from_fn_with_state(needed, authorize))
}

async fn authorize(State(needed): State<Access>, request: Request, next: Next) -> Result<Response> {
    caller_of(request.extensions())?.authorize(needed, dataset_in(request.uri()).as_deref())?;
    Ok(next.run(request).await)
}

/// The caller that [`super::observe`] has identified.
pub fn caller_of(extensions: &Extensions) -> Result<&Arc<Caller>> {
    let Some(caller) = extensions.get() else {
        refuse!(Unauthorized, "this server needs a valid API key, as the header `Authorization: Bearer KEY`");
    };
    Ok(caller)
}

/// Extracts the caller for a handler.
pub struct Identified(pub Arc<Caller>);

impl<S: Send + Sync> FromRequestParts<S> for Identified {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        caller_of(&parts.extensions).cloned().map(Self)
    }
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
    let request_headers = [
        "authorization",
        "content-type",
        "content-encoding",
        "if-match",
        "if-none-match",
        "idempotency-key",
        PREFER,
        REQUEST_ID,
        TRACEPARENT,
        "tracestate",
    ];
    let response_headers =
        [REQUEST_ID, "retry-after", "etag", "location", PREFERENCE_APPLIED, WARNINGS, SERVER_TIMING, NEXT_CURSOR];
    Ok(CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers(request_headers.map(HeaderName::from_static))
        .expose_headers(response_headers.map(HeaderName::from_static)))
}
