//! Reads the file of `--api-keys`.
//!
//! A secret may have been pasted into any field, or given in place of the file's path. So an error names only the
//! position of a fault, and never repeats a value.

use std::path::Path;

use serde::Deserialize;

use super::key::{KeyHash, NamedKey, sha256};
use crate::prelude::*;
use crate::store::DatasetName;

const MAX_NAME_BYTES: usize = 128;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyEntry {
    name: String,
    key: Option<String>,
    sha256: Option<String>,
    access: String,
    #[serde(default = "all_datasets")]
    datasets: Vec<String>,
}

fn all_datasets() -> Vec<String> {
    vec!["*".into()]
}

pub fn read_keys(path: &Path) -> Result<Vec<(KeyHash, NamedKey)>> {
    let bytes = std::fs::read(path).map_err(|error| format!("the file cannot be read: {error}"));
    let keys = bytes.and_then(|bytes| parse(&encoding_rs::UTF_8.decode(&bytes).0));
    keys.map_err(|cause| Code::InvalidOption.because(cause).within("--api-keys"))
}

fn parse(text: &str) -> Result<Vec<(KeyHash, NamedKey)>, String> {
    let entries: Vec<KeyEntry> = serde_json::from_str(text).map_err(describe_without_values)?;
    let mut keys = Vec::new();
    let mut numbers = foldhash::HashMap::default();
    for (number, entry) in (1..).zip(entries) {
        let (hash, key) = entry.validate().map_err(|cause| format!("entry {number}: {cause}"))?;
        if let Some(earlier) = numbers.insert(hash, number) {
            return Err(format!("entries {earlier} and {number} have the same key"));
        }
        keys.push((hash, key));
    }
    Ok(keys)
}

/// serde's message for a syntax error has no part of the text, but its message for a wrong field or type does.
fn describe_without_values(error: serde_json::Error) -> String {
    if !error.is_data() {
        return format!("the file is not valid JSON: {error}");
    }
    format!(
        "line {}, column {}: the file must be a list of objects, each with the strings `name`, `access`, and `key` or \
         `sha256`, optionally a list of strings `datasets`, and no other or repeated field",
        error.line(),
        error.column()
    )
}

impl KeyEntry {
    fn validate(self) -> Result<(KeyHash, NamedKey), &'static str> {
        let hash = self.hash()?;
        let Self { name, access, datasets, .. } = self;
        if name.trim().is_empty() || name.len() > MAX_NAME_BYTES || name.starts_with('-') {
            return Err("`name` must have 1 to 128 bytes, and may not start with '-'");
        }
        let access = access.parse().map_err(|_| "`access` must be read, write or metrics")?;
        let is_pattern =
            |text: &String| text == "*" || DatasetName::new(text.strip_suffix('*').unwrap_or(text)).is_ok();
        if !datasets.iter().all(is_pattern) {
            return Err("each of `datasets` must be a dataset's name, or the start of one followed by *");
        }
        Ok((hash, NamedKey { name, access, datasets }))
    }

    fn hash(&self) -> Result<KeyHash, &'static str> {
        match (self.key.as_deref().map(str::trim), &self.sha256) {
            (Some(key), None) if key.is_empty() || key.contains(char::is_control) => {
                Err("`key` may not be empty, or have control characters")
            }
            (Some(key), None) => Ok(sha256(key.as_bytes())),
            (None, Some(digits)) => {
                let mut hash = KeyHash::default();
                hex::decode_to_slice(digits.trim(), &mut hash).map_err(|_| "`sha256` must be 64 hexadecimal digits")?;
                Ok(hash)
            }
            _ => Err("it must have exactly one of `key` and `sha256`"),
        }
    }
}
