//! Every route, and its thin handler.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{Method, Uri, header};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use percent_encoding::percent_decode_str;
use tower_http::catch_panic::CatchPanicLayer;

use super::app::{App, AppState, Status};
use super::exchange::{JSON, exchange};
use super::{guard, observe, openapi, pages};
use crate::prelude::*;
use crate::request::{
    ChangeRequest, NO_FIELDS, PreviewRequest, PutRequest, RankRequest, ScoreRequest, SolveRequest, StoredRankRequest,
};
use crate::service::Job;
use crate::store::DatasetName;
use crate::table::Name;

pub fn router(app: Arc<App>) -> Result<Router> {
    let mut router = Router::new()
        .route("/v1/rank", post(rank))
        .route("/v1/solve", post(solve))
        .route("/v1/preview", post(preview))
        .route("/v1/datasets", get(list))
        .route("/v1/datasets/{name}", get(describe).put(put).delete(delete))
        .route("/v1/datasets/{name}/medians", get(medians))
        .route("/v1/datasets/{name}/rank", post(rank_stored))
        .route("/v1/datasets/{name}/score", post(score))
        .route("/v1/datasets/{name}/points", post(add_points))
        .route("/v1/datasets/{name}/points/delete", post(delete_points).get(look_up))
        .route("/v1/datasets/{name}/points/{id}", get(look_up))
        .route("/healthz", get(health))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .route("/openapi.json", get(async || ([(header::CONTENT_TYPE, JSON)], openapi::document())))
        .merge(pages::router())
        .fallback(async |uri: Uri| {
            Code::NotFound.because(format!("there is no route {}; /docs lists them", quoted(uri.path())))
        })
        .method_not_allowed_fallback(wrong_method)
        .layer(from_fn_with_state(app.clone(), guard::require_key))
        .layer(CatchPanicLayer::custom(|_| Code::Internal.because("the request failed unexpectedly").into_response()));
    if !app.config.cors_origins.is_empty() {
        router = router.layer(guard::cors(&app.config.cors_origins)?);
    }
    Ok(router.layer(from_fn_with_state(app.clone(), observe::observe)).with_state(app))
}

async fn rank(State(app): AppState, request: Request) -> Result<Response> {
    exchange(app, request, RankRequest::FIELDS, Job::rank).await
}

async fn solve(State(app): AppState, request: Request) -> Result<Response> {
    exchange(app, request, SolveRequest::FIELDS, Job::solve).await
}

async fn preview(State(app): AppState, request: Request) -> Result<Response> {
    exchange(app, request, PreviewRequest::FIELDS, Job::preview).await
}

async fn list(State(app): AppState, request: Request) -> Result<Response> {
    exchange(app, request, NO_FIELDS, |job, _| job.list()).await
}

async fn describe(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    exchange(app, request, NO_FIELDS, |job, _| job.describe(name)).await
}

async fn put(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    exchange(app, request, PutRequest::FIELDS, |job, raw| job.put(name, raw)).await
}

async fn delete(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    exchange(app, request, NO_FIELDS, |job, _| job.delete(name)).await
}

async fn medians(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    let work = |job: Job, raw| job.rank_stored(name, raw, StoredRankRequest::read_medians);
    exchange(app, request, StoredRankRequest::MEDIANS_FIELDS, work).await
}

async fn rank_stored(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    exchange(app, request, StoredRankRequest::FIELDS, |job, raw| job.rank_stored(name, raw, StoredRankRequest::read))
        .await
}

async fn score(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    exchange(app, request, ScoreRequest::FIELDS, |job, raw| job.score(name, raw)).await
}

async fn add_points(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    exchange(app, request, ChangeRequest::FIELDS, |job, raw| job.change(name, raw, ChangeRequest::read)).await
}

async fn delete_points(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    let work = |job: Job, raw| job.change(name, raw, ChangeRequest::read_deletion);
    exchange(app, request, ChangeRequest::DELETION_FIELDS, work).await
}

async fn look_up(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    // From the path itself, since a point may be called "delete".
    let id = request.uri().path().rsplit('/').next().unwrap_or_default();
    let id = Name::Text(percent_decode_str(id).decode_utf8_lossy().into());
    exchange(app, request, NO_FIELDS, |job, _| job.look_up(name, id)).await
}

impl<S: Send + Sync> FromRequestParts<S> for DatasetName {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Self::new(&percent_decode_str(parts.uri.path().split('/').nth(3).unwrap_or_default()).decode_utf8_lossy())
    }
}

async fn wrong_method(method: Method, uri: Uri) -> Error {
    Code::MethodNotAllowed.because(format!(
        "{} does not take {}; the Allow header lists what it takes",
        quoted(uri.path()),
        quoted(method.as_str())
    ))
}

pub async fn health() -> Json<Status> {
    Json(Status { status: "ok" })
}

pub async fn ready(State(app): AppState) -> Result<Json<Status>> {
    if app.stopping.load(Relaxed) {
        refuse!(ShuttingDown, "the server is shutting down");
    }
    Ok(Json(Status { status: "ready" }))
}

pub async fn metrics(State(app): AppState) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], app.metrics.render(&app.service.load()))
}
