//! What every working route shares: admission, the deadline, and the form of the answer.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::Instrument;

use super::app::App;
use super::observe::RequestId;
use super::{problem, upload};
use crate::control::Control;
use crate::error::{Code, Result, refuse};
use crate::request::parameter::Accepted;
use crate::request::{Fields, Upload};
use crate::response::Encoding;
use crate::service::{Job, Reply};

pub const JSON: &str = "application/json";
pub const CSV: &str = "text/csv";
pub const EVENTS: &str = "text/event-stream";

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Proxies close a stream that stays silent, so progress is repeated after so many intervals.
const HEARTBEAT_INTERVALS: u32 = 50;

/// Admits a request, receives its body, and answers with what `work` makes of it. The future of
/// `work` owns the job, so when the caller leaves and it is dropped, the work stops.
pub async fn exchange<F>(
    app: Arc<App>,
    request: Request,
    accepted: Accepted,
    work: impl FnOnce(Job, Fields, Upload, Encoding) -> F,
) -> Result<Response>
where
    F: Future<Output = Result<Reply>> + Send + 'static,
{
    if app.stopping.load(Relaxed) {
        refuse!(ShuttingDown, "the server is shutting down");
    }
    let (head, body) = request.into_parts();
    let fields = Fields::from_query(accepted, head.uri.query().unwrap_or(""))?;
    let (packaging, gzip) = upload::declared(&head.headers)?;
    let media_type = preferred(&head.headers, header::ACCEPT, &[JSON, CSV, EVENTS]).unwrap_or(JSON);
    let streams = media_type == EVENTS;
    let encoding = Encoding {
        csv: media_type == CSV,
        gzip: !streams && preferred(&head.headers, header::ACCEPT_ENCODING, &["gzip"]).is_some(),
    };

    let deadline = Instant::now() + app.config.timeout;
    let job = Job::admit(&app.service, body.size_hint().exact())?;
    let content = before(deadline, &app, upload::receive(body, &app, &job)).await?;
    let control = job.control.clone();
    let work = work(job, fields, Upload { packaging, gzip, content }, encoding);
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

async fn before<T>(deadline: Instant, app: &App, work: impl Future<Output = Result<T>>) -> Result<T> {
    let seconds = app.config.timeout.as_secs_f64();
    let late = |_| {
        Code::DeadlineExceeded
            .because(format!("the request took longer than {seconds} seconds; raise --timeout-seconds"))
    };
    timeout_at(deadline, work).await.map_err(late)?
}

/// The one of `offers` that the header weighs highest; of equals, the one that it lists first.
fn preferred(headers: &HeaderMap, name: HeaderName, offers: &[&'static str]) -> Option<&'static str> {
    let entries =
        headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok()).flat_map(|value| value.split(','));
    let weigh = |entry: &str| {
        let mut pieces = entry.split(';').map(str::trim);
        let wanted = pieces.next()?;
        let weight = pieces.find_map(|piece| piece.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0f32);
        Some((*offers.iter().find(|offer| offer.eq_ignore_ascii_case(wanted))?, weight)).filter(|_| weight > 0.0)
    };
    entries.filter_map(weigh).rev().max_by(|a, b| a.1.total_cmp(&b.1)).map(|(offer, _)| offer)
}

fn respond(reply: Reply, control: &Control) -> Response {
    let status = if reply.created { StatusCode::CREATED } else { StatusCode::OK };
    let content_type = if reply.encoding.csv { "text/csv; charset=utf-8" } else { JSON };
    let mut response =
        (status, [(header::CONTENT_TYPE, content_type), (header::VARY, "accept, accept-encoding")], reply.body)
            .into_response();
    if reply.encoding.gzip {
        response.headers_mut().insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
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
