//! What every working route shares: admission, the deadline, and the form of the answer.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::Instrument;

use super::accept::preferred;
use super::app::App;
use super::observe::RequestId;
use super::{problem, upload};
use crate::control::Control;
use crate::error::{Code, Result, refuse};
use crate::request::parameter::Accepted;
use crate::request::{Fields, Upload};
use crate::response::{Encoding, Media};
use crate::service::{Conditions, Job, Outcome, Reply};

pub const JSON: &str = Media::Json.media_type();
pub const CSV: &str = Media::Csv.media_type();
pub const PARQUET: &str = Media::Parquet.media_type();
pub const ARROW: &str = Media::Arrow.media_type();
pub const EVENTS: &str = "text/event-stream";
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
pub const WARNINGS: &str = "depthrank-warnings";

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Proxies close a stream that stays silent, so progress is repeated after so many intervals.
const HEARTBEAT_INTERVALS: u32 = 50;

/// Admits a request, receives its body, and answers with what `work` makes of it. The future of
/// `work` owns the job, so when the caller leaves and it is dropped, the work stops.
pub async fn exchange<F>(
    app: Arc<App>,
    request: Request,
    accepted: Accepted,
    work: impl FnOnce(Job, Fields, Upload) -> F,
) -> Result<Response>
where
    F: Future<Output = Result<Reply>> + Send + 'static,
{
    if app.stopping.load(Relaxed) {
        refuse!(ShuttingDown, "the server is shutting down");
    }
    let (head, body) = request.into_parts();
    let fields = Fields::from_query(accepted, head.uri.query().unwrap_or(""))?;
    let (packaging, compression) = upload::declared(&head.headers)?;
    let media_type = preferred(&head.headers, header::ACCEPT, &[JSON, CSV, PARQUET, ARROW, EVENTS]).unwrap_or(JSON);
    let conditions = conditions(&head)?;
    // A stream's status is sent before the work, so it cannot be 204, 304 or 412.
    let streams = media_type == EVENTS && head.method != Method::DELETE && !conditions.are_given();
    let encoding = Encoding {
        media: Media::ALL.into_iter().find(|media| media.media_type() == media_type).unwrap_or_default(),
        exact_names: false,
        gzip: !streams && preferred(&head.headers, header::ACCEPT_ENCODING, &["gzip"]).is_some(),
    };

    let deadline = Instant::now() + app.config.timeout;
    let job = Job::admit(&app.service, body.size_hint().exact(), encoding, conditions)?;
    let content = before(deadline, &app, upload::receive(body, &app, &job)).await?;
    let control = job.control.clone();
    let work = work(job, fields, Upload { packaging, compression, content });
    let watched = control.clone();
    let outcome = async move {
        let outcome = before(deadline, &app, work).await;
        app.metrics.count_work(&watched);
        outcome
    };
    match head.extensions.get::<RequestId>() {
        Some(RequestId(id)) if streams => Ok(events(outcome.in_current_span(), control, id.clone())),
        _ => Ok(respond(outcome.await?, &control)),
    }
}

fn conditions(head: &Parts) -> Result<Conditions> {
    let joined = |name: &str| {
        let values: Vec<_> =
            head.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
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
    let seconds = app.config.timeout.as_secs_f64();
    let late = |_| {
        Code::DeadlineExceeded
            .because(format!("the request took longer than {seconds} seconds; raise --timeout-seconds"))
    };
    timeout_at(deadline, work).await.map_err(late)?
}

fn respond(reply: Reply, control: &Control) -> Response {
    let status = match reply.outcome {
        Outcome::Answered => StatusCode::OK,
        Outcome::Created => StatusCode::CREATED,
        Outcome::NotModified => StatusCode::NOT_MODIFIED,
        Outcome::Deleted => StatusCode::NO_CONTENT,
    };
    let content_type =
        if reply.encoding.media == Media::Csv { "text/csv; charset=utf-8" } else { reply.encoding.media.media_type() };
    let mut response =
        (status, [(header::CONTENT_TYPE, content_type), (header::VARY, "accept, accept-encoding")], reply.body)
            .into_response();
    if matches!(reply.outcome, Outcome::NotModified | Outcome::Deleted) {
        response.headers_mut().remove(header::CONTENT_TYPE);
    }
    if let Some(tag) = reply.version.and_then(|version| HeaderValue::from_str(&format!("\"{version}\"")).ok()) {
        response.headers_mut().insert(header::ETAG, tag);
    }
    if reply.encoding.gzip {
        response.headers_mut().insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    if let Ok(codes) = HeaderValue::from_str(&reply.warnings)
        && !codes.is_empty()
        && reply.encoding.media != Media::Json
    {
        response.headers_mut().insert(WARNINGS, codes);
    }
    let steps: Vec<String> = control
        .timings()
        .into_iter()
        .map(|(step, took)| format!("{};dur={:.2}", <&str>::from(step), took.as_secs_f64() * 1e3))
        .collect();
    if let Some(timings) = HeaderValue::from_str(&steps.join(", ")).ok().filter(|timings| !timings.is_empty()) {
        response.headers_mut().insert("server-timing", timings);
    }
    response
}

/// `progress` events while `outcome` is pending, then one `result` or `error`.
fn events(
    outcome: impl Future<Output = Result<Reply>> + Send + 'static,
    control: Arc<Control>,
    request_id: Arc<str>,
) -> Response {
    let progress = |stage: &str, fraction: f64| {
        Bytes::from(format!("event: progress\ndata: {{\"stage\":\"{stage}\",\"fraction\":{fraction:.3}}}\n\n"))
    };
    // The state is dropped with the last event, and the request's memory with it.
    let later = stream::unfold(Some((Box::pin(outcome), control, request_id)), move |state| async move {
        let (mut outcome, control, request_id) = state?;
        let shown = control.progress();
        for _ in 0..HEARTBEAT_INTERVALS {
            let (name, data, end) = match timeout(PROGRESS_INTERVAL, &mut outcome).await {
                // An answer ends with one line end of its own.
                Ok(Ok(reply)) => ("result", reply.body, "\n"),
                Ok(Err(error)) => ("error", problem::json(&error, &request_id).into(), "\n\n"),
                Err(_) if control.progress() == shown => continue,
                Err(_) => break,
            };
            return Some((vec![format!("event: {name}\ndata: ").into(), data, end.into()], None));
        }
        let event =
            control.progress().map_or(progress("read", 0.0), |(stage, fraction)| progress(stage.into(), fraction));
        Some((vec![event], Some((outcome, control, request_id))))
    });
    let chunks = stream::iter([progress("read", 0.0)]).chain(later.flat_map(stream::iter));
    let headers = [("content-type", EVENTS), ("cache-control", "no-store"), ("x-accel-buffering", "no")];
    (headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))).into_response()
}
