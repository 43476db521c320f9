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
use crate::service::Admitted;

/// How long the rest of a refused body is read and thrown away.
const DRAIN: Duration = Duration::from_secs(30);

/// The body's packaging, and its declared compression.
pub fn declared(headers: &HeaderMap) -> Result<(Packaging, Option<Compression>)> {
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

/// Only the bytes that have arrived are charged, whatever length was declared. `idle` is the longest pause between them.
pub async fn receive(mut body: Body, idle: Duration, admitted: &Admitted) -> Result<Bytes> {
    let declared = body.size_hint().exact().map(|bytes| bytes as usize);
    let mut content = Vec::new();
    let mut memory = admitted.control.empty_lease();
    loop {
        let Ok(frame) = timeout(idle, body.frame()).await else {
            let seconds = idle.as_secs_f64();
            refuse!(UploadStalled, "nothing more of the body came for {seconds} seconds after {} bytes", content.len());
        };
        let Some(frame) = frame else { return Ok(Buffer::from_parts(content, memory).into_bytes()) };
        let frame = frame.map_err(|error| Code::UnreadableBody.because(format!("the upload broke off: {error}")))?;
        let Some(data) = frame.data_ref() else { continue };
        let length = content.len() + data.len();
        admitted.receive(length).await?;
        memory.grow(data.len())?;
        if length > content.capacity() {
            // Room that is not yet written takes no memory, so the steps can be large. The last is from an eighth.
            let steps = std::iter::successors(declared, |size| Some(size / 8)).take_while(|&size| size >= length);
            let _while_copying = admitted.control.lease(content.len())?;
            content.reserve_exact(steps.last().unwrap_or(2 * length) - content.len());
        }
        content.extend_from_slice(data);
    }
}

/// Most clients send their whole body before they read. If the server stopped reading on a refusal,
/// they would see a broken connection instead of the reason.
pub fn drain_if_unread(request: Request) -> Request {
    if request.body().is_end_stream() {
        return request;
    }
    let is_coming = !request.headers().contains_key(header::EXPECT);
    request.map(|body| Body::new(Draining { body, is_coming }))
}

struct Draining {
    body: Body,
    /// False while the client still waits for "100 Continue", and after the end.
    is_coming: bool,
}

impl HttpBody for Draining {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        self.is_coming = !matches!(polled, Poll::Ready(None | Some(Err(_))));
        polled
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Draining {
    fn drop(&mut self) {
        if self.is_coming
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let mut body = std::mem::take(&mut self.body);
            let drain =
                async move { while let Ok(Some(Ok(_))) = timeout(Duration::from_secs(2), body.frame()).await {} };
            runtime.spawn(timeout(DRAIN, drain));
        }
    }
}
