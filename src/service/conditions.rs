//! What a request expects of a dataset's version (RFC 9110, section 13), and what marks it as a repeat.

use crate::prelude::*;

#[derive(Clone, Default)]
pub struct Conditions {
    /// The headers' values.
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub idempotency_key: Option<String>,
    /// Whether the request only fetches, so that a version which the caller has is no failure.
    pub is_fetch: bool,
}

impl Conditions {
    pub fn are_given(&self) -> bool {
        self.if_match.is_some() || self.if_none_match.is_some()
    }

    /// Whether the answer is wanted. `version` is `None` if there is no dataset.
    pub fn check(&self, version: Option<&str>) -> Result<bool> {
        let names = |tags: &str, weak_too: bool| {
            let mut tags =
                tags.split(',').map(str::trim).map(|tag| tag.strip_prefix("W/").filter(|_| weak_too).unwrap_or(tag));
            version.is_some_and(|version| {
                tags.any(|tag| tag == "*" || !version.is_empty() && tag.trim_matches('"') == version)
            })
        };
        let state =
            version.map_or("there is no such dataset".into(), |version| format!("the dataset's ETag is \"{version}\""));
        if self.if_match.as_ref().is_some_and(|tags| !names(tags, false)) {
            refuse!(PreconditionFailed, "{state}, which If-Match does not allow; nothing was changed");
        }
        match self.if_none_match.as_ref().is_some_and(|tags| names(tags, true)) {
            true if !self.is_fetch => {
                refuse!(PreconditionFailed, "{state}, which If-None-Match rules out; nothing was changed")
            }
            is_known => Ok(!is_known),
        }
    }
}
