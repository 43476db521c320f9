//! The steps that the routes for rankings and datasets share: admission, the deadline, and the choice among a plain
//! response, an event stream and a background job.

use std::pin::Pin;
use std::sync::Arc;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::accept::{accepts_gzip, preferred_media_type};
use super::app::App;
use super::events::{EVENT_STREAM, FutureReply, event_stream};
use super::guard::caller_of;
use super::jobs::JobRequest;
use super::observe::Observation;
use super::path::dataset_in;
use super::prefer::wait_before_job;
use super::respond::respond;
use super::{problem, prometheus, upload};
use crate::prelude::*;
use crate::request::{Accepted, Params, RawRequest};
use crate::response::{Encoding, Media};
use crate::service::{AdmittedRequest, Conditions, Job};

pub const JSON: &str = Media::Json.media_type();
pub const CSV: &str = Media::Csv.media_type();
const MAX_IDEMPOTENCY_KEY_BYTES: usize = 128;

/// Admits a request, receives its body, runs `work` on it and builds the response. If the client disconnects, this
/// future is dropped, which cancels the work unless it has become a background job.
pub async fn exchange<F: FutureReply>(
    app: Arc<App>,
    request: Request,
    accepted: Accepted,
    work: impl Fn(Job, RawRequest) -> F + Send + Sync + 'static,
) -> Result<Response> {
    exchange_boxed(app, request, accepted, Box::new(move |job, raw| Box::pin(work(job, raw)))).await
}

type BoxedWork = Box<dyn Fn(Job, RawRequest) -> Pin<Box<dyn FutureReply>> + Send + Sync>;

/// The body of [`exchange`]. It is not generic, so that it is compiled once and not for every route.
async fn exchange_boxed(app: Arc<App>, request: Request, accepted: Accepted, work: BoxedWork) -> Result<Response> {
    app.check_running()?;
    let (head, body) = request.into_parts();
    let params = Params::from_query(accepted, head.uri.query().unwrap_or(""))?;
    let (packaging, compression) = upload::packaging_and_compression(&head.headers)?;
    let offers: Vec<_> = Media::all().map(Media::media_type).chain([EVENT_STREAM]).collect();
    let media_type = preferred_media_type(&head.headers, &offers).unwrap_or(JSON);
    let conditions = read_conditions(&head)?;
    let job_wait = if head.method == Method::HEAD { None } else { wait_before_job(&head.headers) };
    // An event stream sends its status before the work starts, so it cannot report 204, 304 or 412.
    let is_event_stream =
        media_type == EVENT_STREAM && head.method != Method::DELETE && !conditions.has_preconditions();
    let encoding = Encoding {
        media: Media::all().find(|media| media.media_type() == media_type).unwrap_or_default(),
        verbatim_text: false,
        // The client that fetches a job's result may not accept gzip.
        gzip: !is_event_stream && job_wait.is_none() && accepts_gzip(&head.headers),
    };

    let deadline = Instant::now() + app.config.timeout;
    let mut admitted = AdmittedRequest::new(&app.service, body.size_hint().exact().unwrap_or(0))?;
    let content = with_deadline(deadline, &app, upload::receive(body, app.config.idle_timeout, &admitted)).await?;
    if job_wait.is_some_and(|wait| wait.is_zero()) {
        admitted.reserve_queue_slot()?;
    }
    let control = admitted.control.clone();
    let activity = admitted.activity.clone();
    let work = admitted.answer(RawRequest { params, packaging, compression, content }, encoding, conditions, work);
    let job_control = control.clone();
    let jobs = app.jobs.clone();
    let outcome = async move {
        let outcome = with_deadline(deadline, &app, work).await;
        prometheus::record_stage_times(&job_control);
        outcome
    };
    let observation = match head.extensions.get::<Arc<Observation>>() {
        Some(observation) if is_event_stream || job_wait.is_some() => observation.clone(),
        _ => return Ok(respond(outcome.await?, &control)),
    };
    if let Some(wait) = job_wait {
        let request = JobRequest {
            caller: caller_of(&head.extensions)?.clone(),
            request_id: observation.id.clone(),
            operation: format!("{} {}", head.method, head.uri.path()),
            dataset: dataset_in(&head.uri).map(String::from),
            control,
            activity,
        };
        return jobs.answer_or_defer(request, Box::pin(outcome), wait).await;
    }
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
    let idempotency_key = joined("idempotency-key").filter(|key| !key.is_empty());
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
