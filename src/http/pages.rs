//! Serves the web page and the API reference. Both are embedded in the binary, and their content security policies
//! forbid loading anything from other origins.

use std::sync::Arc;

use axum::Router;
use axum::http::{Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use utoipa_swagger_ui::Config;

use crate::prelude::*;

/// Lists the path, content type and content of each file of the page, given the names of its scripts.
macro_rules! page {
    ($($script:literal),+) => {
        &[
            ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
            ("/page/style.css", "text/css", include_str!("page/style.css")),
            ("/page/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
            ("/page/digits.csv", "text/csv", include_str!("../../examples/digits.csv")),
            ("/page/diamonds.csv", "text/csv", include_str!("../../examples/diamonds.csv")),
            $((concat!("/page/", $script, ".js"), "text/javascript", include_str!(concat!("page/", $script, ".js")))),+
        ]
    };
}

const PAGE: &[(&str, &str, &str)] = page![
    "api",
    "camera",
    "cloud",
    "colours",
    "columns",
    "dom",
    "download",
    "gestures",
    "histogram",
    "inspector",
    "label-upload",
    "label-view",
    "labelling",
    "main",
    "pictures",
    "plot",
    "preview",
    "similar",
    "sources",
    "status",
    "table",
    "vectors",
    "views",
    "workspace"
];

const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// Swagger UI uses inline styles and loads its icons from `data:` URLs.
const DOCS_POLICY: &str =
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'";

pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let mut router = Router::new();
    for &(path, content_type, content) in PAGE {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, PAGE_POLICY),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router = router.route(path, get(async move || (headers, content)));
    }
    router.route("/docs", get(docs)).route("/docs/", get(docs)).route("/docs/{file}", get(docs))
}

async fn docs(uri: Uri) -> Result<Response> {
    let config = Arc::new(Config::from("/openapi.json").use_base_layout().validator_url("none"));
    let name = uri.path().strip_prefix("/docs/");
    let Ok(Some(file)) = utoipa_swagger_ui::serve(name.unwrap_or(""), config) else {
        refuse!(NotFound, "there is no file {}", quoted(uri.path()));
    };
    let mut bytes = file.bytes;
    if name.is_none() {
        // Swagger UI's links are relative to `/docs/`, so `/docs` without the slash needs a base URL.
        let page = String::from_utf8_lossy(&bytes).replacen("<head>", "<head><base href=\"docs/\">", 1);
        bytes = page.into_bytes().into();
    }
    let headers = [(header::CONTENT_TYPE, file.content_type.as_str()), (header::CONTENT_SECURITY_POLICY, DOCS_POLICY)];
    Ok((headers, bytes).into_response())
}
