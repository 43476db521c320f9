//! Reads the parameters in a request's path.

use std::borrow::Cow;

use axum::extract::FromRequestParts;
use axum::http::Uri;
use axum::http::request::Parts;
use percent_encoding::percent_decode_str;

use crate::prelude::*;
use crate::store::DatasetName;

/// The `{name}` of a path under `/v1/datasets/`, which may not be a valid name. Authorization, the log and the handlers
/// all read it here, so that they cannot disagree.
pub fn dataset_in(uri: &Uri) -> Option<Cow<'_, str>> {
    let name = uri.path().strip_prefix("/v1/datasets/")?.split('/').next()?;
    Some(percent_decode_str(name).decode_utf8_lossy())
}

/// The `{id}` of a path under `/v1/jobs/`.
pub fn job_in(uri: &Uri) -> &str {
    uri.path().split('/').nth(3).unwrap_or_default()
}

/// The `{id}` at the end of a point's path.
pub fn point_in(uri: &Uri) -> Cow<'_, str> {
    percent_decode_str(uri.path().rsplit('/').next().unwrap_or_default()).decode_utf8_lossy()
}

impl<S: Send + Sync> FromRequestParts<S> for DatasetName {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Self::new(&dataset_in(&parts.uri).unwrap_or_default())
    }
}
