//! A finished answer.

use bytes::Bytes;

use crate::prelude::*;
use crate::response::{Answer, Encoding, Media};

#[derive(Clone, Default)]
pub struct Reply {
    pub body: Bytes,
    pub encoding: Encoding,
    /// The codes of its warnings, each once, separated by commas.
    pub warnings: String,
    /// Its ETag, if it is about a dataset.
    pub tag: Option<String>,
    pub outcome: Outcome,
}

/// `NotModified` and `Deleted` have no body.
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

    pub fn about(self, version: &str) -> Self {
        Self { tag: Some(version.into()), ..self }
    }

    /// Like [`Self::about`], for an answer that a cache may keep. Each form but plain JSON then has a tag of its own.
    pub fn cacheable(self, version: &str) -> Self {
        let Encoding { media, gzip, .. } = self.encoding;
        let form = if media == Media::Json { String::new() } else { format!("-{media:?}").to_lowercase() };
        self.about(&format!("{version}{form}{}", if gzip { "-gzip" } else { "" }))
    }

    pub fn new(answer: &impl Answer, encoding: Encoding, control: &Control) -> Result<Self> {
        let mut codes: Vec<&str> =
            answer.warnings(encoding.media != Media::Json).into_iter().map(|warning| warning.code.as_str()).collect();
        codes.sort_unstable();
        codes.dedup();
        Ok(Self { body: encoding.to_bytes(answer, control)?, encoding, warnings: codes.join(", "), ..Self::default() })
    }
}
