//! What a dataset remembers of its changes. The names here are part of the format.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::depth::Counts;
use crate::error::{Result, quoted, refuse};

/// A change that is repeated later than so many others counts again.
const KEPT_CHANGES: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    pub next_id: u64,
    /// Each one's key, its checksum, and its points added, replaced, relabelled and deleted. The latest is last.
    changes: VecDeque<(String, u32, [usize; 4])>,
}

/// Tells a repeated change from a new one.
#[derive(Clone)]
pub struct ChangeKey {
    pub key: String,
    pub checksum: u32,
}

impl History {
    pub fn find(&self, wanted: &ChangeKey) -> Result<Option<Counts>> {
        match self.changes.iter().find(|change| change.0 == wanted.key) {
            Some(&(_, checksum, [added, replaced, relabelled, deleted])) if checksum == wanted.checksum => {
                Ok(Some(Counts { added, replaced, relabelled, deleted }))
            }
            Some(_) => {
                refuse!(InvalidOption, "the Idempotency-Key {} was used for another change", quoted(&wanted.key))
            }
            None => Ok(None),
        }
    }

    pub fn with(&self, key: ChangeKey, Counts { added, replaced, relabelled, deleted }: Counts, next_id: u64) -> Self {
        let earlier = self.changes.iter().skip((self.changes.len() + 1).saturating_sub(KEPT_CHANGES)).cloned();
        let latest = (key.key, key.checksum, [added, replaced, relabelled, deleted]);
        Self { next_id, changes: earlier.chain([latest]).collect() }
    }
}
