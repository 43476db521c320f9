//! Errors as `application/problem+json` (RFC 9457).

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::prelude::*;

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
        Code::Internal | Code::StoreMisconfigured | Code::DatasetDamaged | Code::DatasetTooNew => {
            StatusCode::INTERNAL_SERVER_ERROR
        }
        Code::ShuttingDown | Code::Cancelled | Code::StoreUnreachable => StatusCode::SERVICE_UNAVAILABLE,
        Code::StoreFull => StatusCode::INSUFFICIENT_STORAGE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
    }
}

#[derive(Serialize, ToSchema)]
pub struct Problem<'a> {
    /// Always `about:blank`; `code` tells problems apart.
    r#type: &'a str,
    title: &'a str,
    status: u16,
    /// A stable name for the problem, for programs to match on.
    code: &'a str,
    /// An explanation for people: the field, row and column, the value, and what is allowed.
    detail: &'a str,
    request_id: &'a str,
}

pub fn json(error: &Error, request_id: &str) -> Vec<u8> {
    let status = status(error.code);
    let title = status.canonical_reason().unwrap_or_default();
    let code = error.code.into();
    let detail = &error.detail;
    let problem = Problem { r#type: "about:blank", title, status: status.as_u16(), code, detail, request_id };
    serde_json::to_vec(&problem).unwrap_or_default()
}

/// The body is added by [`super::observe`], which knows the request's id.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let mut response = (status(self.code), [(header::CONTENT_TYPE, CONTENT_TYPE)]).into_response();
        let advice = match status(self.code) {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            _ => None,
        };
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response.extensions_mut().insert(self);
        response
    }
}
