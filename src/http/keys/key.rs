//! The rights of one API key.

use serde::Serialize;
use utoipa::ToSchema;

use crate::prelude::*;

/// The name that the key of `--api-key` has in the log.
const UNRESTRICTED_KEY_NAME: &str = "--api-key";

pub type KeyHash = [u8; 32];

pub fn sha256(bytes: &[u8]) -> KeyHash {
    let mut hash = KeyHash::default();
    hash.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
    hash
}

/// The kind of access that a key has, or that an operation needs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema, strum::Display, strum::EnumString)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Access {
    /// Every operation that changes no dataset.
    Read,
    /// All that `read` allows, and storing, changing and deleting datasets.
    Write,
    /// Only `/metrics`.
    Metrics,
}

/// A key of the key file, without its secret.
#[derive(Serialize, ToSchema)]
pub struct NamedKey {
    pub name: String,
    pub access: Access,
    /// Dataset names, and prefixes that end in `*`.
    pub datasets: Vec<String>,
}

/// The sender of a request.
pub enum Caller {
    /// Anyone, on a server without keys.
    Anonymous,
    /// The holder of `--api-key`.
    Unrestricted,
    Named(NamedKey),
}

#[derive(Serialize, ToSchema)]
pub struct KeyDescription<'a> {
    /// It is null for the key of `--api-key` and on a server without keys, where everything is allowed.
    #[schema(required)]
    key: Option<&'a NamedKey>,
}

impl Caller {
    pub fn named_key(&self) -> Option<&NamedKey> {
        match self {
            Self::Named(key) => Some(key),
            Self::Anonymous | Self::Unrestricted => None,
        }
    }

    pub fn name_in_log(&self) -> Option<&str> {
        match self {
            Self::Anonymous => None,
            Self::Unrestricted => Some(UNRESTRICTED_KEY_NAME),
            Self::Named(key) => Some(&key.name),
        }
    }

    pub fn describe(&self) -> KeyDescription<'_> {
        KeyDescription { key: self.named_key() }
    }

    pub fn may_use(&self, dataset: &str) -> bool {
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(prefix) => dataset.starts_with(prefix),
            None => dataset == pattern,
        };
        self.named_key().is_none_or(|key| key.datasets.iter().any(matches))
    }

    /// Fails unless the caller has the `needed` access, and may use the `dataset`. Whether that exists makes no
    /// difference.
    pub fn authorize(&self, needed: Access, dataset: Option<&str>) -> Result<()> {
        let Some(NamedKey { name, access, .. }) = self.named_key() else { return Ok(()) };
        if *access != needed && (*access, needed) != (Access::Write, Access::Read) {
            refuse!(Forbidden, "the key {} has {access} access, and this request needs {needed} access", quoted(name));
        }
        if let Some(dataset) = dataset
            && !self.may_use(dataset)
        {
            refuse!(Forbidden, "the key {} may not use the dataset {}", quoted(name), quoted(dataset));
        }
        Ok(())
    }
}
