//! One version of a stored dataset in memory.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use rpds::VectorSync;

use super::answers::AnswerCache;
use super::forecast::DatasetSize;
use crate::dataset::Revision;
use crate::prelude::*;
use crate::response::Description;
use crate::store::{self, DatasetName, History, KeyedChange, VersionInfo};
use crate::util::memory::Account;

/// The memory of a loaded dataset's small parts, which take no leases of their own, and of each column's.
const BYTES_PER_DATASET: usize = 8000;
const BYTES_PER_COLUMN: usize = 200;
/// A refit holds the old dataset and the new one. Either may grow by a tenth before the log must be folded.
const REFIT_MEMORY_FACTOR: f64 = 2.2;

/// An immutable snapshot of a stored dataset: a fitted base, and the commits made since.
pub struct LoadedVersion {
    pub revision: Revision,
    pub info: VersionInfo,
    pub history: History,
    /// The size of the file that the revision's base came from.
    pub stored_bytes: u64,
    base_version: String,
    /// The commits since the base, oldest first.
    commits: VectorSync<Arc<Commit>>,
    /// The accounts of the requests that loaded the dataset or fitted its models, shared among its versions. The memory
    /// that they still hold is the dataset's memory.
    accounts: Arc<Mutex<Vec<Arc<Account>>>>,
    base_memory: Arc<BaseMemory>,
    pub answers: AnswerCache,
}

/// The memory of a base, which its versions share.
struct BaseMemory {
    /// The smallest use that has been seen, which is the one with the fewest later fits and optional models.
    min_bytes: AtomicUsize,
    _small_parts: Lease,
}

/// A fitted and serialized version that has not been written to the store yet.
pub struct StagedVersion {
    pub loaded: Arc<LoadedVersion>,
    pub content: Bytes,
}

impl StagedVersion {
    /// Fits the default model of a `revision` without edits, and serializes it. What `info` says of the dataset is filled in
    /// here. `earlier` is the version that it was fitted from, with which it may share memory.
    pub fn new(
        revision: Revision,
        info: VersionInfo,
        history: History,
        earlier: Option<&LoadedVersion>,
        control: &Control,
    ) -> Result<Self> {
        let dataset = &revision.base;
        let info = VersionInfo {
            graph: dataset.summary(control)?,
            classes: dataset.cloud.labels.class_count(),
            has_neighbor_graph: Some(dataset.knn_lists().is_some()),
            is_old_format: false,
            ..info
        };
        control.begin(Step::Write, 1)?;
        let content = store::encode(&revision, &info, &history, control)?;
        let mut loaded = LoadedVersion::new(revision, info, history, content.len() as u64, control)?;
        if let Some(earlier) = earlier {
            loaded.accounts = earlier.accounts.clone();
            // Until the earlier base is dropped, a measurement would count both.
            let growth = (loaded.stored_bytes as f64 / earlier.stored_bytes as f64).max(1.0);
            let expected_bytes = growth * earlier.base_memory.min_bytes.load(Relaxed) as f64;
            loaded.base_memory.min_bytes.store(expected_bytes as usize, Relaxed);
        }
        Ok(Self { loaded: Arc::new(loaded), content })
    }

    /// Stages a `version` with all of its changes in the base. `info` says which version that is.
    pub fn compacted(version: &LoadedVersion, info: VersionInfo, control: &Control) -> Result<Self> {
        Self::new(version.revision.compacted(control)?, info, version.history.clone(), Some(version), control)
    }
}

/// Changes that were made durable together, and the resulting version.
pub struct Commit {
    pub changes: Vec<KeyedChange>,
    pub info: VersionInfo,
}

