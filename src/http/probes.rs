//! The routes for operators: health, readiness and metrics.

use std::sync::atomic::Ordering::Relaxed;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;

use super::app::AppState;
use crate::error::{Result, refuse};

#[derive(Serialize, ToSchema)]
pub struct Status {
    status: &'static str,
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
