//! Parsed changes, and the transaction that applies a batch of them to a version in memory.

use std::sync::{Arc, OnceLock};

use super::conditions::Conditions;
use super::loaded::{Commit, LoadedVersion};
use crate::dataset::{Change, Counts, Revision};
use crate::prelude::*;
use crate::store::{ChangeKey, History, MAX_REMEMBERED_CHANGES};

/// A parsed change that is ready to be committed.
#[derive(Clone)]
pub struct Submission {
    pub change: Arc<Change>,
    pub key: ChangeKey,
    pub conditions: Conditions,
    /// The dataset at the time when the change was parsed.
    pub read_for: Revision,
    /// The dataset's change count at the time when the request first tried to write this change.
    pub count_at_first_write: Arc<OnceLock<u64>>,
}

/// The result of a submission. It is `Ok(None)` if the dataset's columns or their types have changed, so that the request must be
/// parsed again.
pub type ChangeResult = Result<Option<Applied>>;

pub struct Applied {
    pub counts: Counts,
    pub warnings: Vec<Warning>,
}

/// The result of a submission, and the version after its commit.
pub struct Committed {
    pub loaded: Arc<LoadedVersion>,
    pub result: ChangeResult,
}

/// A batch of submissions that has been applied in memory, but is not yet durable.
pub struct Transaction {
    /// One result for each submission, in order.
    pub results: Vec<ChangeResult>,
    pub revision: Revision,
    pub history: History,
    /// Contains only the submissions that changed something.
    pub commit: Commit,
}

impl Transaction {
    pub fn new(old: &LoadedVersion, batch: &[Submission], control: &Control) -> Result<Self> {
        let commit = Commit { changes: Vec::new(), info: old.info.clone() };
        let mut transaction =
            Self { results: Vec::new(), revision: old.revision.clone(), history: old.history.clone(), commit };
        for submission in batch {
            let result = transaction.apply(&old.info.version, submission, control);
            // Cancellation fails the whole transaction. As the result of a change, it would reach requests that were
            // not cancelled.
            control.check()?;
            transaction.results.push(result);
        }
        transaction.commit.info = old.info.successor(transaction.revision.len(), transaction.revision.class_count());
        Ok(transaction)
    }

    fn apply(&mut self, version: &str, submission: &Submission, control: &Control) -> ChangeResult {
        let Submission { change, key, conditions, read_for, count_at_first_write } = submission;
        if let Some(counts) = self.history.find(key)? {
            let message = "a change with this Idempotency-Key was made already, and was not made again";
            // No warning is due if it was an earlier attempt of this same request that stored the change.
            let mut warnings = Vec::new();
            if count_at_first_write.get().is_none() {
                warnings.push(Warning::new("repeated_change", message));
            }
            return Ok(Some(Applied { counts, warnings }));
        }
        if count_at_first_write.get().is_some_and(|&count| self.history.count >= count + MAX_REMEMBERED_CHANGES as u64)
        {
            refuse!(StoreUnreachable, "too many changes have followed this one to tell whether it was stored");
        }
        conditions.check(Some(version))?;
        if !self.revision.reads_like(read_for, change) {
            return Ok(None);
        }
        let mut warnings = Vec::new();
        let change = &self.revision.resolve(change, control)?;
        let (revision, counts) = self.revision.with(change, &mut warnings, control)?;
        if counts != Counts::default() {
            control.limits.check_shape(revision.len(), 1)?;
            control.limits.check_classes(revision.class_count())?;
            self.history.push(key.clone(), counts, &revision);
            self.commit.changes.push((key.clone(), change.clone()));
            self.revision = revision;
        }
        Ok(Some(Applied { counts, warnings }))
    }
}