impl LoadedVersion {
    /// `revision` must have no edits.
    pub fn new(
        revision: Revision,
        info: VersionInfo,
        history: History,
        stored_bytes: u64,
        control: &Control,
    ) -> Result<Self> {
        let column_count = revision.base.cloud.columns().len();
        let _small_parts = control.lease(BYTES_PER_DATASET + BYTES_PER_COLUMN * column_count + history.heap_bytes())?;
        Ok(Self {
            revision,
            base_version: info.version.clone(),
            info,
            history,
            stored_bytes,
            commits: VectorSync::default(),
            accounts: Arc::default(),
            base_memory: Arc::new(BaseMemory { min_bytes: usize::MAX.into(), _small_parts }),
            answers: AnswerCache::default(),
        })
    }

    /// Returns the next version. `revision` and `history` are the result of applying `commit` to this one.
    pub fn followed_by(&self, commit: Arc<Commit>, revision: Revision, history: History) -> Self {
        Self {
            revision,
            info: commit.info.clone(),
            history,
            stored_bytes: self.stored_bytes,
            base_version: self.base_version.clone(),
            commits: self.commits.push_back(commit),
            accounts: self.accounts.clone(),
            base_memory: self.base_memory.clone(),
            answers: AnswerCache::default(),
        }
    }

    /// Applies `commits` that are already durable, whichever process made them, and returns the resulting version.
    pub fn replay(
        mut self: Arc<Self>,
        commits: impl IntoIterator<Item = Result<Arc<Commit>>>,
        control: &Control,
    ) -> Result<Arc<Self>> {
        for commit in commits {
            let commit = commit?;
            let mut revision = self.revision.clone();
            let mut history = match Arc::get_mut(&mut self) {
                Some(unshared) => std::mem::take(&mut unshared.history),
                None => self.history.clone(),
            };
            for (key, change) in &commit.changes {
                let counts;
                (revision, counts) = revision.with(change, &mut Vec::new(), control)?;
                history.push(key.clone(), counts, &revision);
            }
            self = Arc::new(self.followed_by(commit, revision, history));
        }
        Ok(self)
    }

    pub fn has_unfolded_changes(&self) -> bool {
        !self.commits.is_empty()
    }

    /// Returns the commits that follow `version`, or `None` if `version` is not in this chain.
    pub fn commits_after(&self, version: &str) -> Option<Vec<Arc<Commit>>> {
        let later = self.commits.iter().rev().take_while(|commit| commit.info.version != version);
        let mut commits: Vec<_> = later.cloned().collect();
        commits.reverse();
        (commits.len() < self.commits.len() || self.base_version == version).then_some(commits)
    }

    pub fn describe<'a>(&'a self, name: &'a DatasetName) -> Description<'a> {
        let VersionInfo { version, stored_at_ms, graph, .. } = &self.info;
        Description::new(name.as_str(), version, stored_at_ms / 1000, self.stored_bytes, &self.revision, graph)
    }

    pub fn size(&self) -> DatasetSize {
        DatasetSize::of_revision(&self.revision)
    }

    /// Counts the memory that remains on a request's `account` as part of the dataset.
    pub fn attach_account(&self, account: &Arc<Account>) {
        let mut accounts = self.accounts.lock();
        accounts.retain(|other| other.held() > 0 && !Arc::ptr_eq(other, account));
        accounts.push(account.clone());
    }

    /// Returns the dataset's memory use, without its cached answers and the `excluded` account.
    pub fn bytes(&self, excluded: Option<&Arc<Account>>) -> usize {
        let is_counted = |account: &&Arc<Account>| !excluded.is_some_and(|excluded| Arc::ptr_eq(excluded, account));
        self.accounts.lock().iter().filter(is_counted).map(|account| account.held()).sum()
    }

    /// An upper estimate of the memory that refitting this version and writing its file take, with the version itself.
    pub fn refit_bytes(&self) -> usize {
        let bytes = self.bytes(None);
        let base_bytes = self.base_memory.min_bytes.fetch_min(bytes, Relaxed).min(bytes);
        (REFIT_MEMORY_FACTOR * base_bytes as f64) as usize
            + self.size().refit_scratch_bytes().max(self.stored_bytes as usize)
    }
}
