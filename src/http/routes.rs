//! Builds the router from the /v1 operations, the probes, the pages and the middleware.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{Method, Uri, header};
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use tower_http::catch_panic::CatchPanicLayer;

use super::app::{App, AppState, Status};
use super::exchange::JSON;
use super::keys::Access;
use super::operations::operations;
use super::{guard, observe, openapi, pages};
use crate::prelude::*;

pub fn router(app: Arc<App>) -> Result<Router> {
    let mut router = Router::new();
    for operation in operations() {
        let handler = match operation.access {
            Some(needed) => guard::restrict(operation.handler, needed),
            None => operation.handler,
        };
        for path in [operation.path].into_iter().chain(operation.alias) {
            router = router.route(path, handler.clone());
        }
    }
    router = router
        .route("/healthz", get(async || Json(Status { status: "ok" })))
        .route("/readyz", get(ready))
        .route("/metrics", guard::restrict(get(metrics), Access::Metrics))
        .route("/openapi.json", get(async || ([(header::CONTENT_TYPE, JSON)], openapi::document())))
        .merge(pages::router())
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(from_fn_with_state(app.clone(), guard::check_caller))
        .layer(CatchPanicLayer::custom(|_| Code::Internal.because("the request failed unexpectedly").into_response()));
    if !app.config.cors_origins.is_empty() {
        router = router.layer(guard::cors(&app.config.cors_origins)?);
    }
    Ok(router.layer(from_fn_with_state(app.clone(), observe::observe)).with_state(app))
}

async fn no_route(uri: Uri) -> Error {
    Code::NotFound.because(format!("there is no route {}; /docs lists them", quoted(uri.path())))
}

async fn wrong_method(method: Method, uri: Uri) -> Error {
    let path = quoted(uri.path());
    let method = quoted(method.as_str());
    Code::MethodNotAllowed.because(format!("{path} does not take {method}; the Allow header lists what it takes"))
}

async fn ready(State(app): AppState) -> Result<Json<Status>> {
    app.check_running()?;
    Ok(Json(Status { status: "ready" }))
}

async fn metrics(State(app): AppState) -> impl IntoResponse {
    let text = app.metrics.render(&app.service.load(), app.jobs.active_count());
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}
