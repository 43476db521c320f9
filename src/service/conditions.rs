//! A request's preconditions on a dataset's version (RFC 9110, section 13), and its idempotency key.

use crate::prelude::*;

pub struct Conditions {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub idempotency_key: Option<String>,
    /// For GET and HEAD, where a matching If-None-Match means 304 and not a failure.
    pub is_fetch: bool,
}

impl Conditions {
    pub fn are_given(&self) -> bool {
        self.if_match.is_some() || self.if_none_match.is_some()
    }

    /// False if the caller already has this version. `version` is `None` if there is no dataset.
    pub fn check(&self, version: Option<&str>) -> Result<bool> {
        let lists_version = |tags: &str, allows_weak: bool| {
            let Some(version) = version else { return false };
            let tags = tags.split(',').map(str::trim);
            let mut tags = tags.map(|tag| tag.strip_prefix("W/").filter(|_| allows_weak).unwrap_or(tag));
            tags.any(|tag| tag == "*" || !version.is_empty() && tag.trim_matches('"') == version)
        };
        let state = version.map_or("there is no such dataset".into(), |tag| format!("the dataset's ETag is \"{tag}\""));
        if self.if_match.as_ref().is_some_and(|tags| !lists_version(tags, false)) {
            refuse!(PreconditionFailed, "{state}, which If-Match does not allow; nothing was changed");
        }
        let is_known = self.if_none_match.as_ref().is_some_and(|tags| lists_version(tags, true));
        if is_known && !self.is_fetch {
            refuse!(PreconditionFailed, "{state}, which If-None-Match rules out; nothing was changed");
        }
        Ok(!is_known)
    }
}
