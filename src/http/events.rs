//! An answer as server-sent events.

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

pub const EVENTS: &str = "text/event-stream";
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Proxies close a stream that stays silent, so progress is repeated after so many intervals.
const HEARTBEAT_INTERVALS: u32 = 50;

/// `progress` events while `outcome` is pending, then one `result` or `error`.
pub fn events(
    outcome: impl Future<Output = Result<Reply>> + Send + 'static,
    control: Arc<Control>,
    request_id: String,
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
