//! Converts errors to `application/problem+json` responses (RFC 9457).

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::prelude::*;
use crate::util::error::Suggestion;

pub const CONTENT_TYPE: &str = "application/problem+json";

pub fn status(code: Code) -> StatusCode {
    match code {
        Code::UnreadableBody => StatusCode::BAD_REQUEST,
        Code::Unauthorized => StatusCode::UNAUTHORIZED,
        Code::Forbidden => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
        Code::UploadStalled => StatusCode::REQUEST_TIMEOUT,
        Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Code::UnsupportedMediaType => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        Code::UnknownField | Code::InvalidOption | Code::InvalidData | Code::AmbiguousTable => {
            StatusCode::UNPROCESSABLE_ENTITY
        }
        Code::Busy => StatusCode::TOO_MANY_REQUESTS,
        Code::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
        Code::Internal | Code::StoreMisconfigured | Code::DatasetDamaged | Code::DatasetTooNew | Code::JobLost => {
            StatusCode::INTERNAL_SERVER_ERROR
        }
        Code::ShuttingDown | Code::Cancelled | Code::StoreUnreachable => StatusCode::SERVICE_UNAVAILABLE,
        Code::JobUnfinished => StatusCode::CONFLICT,
        Code::JobCancelled => StatusCode::GONE,
        Code::StoreFull => StatusCode::INSUFFICIENT_STORAGE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
    }
}

#[derive(Serialize, ToSchema)]
pub struct Problem<'a> {
    /// Always `about:blank`. Use `code` to distinguish errors.
    r#type: &'a str,
    title: &'a str,
    status: u16,
    /// A stable, machine-readable error code.
    code: &'a str,
    /// A human-readable explanation. Where they apply, it names the field, row, column and value, and says what is
    /// allowed.
    detail: &'a str,
    /// The options that were refused because they do not suit the input or the other options, if that is the cause.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    #[schema(value_type = Vec<String>, required = false)]
    options: &'a [&'a str],
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    suggestion: Option<&'a Suggestion>,
    request_id: &'a str,
}

impl<'a> Problem<'a> {
    pub fn new(error: &'a Error, request_id: &'a str) -> Self {
        let status = status(error.code);
        Self {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            code: error.code.into(),
            detail: &error.detail,
            options: &error.options,
            suggestion: error.suggestion,
            request_id,
        }
    }
}

pub fn json(error: &Error, request_id: &str) -> Vec<u8> {
    serde_json::to_vec(&Problem::new(error, request_id)).unwrap_or_default()
}

/// The response has no body yet. [`super::observe`] adds it, because it knows the request id.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let mut response = (status(self.code), [(header::CONTENT_TYPE, CONTENT_TYPE)]).into_response();
        let extra_header = match status(self.code) {
            StatusCode::CONFLICT | StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((header::RETRY_AFTER, "1"))
            }
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            _ => None,
        };
        if let Some((name, value)) = extra_header {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response.extensions_mut().insert(self);
        response
    }
}
