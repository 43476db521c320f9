//! One version of a stored dataset in memory, with a cache of the answers computed from it.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use rpds::VectorSync;
use tokio::sync::OnceCell;

use super::forecast::DatasetSize;
use super::reply::Reply;
use crate::dataset::{Dataset, Revision};
use crate::prelude::*;
use crate::request::RawRequest;
use crate::response::{Description, Encoding};
use crate::store::{DatasetName, History, KeyedChange, VersionInfo};
use crate::util::memory::Account;

/// The maximum number of cached answers for each dataset.
const MAX_CACHED_ANSWERS: usize = 32;
/// The maximum size of a cached answer. A larger one is shared only with requests that arrive while it is computed.
const MAX_CACHED_ANSWER_BYTES: usize = 1 << 20;
/// The maximum size of a request whose answer is cached or shared.
pub const MAX_CACHED_REQUEST_BYTES: usize = 1 << 12;
/// A smaller dataset's neighbour graph is searched in a moment, so that is left to the first request that needs it.
const MIN_ROWS_TO_STORE_GRAPH: usize = 5000;

/// An immutable snapshot of a stored dataset: a fitted base, and the commits made since.
pub struct LoadedVersion {
    pub revision: Revision,
    pub info: VersionInfo,
    pub history: History,
    /// The size of the file that the revision's base came from.
    pub stored_bytes: u64,
    /// Whether that file could hold a neighbour graph, and does not. A file of an earlier format is not rewritten until
    /// the dataset changes, since replicas of an earlier release may still read it.
    pub file_lacks_graph: bool,
    base_version: String,
    /// The commits since the base, oldest first.
    commits: VectorSync<Arc<Commit>>,
    /// The accounts of the requests that loaded the dataset or fitted its models, shared among its versions. The memory
    /// that they still hold is the dataset's memory.
    accounts: Arc<Mutex<Vec<Arc<Account>>>>,
    answers: Mutex<VecDeque<Arc<SharedAnswer>>>,
}

/// Changes that were made durable together, and the resulting version.
pub struct Commit {
    pub changes: Vec<KeyedChange>,
    pub info: VersionInfo,
}

/// The key of the answer cache. It also distinguishes routes, since each route accepts different fields.
pub type RequestKey = (RawRequest, Encoding);

struct SharedAnswer {
    request: RequestKey,
    reply: OnceCell<Reply>,
}

impl LoadedVersion {
    pub fn new(
        dataset: Arc<Dataset>,
        info: VersionInfo,
        history: History,
        stored_bytes: u64,
        control: &Control,
    ) -> Result<Self> {
        Ok(Self {
            revision: Revision::new(dataset, history.next_id, history.feedback.clone(), control)?,
            base_version: info.version.clone(),
            file_lacks_graph: info.has_neighbor_graph == Some(false),
            info,
            history,
            stored_bytes,
            commits: VectorSync::default(),
            accounts: Arc::default(),
            answers: Mutex::default(),
        })
    }

    /// Returns the next version. `revision` and `history` are the result of applying `commit` to this one.
    pub fn followed_by(&self, commit: Arc<Commit>, revision: Revision, history: History) -> Self {
        Self {
            revision,
            info: commit.info.clone(),
            history,
            stored_bytes: self.stored_bytes,
            file_lacks_graph: self.file_lacks_graph,
            base_version: self.base_version.clone(),
            commits: self.commits.push_back(commit),
            accounts: self.accounts.clone(),
            answers: Mutex::default(),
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

    /// Whether the dataset is large enough for its neighbour graph to be worth storing, and its file lacks that.
    pub fn needs_stored_graph(&self) -> bool {
        let base = &self.revision.base;
        self.file_lacks_graph && base.cloud.len() >= MIN_ROWS_TO_STORE_GRAPH && base.check_has_neighbor_graph().is_ok()
    }

    pub fn has_unstored_graph(&self) -> bool {
        self.needs_stored_graph() && self.revision.base.knn_lists().is_some()
    }

    /// Returns the number of commits from the base to `version`, or `None` if `version` is not in this chain.
    pub fn commits_until(&self, version: &str) -> Option<usize> {
        let versions = self.commits.iter().map(|commit| &commit.info.version);
        [&self.base_version].into_iter().chain(versions).position(|candidate| candidate == version)
    }

    /// Returns the commits that follow `version`, or `None` if `version` is not in this chain.
    pub fn commits_after(&self, version: &str) -> Option<Vec<Arc<Commit>>> {
        Some(self.commits.iter().skip(self.commits_until(version)?).cloned().collect())
    }

    pub fn describe<'a>(&'a self, name: &'a DatasetName) -> Description<'a> {
        let VersionInfo { version, stored_at, graph, .. } = &self.info;
        Description::new(name.as_str(), version, *stored_at, self.stored_bytes, &self.revision, graph)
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

    /// Shares the accounts of the `earlier` version that this one was fitted from, since the two may share memory.
    pub fn with_accounts_of(self, earlier: &Self) -> Self {
        Self { accounts: earlier.accounts.clone(), ..self }
    }

    /// Returns the dataset's memory use, without its cached answers and the `excluded` account.
    pub fn bytes(&self, excluded: Option<&Arc<Account>>) -> usize {
        let is_counted = |account: &&Arc<Account>| !excluded.is_some_and(|excluded| Arc::ptr_eq(excluded, account));
        self.accounts.lock().iter().filter(is_counted).map(|account| account.held()).sum()
    }

    pub fn clear_answers(&self) {
        self.answers.lock().retain(|answer| !answer.reply.initialized());
    }

    pub fn answer_bytes(&self) -> usize {
        self.answers.lock().iter().filter_map(|answer| Some(answer.reply.get()?.body.len())).sum()
    }

    /// Awaits `answer`, unless an equal request has a cached answer or is in progress. If the request in progress is
    /// cancelled, the next waiting one computes the answer.
    pub async fn share(&self, request: RequestKey, answer: impl Future<Output = Result<Reply>>) -> Result<Reply> {
        let shared = {
            let mut answers = self.answers.lock();
            let cached =
                answers.iter().position(|shared| shared.request == request).and_then(|index| answers.remove(index));
            let shared = cached.unwrap_or_else(|| Arc::new(SharedAnswer { request, reply: OnceCell::new() }));
            answers.truncate(MAX_CACHED_ANSWERS - 1);
            answers.push_front(shared.clone());
            shared
        };
        let reply = shared.reply.get_or_try_init(|| answer).await.cloned();
        if !reply.as_ref().is_ok_and(|reply| reply.body.len() <= MAX_CACHED_ANSWER_BYTES) {
            self.answers.lock().retain(|other| !Arc::ptr_eq(other, &shared));
        }
        reply
    }
}
