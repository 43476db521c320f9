//! What a dataset's changes have left besides its rows: their keys, by which a repeated one is known, the next id, and the
//! feedback. The names here are part of the format.

use std::array::from_fn;
use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::dataset::{Counts, Feedback, Revision};
use crate::prelude::*;

/// The number of changes that are remembered. A repeat of an older one is applied again.
pub const KEPT_CHANGES: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    pub next_id: u64,
    /// How many changes there have been. Absent before format 3.
    #[serde(default)]
    pub count: u64,
    /// For each change, oldest first: its key, its checksum, and its counts. Format 2 lacks the last of those.
    changes: VecDeque<(String, u32, Vec<usize>)>,
    /// Stored as an array of its own.
    #[serde(skip)]
    pub feedback: Feedback,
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
        let [added, replaced, relabelled, deleted, judged] = from_fn(|at| counts.get(at).copied().unwrap_or(0));
        Ok(Some(Counts { added, replaced, relabelled, deleted, judged }))
    }

    /// Notes a change, which left this `revision`.
    pub fn push(&mut self, key: ChangeKey, counts: Counts, revision: &Revision) {
        let Counts { added, replaced, relabelled, deleted, judged } = counts;
        self.changes.drain(..(self.changes.len() + 1).saturating_sub(KEPT_CHANGES));
        self.changes.push_back((key.key, key.checksum, vec![added, replaced, relabelled, deleted, judged]));
        self.next_id = revision.next_id;
        self.feedback = revision.feedback.clone();
        self.count += 1;
    }
}
