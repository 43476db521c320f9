//! What every /v1 route shares: admission, the deadline, and the form of the answer.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::accept::preferred;
use super::app::App;
use super::events::{EVENTS, FutureReply, events};
use super::observe::Observation;
use super::{problem, upload};
use crate::prelude::*;
use crate::request::{Accepted, Params, RawRequest};
use crate::response::{Encoding, Media};
use crate::service::{Admitted, Conditions, Job, Outcome, Reply};

pub const JSON: &str = Media::Json.media_type();
pub const CSV: &str = Media::Csv.media_type();
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
pub const WARNINGS: &str = "depthrank-warnings";
pub const SERVER_TIMING: &str = "server-timing";

/// Admits a request, receives its body, and answers with what `work` makes of it. When the caller leaves, this future is
/// dropped, and the work stops.
pub async fn exchange<F: FutureReply>(
    app: Arc<App>,
    request: Request,
    accepted: Accepted,
    work: impl Fn(Job, RawRequest) -> F + Send + Sync + 'static,
) -> Result<Response> {
    app.check_running()?;
    let (head, body) = request.into_parts();
    let params = Params::from_query(accepted, head.uri.query().unwrap_or(""))?;
    let (packaging, compression) = upload::declared(&head.headers)?;
    let offers = [&Media::ALL.map(Media::media_type)[..], &[EVENTS]].concat();
    let media_type = preferred(&head.headers, header::ACCEPT, &offers).unwrap_or(JSON);
    let conditions = conditions(&head)?;
    // A stream's status is sent before the work, so it cannot be 204, 304 or 412.
    let streams = media_type == EVENTS && head.method != Method::DELETE && !conditions.are_given();
    let encoding = Encoding {
        media: Media::ALL.into_iter().find(|media| media.media_type() == media_type).unwrap_or_default(),
        exact_names: false,
        gzip: !streams && preferred(&head.headers, header::ACCEPT_ENCODING, &["gzip"]).is_some(),
    };

    let deadline = Instant::now() + app.config.timeout;
    let admitted = Admitted::new(&app.service, body.size_hint().exact().unwrap_or(0))?;
    let content = before(deadline, &app, upload::receive(body, app.config.idle_timeout, &admitted)).await?;
    let control = admitted.control.clone();
    let work = admitted.answer(RawRequest { params, packaging, compression, content }, encoding, conditions, work);
    let watched = control.clone();
    let outcome = async move {
        let outcome = before(deadline, &app, work).await;
        app.metrics.count_work(&watched);
        outcome
    };
    let Some(observation) = head.extensions.get::<Arc<Observation>>().filter(|_| streams).cloned() else {
        return Ok(respond(outcome.await?, &control));
    };
    let id = observation.id.clone();
    let observed = async move {
        let outcome = outcome.await;
        let error = outcome.as_ref().err();
        observation.end(error.map_or(StatusCode::OK, |error| problem::status(error.code)), error);
        outcome
    };
    Ok(events(observed.in_current_span(), control, id))
}

fn conditions(head: &Parts) -> Result<Conditions> {
    let joined = |name: &str| {
        let values = head.headers.get_all(name).iter();
        let values: Vec<_> = values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
        (!values.is_empty()).then(|| values.join(","))
    };
    let idempotency_key = joined(IDEMPOTENCY_KEY).filter(|key| !key.is_empty());
    if idempotency_key.as_ref().is_some_and(|key| key.len() > 128) {
        refuse!(InvalidOption, "an Idempotency-Key may have at most 128 bytes");
    }
    let is_fetch = matches!(head.method, Method::GET | Method::HEAD);
    Ok(Conditions { if_match: joined("if-match"), if_none_match: joined("if-none-match"), idempotency_key, is_fetch })
}

async fn before<T>(deadline: Instant, app: &App, work: impl Future<Output = Result<T>>) -> Result<T> {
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
    let timing = |(step, took): (Step, Duration)| format!("{};dur={:.2}", <&str>::from(step), took.as_secs_f64() * 1e3);
    let timings: Vec<String> = control.timings().into_iter().map(timing).collect();
    let headers = [
        ("content-type", has_body.then(|| content_type.into())),
        ("vary", Some("accept, accept-encoding".into())),
        ("etag", reply.tag.map(|tag| format!("\"{tag}\""))),
        ("content-encoding", gzip.then(|| "gzip".into())),
        // A JSON answer has its warnings in its body.
        (WARNINGS, (media != Media::Json).then_some(reply.warnings)),
        (SERVER_TIMING, Some(timings.join(", "))),
    ];
    let mut response = (status, Body::from(reply.body)).into_response();
    for (name, value) in headers {
        if let Some(Ok(value)) = value.filter(|value| !value.is_empty()).map(HeaderValue::try_from) {
            response.headers_mut().insert(name, value);
        }
    }
    response
}
