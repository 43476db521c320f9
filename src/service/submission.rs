//! Changes that have been read, and what they would make of a version.

use std::sync::{Arc, OnceLock};

use tokio::sync::oneshot;

use super::conditions::Conditions;
use super::loaded::{Commit, Loaded};
use crate::dataset::{Change, Counts, Revision};
use crate::prelude::*;
use crate::store::{ChangeKey, History, MAX_REMEMBERED_CHANGES, VersionInfo};
use crate::table::ColumnRoles;

/// A change that has been read.
#[derive(Clone)]
pub struct Submission {
    pub change: Arc<Change>,
    pub key: ChangeKey,
    pub conditions: Conditions,
    /// The dataset's columns, by which it was read.
    pub columns: Arc<ColumnRoles>,
    pub first_written_at: Arc<OnceLock<u64>>,
}

/// What became of a submission. `None` if the dataset now has other columns, so that it must be read again.
pub type Fate = Result<Option<Applied>>;

pub struct Applied {
    pub counts: Counts,
    pub warnings: Vec<Warning>,
}

pub struct Waiting {
    pub submission: Submission,
    /// Dropped if the request that took the submission along has ended.
    pub sender: oneshot::Sender<(Arc<Loaded>, Fate)>,
}

/// Some submissions, applied in memory.
pub struct Attempt {
    pub fates: Vec<Fate>,
    pub revision: Revision,
    pub history: History,
    /// Has only those that changed anything.
    pub commit: Commit,
}

impl Attempt {
    pub fn new(old: &Loaded, batch: &[Submission], control: &Control) -> Result<Self> {
        let commit = Commit { changes: Vec::new(), facts: VersionInfo::of_new_version() };
        let mut attempt =
            Self { fates: Vec::new(), revision: old.revision.clone(), history: old.history.clone(), commit };
        for submission in batch {
            let fate = attempt.apply(&old.facts.version, submission, control);
            // Being cancelled is no fault of a change, and the others would share it.
            control.check()?;
            attempt.fates.push(fate);
        }
        attempt.commit.facts.classes = attempt.revision.class_count();
        attempt.commit.facts.graph = old.facts.estimate_graph(attempt.revision.len());
        Ok(attempt)
    }

    fn apply(&mut self, version: &str, submission: &Submission, control: &Control) -> Fate {
        let Submission { change, key, conditions, columns, first_written_at } = submission;
        if let Some(counts) = self.history.find(key)? {
            let message = "a change with this Idempotency-Key was made already, and was not made again";
            let warning = first_written_at.get().is_none().then(|| Warning::new("repeated_change", message));
            return Ok(Some(Applied { counts, warnings: Vec::from_iter(warning) }));
        }
        if first_written_at.get().is_some_and(|&count| self.history.count >= count + MAX_REMEMBERED_CHANGES as u64) {
            refuse!(StoreUnreachable, "too many changes have followed this one to tell whether it was stored");
        }
        conditions.check(Some(version))?;
        if self.revision.base.cloud.columns() != *columns {
            return Ok(None);
        }
        let mut warnings = Vec::new();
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
