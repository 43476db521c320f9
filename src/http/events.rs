//! Streams a job's progress and result as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::problem;
use crate::prelude::*;
use crate::service::Reply;
use crate::util::control::Stage;

pub const EVENT_STREAM: &str = "text/event-stream";
/// How often the job's progress is checked.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Proxies close idle streams, so unchanged progress is sent again after this number of intervals.
const HEARTBEAT_INTERVALS: u32 = 50;

/// A future that resolves to a job's reply.
pub trait FutureReply: Future<Output = Result<Reply>> + Send + 'static {}

impl<F: Future<Output = Result<Reply>> + Send + 'static> FutureReply for F {}

/// Sends `progress` events while `outcome` is pending, and then one `result` or `error` event.
pub fn event_stream(outcome: impl FutureReply, control: Arc<Control>, request_id: String) -> Response {
    // The state is dropped with the last event, which frees the request's memory.
    let later_events = stream::unfold(Some((Box::pin(outcome), control, request_id)), move |state| async move {
        let (mut outcome, control, request_id) = state?;
        let last_sent = control.progress();
        for _ in 0..HEARTBEAT_INTERVALS {
            let (name, data, end) = match timeout(PROGRESS_INTERVAL, &mut outcome).await {
                // A JSON body already ends with one of the two newlines that end an event.
                Ok(Ok(reply)) => ("result", reply.body, "\n"),
                Ok(Err(error)) => ("error", problem::json(&error, &request_id).into(), "\n\n"),
                Err(_) if control.progress() == last_sent => continue,
                Err(_) => break,
            };
            return Some((vec![format!("event: {name}\ndata: ").into(), data, end.into()], None));
        }
        let event = progress_event(control.progress());
        Some((vec![event], Some((outcome, control, request_id))))
    });
    let chunks = stream::iter([progress_event(None)]).chain(later_events.flat_map(stream::iter));
    let headers = [("content-type", EVENT_STREAM), ("cache-control", "no-store"), ("x-accel-buffering", "no")];
    (headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))).into_response()
}

fn progress_event(progress: Option<(Stage, f64)>) -> Bytes {
    let (stage, fraction) = progress.unwrap_or((Stage::Read, 0.0));
    format!("event: progress\ndata: {{\"stage\":\"{}\",\"fraction\":{fraction:.3}}}\n\n", <&str>::from(stage)).into()
}
