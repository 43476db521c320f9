//! The keys of a dataset's last changes, by which a repeated one is known. The names here are part of the format.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::dataset::Counts;
use crate::prelude::*;

/// The number of changes that are remembered. A repeat of an older one is applied again.
pub const KEPT_CHANGES: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    pub next_id: u64,
    /// How many changes there have been. Absent before format 3.
    #[serde(default)]
    pub count: u64,
    /// For each change, oldest first: its key, its checksum, and the points added, replaced, relabelled and deleted.
    changes: VecDeque<(String, u32, [usize; 4])>,
}

/// Tells a repeated change from a new one.
#[derive(Clone, Serialize, Deserialize)]
pub struct ChangeKey {
    pub key: String,
    pub checksum: u32,
}

impl History {
    pub fn find(&self, wanted: &ChangeKey) -> Result<Option<Counts>> {
        let Some((_, checksum, counts)) = self.changes.iter().find(|(key, ..)| *key == wanted.key) else {
            return Ok(None);
        };
        if *checksum != wanted.checksum {
            refuse!(InvalidOption, "the Idempotency-Key {} was used for another change", quoted(&wanted.key));
        }
        let [added, replaced, relabelled, deleted] = *counts;
        Ok(Some(Counts { added, replaced, relabelled, deleted }))
    }

    pub fn push(&mut self, key: ChangeKey, Counts { added, replaced, relabelled, deleted }: Counts, next_id: u64) {
        self.changes.drain(..(self.changes.len() + 1).saturating_sub(KEPT_CHANGES));
        self.changes.push_back((key.key, key.checksum, [added, replaced, relabelled, deleted]));
        self.next_id = next_id;
        self.count += 1;
    }
}
