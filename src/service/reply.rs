//! The encoded result of a job, ready to be sent.

use bytes::Bytes;

use super::conditions::Conditions;
use crate::prelude::*;
use crate::response::{Answer, Encoding, Media};

#[derive(Clone, Default)]
pub struct Reply {
    pub body: Bytes,
    pub encoding: Encoding,
    /// The distinct warning codes, sorted and separated by commas.
    pub warnings: String,
    /// The ETag without its quotes, if the reply concerns a dataset.
    pub tag: Option<String>,
    pub outcome: Outcome,
    /// Further headers, which replace any of the same name.
    pub headers: Vec<(&'static str, String)>,
}

/// The kind of success, which determines the status code. `NotModified` and `Deleted` have no body.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Outcome {
    #[default]
    Answered,
    Created,
    NotModified,
    Deleted,
}

impl Reply {
    pub fn empty(outcome: Outcome) -> Self {
        Self { outcome, ..Self::default() }
    }

    /// Sets the ETag to a dataset's version.
    pub fn with_etag(self, version: &str) -> Self {
        Self { tag: Some(version.into()), ..self }
    }

    /// Tags the reply to a read with the `version` that answered it. Returns a 304 instead if the client has that reply.
    pub fn of_version(self, version: &str, conditions: &Conditions) -> Self {
        let reply = if conditions.is_get_or_head { self.cacheable(version) } else { self.with_etag(version) };
        match reply.tag.as_ref().filter(|tag| conditions.is_not_modified(tag)) {
            Some(tag) => Self::empty(Outcome::NotModified).with_etag(tag),
            None => reply,
        }
    }

    /// Sets the ETag of a reply that a cache may store. Each representation needs a distinct tag, so all except
    /// uncompressed JSON get a suffix, as in `-csv-gzip`.
    fn cacheable(self, version: &str) -> Self {
        let Encoding { media, gzip, .. } = self.encoding;
        let mut etag = version.to_owned();
        if media != Media::Json {
            etag.push_str(&format!("-{media:?}").to_lowercase());
        }
        if gzip {
            etag.push_str("-gzip");
        }
        self.with_etag(&etag)
    }

    pub fn new(answer: &impl Answer, encoding: Encoding, control: &Control) -> Result<Self> {
        let as_table = encoding.media != Media::Json;
        let mut codes: Vec<&str> = answer.warnings(as_table).into_iter().map(|warning| warning.code.as_str()).collect();
        codes.sort_unstable();
        codes.dedup();
        Ok(Self { body: encoding.to_bytes(answer, control)?, encoding, warnings: codes.join(", "), ..Self::default() })
    }
}
