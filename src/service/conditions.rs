//! A request's preconditions on a dataset's version (RFC 9110, section 13), and its idempotency key.

use crate::prelude::*;

#[derive(Clone, Default)]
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

    /// Refuses unless the conditions allow this `version`, which is `None` if there is no dataset. The tag of any form of
    /// an answer stands for its version.
    pub fn check(&self, version: Option<&str>) -> Result<()> {
        let lists_version = |tags: &str, allows_weak: bool| {
            let Some(version) = version else { return false };
            let is_own = |tag: &str| !version.is_empty() && tag.split('-').next() == Some(version);
            each_tag(tags, allows_weak).any(|tag| tag == "*" || is_own(tag))
        };
        let state = version.map_or("there is no such dataset".into(), |tag| format!("the dataset's ETag is \"{tag}\""));
        if self.if_match.as_ref().is_some_and(|tags| !lists_version(tags, false)) {
            refuse!(PreconditionFailed, "{state}, which If-Match does not allow; nothing was changed");
        }
        if !self.is_fetch && self.if_none_match.as_ref().is_some_and(|tags| lists_version(tags, true)) {
            refuse!(PreconditionFailed, "{state}, which If-None-Match rules out; nothing was changed");
        }
        Ok(())
    }

    /// Whether the caller of a GET has the answer with this `tag` already.
    pub fn has_answer(&self, tag: &str) -> bool {
        let lists_tag = |tags: &String| each_tag(tags, true).any(|other| other == "*" || other == tag);
        self.is_fetch && self.if_none_match.as_ref().is_some_and(lists_tag)
    }
}

/// The entity tags of a header, without their quotes.
fn each_tag(tags: &str, allows_weak: bool) -> impl Iterator<Item = &str> {
    let tags = tags.split(',').map(str::trim);
    tags.map(move |tag| tag.strip_prefix("W/").filter(|_| allows_weak).unwrap_or(tag).trim_matches('"'))
}
