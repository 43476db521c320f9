//! Dataset names.

use object_store::path::Path;

use crate::prelude::*;

pub const EXTENSION: &str = ".depthrank";
const MAX_NAME_BYTES: usize = 128;

/// A name that is safe as a file name and as an object key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DatasetName(String);

impl DatasetName {
    pub const PATTERN: &str = "^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$";

    pub fn new(name: &str) -> Result<Self> {
        let starts_alphanumeric = name.starts_with(|first: char| first.is_ascii_alphanumeric());
        if name.len() > MAX_NAME_BYTES || !starts_alphanumeric || !name.bytes().all(is_name_byte) {
            let allowed = "1 to 128 of A-Z, a-z, 0-9, '.', '_' and '-', and start with a letter or digit";
            refuse!(InvalidOption, "the name is {}; it must be {allowed}", quoted(name));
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
        let name = quoted(&self.0);
        Code::NotFound.because(format!("there is no dataset {name}; PUT one first, or GET /v1/datasets for the list"))
    }

    /// Adds the dataset's name to an error about its stored file. Other errors pass through unchanged.
    pub fn annotate_error(&self, error: Error) -> Error {
        match error.code {
            Code::DatasetDamaged | Code::DatasetTooNew => error.within(&format!("dataset {}", quoted(&self.0))),
            _ => error,
        }
    }
}

/// Returns whether a byte may occur in the name of a dataset, a bucket or a region.
pub fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-".contains(&byte)
}
