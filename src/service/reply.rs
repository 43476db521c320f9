//! A finished answer.

use bytes::Bytes;

use crate::response::Encoding;

#[derive(Clone)]
pub struct Reply {
    pub body: Bytes,
    pub encoding: Encoding,
    /// Whether the request made something that was not there before.
    pub created: bool,
}

impl Reply {
    pub fn new(body: Bytes, encoding: Encoding) -> Self {
        Self { body, encoding, created: false }
    }
}
