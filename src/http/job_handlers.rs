//! The handlers of the routes under `/v1/jobs`.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};

use super::app::AppState;
use super::guard::Identified;
use super::path::job_in;
use crate::prelude::*;

pub async fn get_job(State(app): AppState, Identified(caller): Identified, uri: Uri) -> Result<Response> {
    let record = app.jobs.find(job_in(&uri), &caller).await?;
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(record.describe())).into_response())
}

pub async fn cancel_job(State(app): AppState, Identified(caller): Identified, uri: Uri) -> Result<Response> {
    let record = app.jobs.cancel(job_in(&uri), &caller).await?;
    let status = if record.end.is_some() { StatusCode::OK } else { StatusCode::ACCEPTED };
    Ok((status, Json(record.describe())).into_response())
}

pub async fn get_result(State(app): AppState, Identified(caller): Identified, uri: Uri) -> Result<Response> {
    app.jobs.result(job_in(&uri), &caller).await
}

pub async fn delete_result(State(app): AppState, Identified(caller): Identified, uri: Uri) -> Result<StatusCode> {
    app.jobs.discard(job_in(&uri), &caller).await?;
    Ok(StatusCode::NO_CONTENT)
}
