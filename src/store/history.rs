//! What a dataset remembers of its changes. The names here are part of the format.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::depth::Counts;

/// A change that is repeated later than so many others counts again.
const KEPT_CHANGES: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    pub next_id: u64,
    /// Each one's key, and its points added, replaced, relabelled and deleted. The latest is last.
    changes: VecDeque<(String, [usize; 4])>,
}

impl History {
    pub fn find(&self, key: &str) -> Option<Counts> {
        let [added, replaced, relabelled, deleted] = self.changes.iter().find(|change| change.0 == key)?.1;
        Some(Counts { added, replaced, relabelled, deleted })
    }

    pub fn with(&self, key: &str, Counts { added, replaced, relabelled, deleted }: Counts, next_id: u64) -> Self {
        let earlier = self.changes.iter().skip((self.changes.len() + 1).saturating_sub(KEPT_CHANGES)).cloned();
        Self { next_id, changes: earlier.chain([(key.into(), [added, replaced, relabelled, deleted])]).collect() }
    }
}
