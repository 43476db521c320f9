//! The state that changes leave behind apart from rows: idempotency keys, the next generated id, and feedback.
//!
//! The field names are part of the stored format.

use std::array::from_fn;
use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::dataset::{Counts, Feedback, Revision};
use crate::prelude::*;

/// The maximum number of changes whose idempotency keys are kept. A repeat of an older change is applied again.
pub const MAX_REMEMBERED_CHANGES: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    pub next_id: u64,
    /// The total number of changes so far. Absent before format 3.
    #[serde(default)]
    pub count: u64,
    /// The most recent changes, oldest first.
    changes: VecDeque<ChangeRecord>,
    /// The feedback is stored in a separate array.
    #[serde(skip)]
    pub feedback: Feedback,
}

/// The stored form of one change: its key, its checksum, and its [`Counts`] in order. Format 2 lacks the last count.
type ChangeRecord = (String, u32, Vec<usize>);

/// An idempotency key and a checksum of the request, which together identify a repeated change.
#[derive(Clone, Serialize, Deserialize)]
pub struct ChangeKey {
    pub key: String,
    pub checksum: u32,
}

impl HeapSize for History {
    fn heap_bytes(&self) -> usize {
        const COUNTS_BYTES: usize = 5 * size_of::<usize>();
        self.changes.iter().map(|(key, ..)| size_of::<ChangeRecord>() + key.len() + COUNTS_BYTES).sum()
    }
}

impl History {
    /// Returns the counts of the earlier change with this key, if there is one. Fails if the key was used for a
    /// different change.
    pub fn find(&self, change: &ChangeKey) -> Result<Option<Counts>> {
        let Some((_, checksum, counts)) = self.changes.iter().find(|(key, ..)| *key == change.key) else {
            return Ok(None);
        };
        if *checksum != change.checksum {
            refuse!(InvalidOption, "the Idempotency-Key {} was used for another change", quoted(&change.key));
        }
        let [added, replaced, relabelled, deleted, judged] = from_fn(|index| counts.get(index).copied().unwrap_or(0));
        Ok(Some(Counts { added, replaced, relabelled, deleted, judged }))
    }

    /// Records a change. `revision` is the dataset after it.
    pub fn push(&mut self, key: ChangeKey, counts: Counts, revision: &Revision) {
        let Counts { added, replaced, relabelled, deleted, judged } = counts;
        self.changes.drain(..(self.changes.len() + 1).saturating_sub(MAX_REMEMBERED_CHANGES));
        self.changes.push_back((key.key, key.checksum, vec![added, replaced, relabelled, deleted, judged]));
        self.next_id = revision.next_id;
        self.feedback = revision.feedback.clone();
        self.count += 1;
    }
}
