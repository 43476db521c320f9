//! Receives request bodies.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, header};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use tokio::time::timeout;

use crate::prelude::*;
use crate::read::Compression;
use crate::request::Packaging;
use crate::service::AdmittedRequest;

/// The maximum time spent reading and discarding the body of a rejected request.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
/// DrainOnDrop stops early if the client sends nothing for this long.
const DRAIN_IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// The factor by which the buffer grows when the body's length is declared.
const GROWTH_FACTOR: usize = 8;

/// Reads the body's packaging from `Content-Type`, and its compression from `Content-Encoding`.
pub fn packaging_and_compression(headers: &HeaderMap) -> Result<(Packaging, Option<Compression>)> {
    let text = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes())).unwrap_or_default();
    if headers.contains_key(header::CONTENT_RANGE) {
        refuse!(
            UnreadableBody,
            "the request has a Content-Range, but an upload cannot be resumed; send the whole body"
        );
    }
    let compression = match text(header::CONTENT_ENCODING).trim().to_ascii_lowercase().as_str() {
        "" | "identity" => None,
        "gzip" | "x-gzip" => Some(Compression::Gzip),
        "zstd" => Some(Compression::Zstd),
        other => {
            let encoding = quoted(other);
            refuse!(UnsupportedMediaType, "the content encoding {encoding} is not supported; only gzip and zstd are")
        }
    };
    Ok((Packaging::of_content_type(&text(header::CONTENT_TYPE))?, compression))
}

/// Receives the whole body. Only bytes that have arrived count against the memory budget, whatever length was declared.
/// `idle_timeout` is the maximum pause between two chunks.
pub async fn receive(mut body: Body, idle_timeout: Duration, admitted: &AdmittedRequest) -> Result<Bytes> {
    let declared_length = body.size_hint().exact().map(|bytes| bytes as usize);
    let mut content = Vec::new();
    let mut memory = admitted.control.empty_lease();
    loop {
        let Ok(frame) = timeout(idle_timeout, body.frame()).await else {
            let seconds = idle_timeout.as_secs_f64();
            refuse!(UploadStalled, "nothing more of the body came for {seconds} seconds after {} bytes", content.len());
        };
        let Some(frame) = frame else { return Ok(Buffer::from_parts(content, memory).into_bytes()) };
        let frame = frame.map_err(|error| Code::UnreadableBody.because(format!("the upload broke off: {error}")))?;
        let Some(data) = frame.data_ref() else { continue };
        let length = content.len() + data.len();
        admitted.receive(length)?;
        memory.grow(data.len())?;
        if length > content.capacity() {
            let _copy_memory = admitted.control.lease(content.len())?;
            content.reserve_exact(next_capacity(length, declared_length) - content.len());
        }
        content.extend_from_slice(data);
    }
}

/// Returns the smallest `declared_length / GROWTH_FACTOR^i` that holds `length` bytes, or else `2 * length`.
///
/// Capacity that has not been written to takes no physical memory, so the steps can be large. The last step ends exactly
/// at the declared length and copies only a small fraction of the body.
fn next_capacity(length: usize, declared_length: Option<usize>) -> usize {
    let capacities = std::iter::successors(declared_length, |capacity| Some(capacity / GROWTH_FACTOR));
    capacities.take_while(|&capacity| capacity >= length).last().unwrap_or(2 * length)
}

/// Wraps the body so that any unread part is read and discarded when it is dropped.
///
/// Most clients send their whole body before they read the response. If the server stopped reading when it rejects a
/// request, they would see a broken connection instead of the error.
pub fn drain_if_unread(request: Request) -> Request {
    if request.body().is_end_stream() {
        return request;
    }
    let is_client_sending = !request.headers().contains_key(header::EXPECT);
    request.map(|body| Body::new(DrainOnDrop { body, is_client_sending }))
}

struct DrainOnDrop {
    body: Body,
    /// False while the client is waiting for "100 Continue", and after the body has ended.
    is_client_sending: bool,
}

impl HttpBody for DrainOnDrop {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        self.is_client_sending = !matches!(polled, Poll::Ready(None | Some(Err(_))));
        polled
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for DrainOnDrop {
    fn drop(&mut self) {
        if self.is_client_sending
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let mut body = std::mem::take(&mut self.body);
            let drain = async move { while let Ok(Some(Ok(_))) = timeout(DRAIN_IDLE_TIMEOUT, body.frame()).await {} };
            runtime.spawn(timeout(DRAIN_TIMEOUT, drain));
        }
    }
}
