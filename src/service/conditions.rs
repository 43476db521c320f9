//! A request's preconditions on a dataset's version (RFC 9110, section 13), and its idempotency key.

use entity_tag::EntityTag;

use crate::prelude::*;

#[derive(Clone, Default)]
pub struct Conditions {
    /// The value of the `If-Match` header: `*`, or a list of entity tags.
    pub if_match: Option<String>,
    /// The value of the `If-None-Match` header, in the same form.
    pub if_none_match: Option<String>,
    pub idempotency_key: Option<String>,
    /// True for GET and HEAD, where a matching `If-None-Match` gives 304 instead of 412.
    pub is_get_or_head: bool,
}

impl Conditions {
    /// Whether the request has an `If-Match` or an `If-None-Match` header.
    pub fn has_preconditions(&self) -> bool {
        self.if_match.is_some() || self.if_none_match.is_some()
    }

    /// Returns an error unless the preconditions hold for the dataset's `version`, which is `None` if the dataset does
    /// not exist.
    pub fn check(&self, version: Option<&str>) -> Result<()> {
        let state = match version {
            Some(version) => format!("the dataset's ETag is \"{version}\""),
            None => "there is no such dataset".into(),
        };
        // `If-Match` uses the strong comparison, so a weak tag never matches.
        if let Some(header) = &self.if_match
            && !version.is_some_and(|version| any_tag(header, |tag| !tag.weak && has_version(tag, version)))
        {
            refuse!(PreconditionFailed, "{state}, which If-Match does not allow; nothing was changed");
        }
        if let Some(header) = &self.if_none_match
            && !self.is_get_or_head
            && version.is_some_and(|version| any_tag(header, |tag| has_version(tag, version)))
        {
            refuse!(PreconditionFailed, "{state}, which If-None-Match rules out; nothing was changed");
        }
        Ok(())
    }

    /// Whether a GET or HEAD should be answered with 304, because the client already has the response with this ETag.
    pub fn is_not_modified(&self, etag: &str) -> bool {
        self.is_get_or_head
            && self.if_none_match.as_ref().is_some_and(|header| any_tag(header, |tag| tag.get_tag() == etag))
    }
}

/// Whether the header lists `*`, or an entity tag that satisfies `matches`.
fn any_tag(header: &str, matches: impl Fn(&EntityTag) -> bool) -> bool {
    header.split(',').map(str::trim).any(|item| {
        // Clients may send a dataset's `version` field as it is, without the quotes that the standard requires.
        let tag = EntityTag::from_str(item).or_else(|_| EntityTag::with_str(false, item));
        item == "*" || tag.is_ok_and(|tag| matches(&tag))
    })
}

/// Whether a tag belongs to this version, ignoring a suffix such as `-csv-gzip` that names the representation. An empty
/// version is unknown, and matches no tag.
fn has_version(tag: &EntityTag, version: &str) -> bool {
    !version.is_empty() && tag.get_tag().split('-').next() == Some(version)
}
