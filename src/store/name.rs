//! What datasets are called, and where they lie.

use std::sync::Arc;

use object_store::ObjectStore;
use object_store::path::Path;

use crate::prelude::*;

pub const EXTENSION: &str = ".depthrank";

/// A name that is safe as a file name and as an object key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DatasetName(String);

impl DatasetName {
    pub const PATTERN: &str = "^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$";

    pub fn new(name: &str) -> Result<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if name.len() > 128
            || !name.starts_with(|first: char| first.is_ascii_alphanumeric())
            || !name.bytes().all(is_allowed)
        {
            refuse!(
                InvalidOption,
                "the name is {}; it must be 1 to 128 of A-Z, a-z, 0-9, '.', '_' and '-', and start with a letter or digit",
                quoted(name)
            );
        }
        Ok(Self(name.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn path(&self) -> Path {
        Path::from(format!("{}{EXTENSION}", self.0))
    }

    pub fn not_found(&self) -> Error {
        Code::NotFound.because(format!(
            "there is no dataset {}; PUT one first, or GET /v1/datasets for the list",
            quoted(&self.0)
        ))
    }
}

/// The clients for one prefix of a bucket, or for a folder.
pub struct Prefix {
    pub reader: Arc<dyn ObjectStore>,
    pub writer: Arc<dyn ObjectStore>,
    /// In a bucket: makes a client that deletes only the object with the given ETag.
    pub deleter_of: Option<Box<DeleterOf>>,
}

type DeleterOf = dyn Fn(&str) -> object_store::Result<Arc<dyn ObjectStore>> + Send + Sync;
