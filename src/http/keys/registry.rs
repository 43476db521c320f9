//! The keys that the server accepts.

use std::path::PathBuf;
use std::sync::Arc;

use axum::http::{HeaderMap, header};
use foldhash::HashMap;
use metrics::gauge;
use parking_lot::RwLock;

use super::file::read_keys;
use super::key::{Caller, KeyHash, sha256};
use crate::prelude::*;

pub struct Keys {
    /// The hash of `--api-key`.
    unrestricted: Option<KeyHash>,
    file: Option<PathBuf>,
    /// Keys are looked up by their hashes, so the time of a look-up reveals nothing about a key.
    callers: RwLock<HashMap<KeyHash, Arc<Caller>>>,
}

impl Keys {
    pub fn load(unrestricted: Option<&str>, file: Option<PathBuf>) -> Result<Self> {
        let keys =
            Self { unrestricted: unrestricted.map(|key| sha256(key.as_bytes())), file, callers: RwLock::default() };
        keys.replace_callers()?;
        Ok(keys)
    }

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub fn are_required(&self) -> bool {
        self.unrestricted.is_some() || self.has_file()
    }

    /// Reads the file again. If that fails, the previous keys stay valid.
    pub fn reload(&self) {
        let outcome = self.replace_callers();
        gauge!("depthrank_key_file_invalid").set(u8::from(outcome.is_err()));
        match outcome {
            Ok(count) => tracing::info!(count, "reloaded the API keys"),
            Err(error) => tracing::error!(%error, "the API keys were not reloaded; the previous ones stay valid"),
        }
    }

    /// Returns the number of keys in the file.
    fn replace_callers(&self) -> Result<usize> {
        let named = self.file.as_deref().map(read_keys).transpose()?.unwrap_or_default();
        let count = named.len();
        let mut callers: HashMap<_, _> =
            named.into_iter().map(|(hash, key)| (hash, Arc::new(Caller::Named(key)))).collect();
        if let Some(hash) = self.unrestricted
            && callers.insert(hash, Arc::new(Caller::Unrestricted)).is_some()
        {
            refuse!(InvalidOption, "--api-keys: the file also has the key of --api-key, which cannot be restricted");
        }
        *self.callers.write() = callers;
        Ok(count)
    }

    /// Returns `None` if the request lacks a valid key and the server requires one.
    pub fn identify(&self, headers: &HeaderMap) -> Option<Arc<Caller>> {
        if !self.are_required() {
            return Some(Arc::new(Caller::Anonymous));
        }
        let hash = sha256(bearer_token(headers)?);
        self.callers.read().get(&hash).cloned()
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(SCHEME.len())?;
    let token = token.trim_ascii();
    (scheme.eq_ignore_ascii_case(SCHEME) && !token.is_empty()).then_some(token)
}
