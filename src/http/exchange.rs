//! The steps that all /v1 routes share: admission, the deadline, and the encoding of the response.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::accept::{accepts_gzip, preferred_media_type};
use super::app::App;
use super::events::{EVENT_STREAM, FutureReply, event_stream};
use super::observe::Observation;
use super::{problem, upload};
use crate::prelude::*;
use crate::request::{Accepted, Params, RawRequest};
use crate::response::{Encoding, Media};
use crate::service::{AdmittedRequest, Conditions, Job, Outcome, Reply};

pub const JSON: &str = Media::Json.media_type();
pub const CSV: &str = Media::Csv.media_type();
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
pub const WARNINGS: &str = "depthrank-warnings";
pub const SERVER_TIMING: &str = "server-timing";
const MAX_IDEMPOTENCY_KEY_BYTES: usize = 128;

/// Admits a request, receives its body, runs `work` on it and builds the response. If the client disconnects, this
/// future is dropped, which cancels the work.
pub async fn exchange<F: FutureReply>(
    app: Arc<App>,
    request: Request,
    accepted: Accepted,
    work: impl Fn(Job, RawRequest) -> F + Send + Sync + 'static,
) -> Result<Response> {
    app.check_running()?;
    let (head, body) = request.into_parts();
    let params = Params::from_query(accepted, head.uri.query().unwrap_or(""))?;
    let (packaging, compression) = upload::packaging_and_compression(&head.headers)?;
    let offers: Vec<_> = Media::all().map(Media::media_type).chain([EVENT_STREAM]).collect();
    let media_type = preferred_media_type(&head.headers, &offers).unwrap_or(JSON);
    let conditions = read_conditions(&head)?;
    // An event stream sends its status before the work starts, so it cannot report 204, 304 or 412.
    let is_event_stream =
        media_type == EVENT_STREAM && head.method != Method::DELETE && !conditions.has_preconditions();
    let encoding = Encoding {
        media: Media::all().find(|media| media.media_type() == media_type).unwrap_or_default(),
        verbatim_text: false,
        gzip: !is_event_stream && accepts_gzip(&head.headers),
    };

    let deadline = Instant::now() + app.config.timeout;
    let admitted = AdmittedRequest::new(&app.service, body.size_hint().exact().unwrap_or(0))?;
    let content = with_deadline(deadline, &app, upload::receive(body, app.config.idle_timeout, &admitted)).await?;
    let control = admitted.control.clone();
    let work = admitted.answer(RawRequest { params, packaging, compression, content }, encoding, conditions, work);
    let job_control = control.clone();
    let outcome = async move {
        let outcome = with_deadline(deadline, &app, work).await;
        app.metrics.record_stage_times(&job_control);
        outcome
    };
    let observation = match head.extensions.get::<Arc<Observation>>() {
        Some(observation) if is_event_stream => observation.clone(),
        _ => return Ok(respond(outcome.await?, &control)),
    };
    let id = observation.id.clone();
    let observed = async move {
        let outcome = outcome.await;
        let error = outcome.as_ref().err();
        observation.end(error.map_or(StatusCode::OK, |error| problem::status(error.code)), error);
        outcome
    };
    Ok(event_stream(observed.in_current_span(), control, id))
}

fn read_conditions(head: &Parts) -> Result<Conditions> {
    // A header that is sent several times is equivalent to one comma-separated list.
    let joined = |name: &str| {
        let values = head.headers.get_all(name).iter();
        let values: Vec<_> = values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
        if values.is_empty() { None } else { Some(values.join(",")) }
    };
    let idempotency_key = joined(IDEMPOTENCY_KEY).filter(|key| !key.is_empty());
    if idempotency_key.as_ref().is_some_and(|key| key.len() > MAX_IDEMPOTENCY_KEY_BYTES) {
        refuse!(InvalidOption, "an Idempotency-Key may have at most {MAX_IDEMPOTENCY_KEY_BYTES} bytes");
    }
    let is_get_or_head = matches!(head.method, Method::GET | Method::HEAD);
    Ok(Conditions {
        if_match: joined("if-match"),
        if_none_match: joined("if-none-match"),
        idempotency_key,
        is_get_or_head,
    })
}

async fn with_deadline<T>(deadline: Instant, app: &App, work: impl Future<Output = Result<T>>) -> Result<T> {
    let Ok(outcome) = timeout_at(deadline, work).await else {
        let seconds = app.config.timeout.as_secs_f64();
        refuse!(DeadlineExceeded, "the request took longer than {seconds} seconds; raise --timeout-seconds");
    };
    outcome
}

fn respond(reply: Reply, control: &Control) -> Response {
    let status = match reply.outcome {
        Outcome::Answered => StatusCode::OK,
        Outcome::Created => StatusCode::CREATED,
        Outcome::NotModified => StatusCode::NOT_MODIFIED,
        Outcome::Deleted => StatusCode::NO_CONTENT,
    };
    let Encoding { media, gzip, .. } = reply.encoding;
    let content_type = if media == Media::Csv { "text/csv; charset=utf-8" } else { media.media_type() };
    let has_body = matches!(reply.outcome, Outcome::Answered | Outcome::Created);

    let headers = [
        ("content-type", has_body.then(|| content_type.into())),
        ("vary", Some("accept, accept-encoding".into())),
        ("etag", reply.tag.map(|tag| format!("\"{tag}\""))),
        ("content-encoding", gzip.then(|| "gzip".into())),
        // A JSON response carries its warnings in the body.
        (WARNINGS, (media != Media::Json).then_some(reply.warnings)),
        (SERVER_TIMING, Some(server_timing(control))),
    ];
    let mut response = (status, Body::from(reply.body)).into_response();
    for (name, value) in headers.into_iter().chain(reply.headers.into_iter().map(|(name, value)| (name, Some(value)))) {
        if let Some(value) = value
            && !value.is_empty()
            && let Ok(value) = HeaderValue::try_from(value)
        {
            response.headers_mut().insert(name, value);
        }
    }
    response
}

/// The value of the `Server-Timing` header: the duration of each step in milliseconds.
fn server_timing(control: &Control) -> String {
    let metric =
        |(step, elapsed): (Step, Duration)| format!("{};dur={:.2}", <&str>::from(step), elapsed.as_secs_f64() * 1e3);
    control.timings().into_iter().map(metric).collect::<Vec<_>>().join(", ")
}
