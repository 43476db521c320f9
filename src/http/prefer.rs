//! Reads the `Prefer` header (RFC 7240).

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName};

use super::accept::list_items;

pub const PREFER: &str = "prefer";
pub const PREFERENCE_APPLIED: &str = "preference-applied";
pub const RESPOND_ASYNC: &str = "respond-async";

/// If the client prefers `respond-async`, returns how long it would rather wait for the answer itself. That is the
/// preference `wait`, in seconds, or else zero.
pub fn wait_before_job(headers: &HeaderMap) -> Option<Duration> {
    let value_of = |wanted: &str| {
        list_items(headers, HeaderName::from_static(PREFER)).find_map(|item| {
            let preference = item.split(';').next()?;
            let (name, value) = preference.split_once('=').unwrap_or((preference, ""));
            name.trim().eq_ignore_ascii_case(wanted).then_some(value.trim().trim_matches('"'))
        })
    };
    value_of(RESPOND_ASYNC)?;
    let seconds: u32 = value_of("wait").and_then(|seconds| seconds.parse().ok()).unwrap_or(0);
    Some(Duration::from_secs(seconds.into()))
}
