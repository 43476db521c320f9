//! Turns the reply of a successful request into an HTTP response.

use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::prelude::*;
use crate::response::{Encoding, Media};
use crate::service::{Outcome, Reply};

pub const WARNINGS: &str = "depthrank-warnings";
pub const SERVER_TIMING: &str = "server-timing";

/// The status and the headers of a response, in a form that a background job can store.
#[derive(Serialize, Deserialize)]
pub struct ResponseHead {
    pub status: u16,
    /// A header replaces any earlier one of the same name.
    pub headers: Vec<(String, String)>,
}

impl ResponseHead {
    pub fn of_reply(reply: &Reply, control: &Control) -> Self {
        let status = match reply.outcome {
            Outcome::Answered => StatusCode::OK,
            Outcome::Created => StatusCode::CREATED,
            Outcome::NotModified => StatusCode::NOT_MODIFIED,
            Outcome::Deleted => StatusCode::NO_CONTENT,
        };
        let Encoding { media, gzip, .. } = reply.encoding;
        let content_type = if media == Media::Csv { "text/csv; charset=utf-8" } else { media.media_type() };
        let has_body = matches!(reply.outcome, Outcome::Answered | Outcome::Created);
        let optional_headers = [
            ("content-type", has_body.then(|| content_type.into())),
            ("vary", Some("accept, accept-encoding".into())),
            ("etag", reply.tag.as_ref().map(|tag| format!("\"{tag}\""))),
            ("content-encoding", gzip.then(|| "gzip".into())),
            // A JSON response carries its warnings in the body.
            (WARNINGS, (media != Media::Json).then(|| reply.warnings.clone())),
            (SERVER_TIMING, Some(server_timing(control))),
        ];
        let headers = optional_headers
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .chain(reply.headers.iter().cloned())
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| (name.to_owned(), value));
        Self { status: status.as_u16(), headers: headers.collect() }
    }

    pub fn with_body(self, body: Bytes) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, Body::from(body)).into_response();
        for (name, value) in self.headers {
            if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
                response.headers_mut().insert(name, value);
            }
        }
        response
    }
}

pub fn respond(reply: Reply, control: &Control) -> Response {
    ResponseHead::of_reply(&reply, control).with_body(reply.body)
}

/// The value of the `Server-Timing` header: the duration of each step in milliseconds.
fn server_timing(control: &Control) -> String {
    let metric =
        |(step, elapsed): (Step, Duration)| format!("{};dur={:.2}", <&str>::from(step), elapsed.as_secs_f64() * 1e3);
    control.timings().into_iter().map(metric).collect::<Vec<_>>().join(", ")
}
