//! One version of a stored dataset in memory, and the answers already given about it.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use rpds::VectorSync;
use tokio::sync::OnceCell;

use super::forecast::Size;
use super::reply::Reply;
use crate::dataset::{Dataset, Directory, Revision};
use crate::prelude::*;
use crate::request::RawRequest;
use crate::response::{Description, Encoding};
use crate::store::{DatasetName, History, KeyedChange, VersionInfo};
use crate::util::lazy::Lazy;
use crate::util::memory::Account;

/// The number of answers that are kept for each dataset.
const KEPT_ANSWERS: usize = 32;
/// A larger answer is shared only among the requests that arrive while it is computed.
const KEPT_ANSWER_BYTES: usize = 1 << 20;
/// The answer to a larger request is never shared.
pub const KEPT_REQUEST_BYTES: usize = 1 << 12;
/// New points are scored by a model that lacks the changes to at most this share of the rows.
pub const MAX_LAG: f64 = 0.01;

pub struct Loaded {
    pub revision: Revision,
    pub facts: VersionInfo,
    pub history: History,
    /// The size of the file that the revision's base came from.
    pub stored_bytes: u64,
    base_version: String,
    /// The changes since the base.
    commits: VectorSync<Arc<Commit>>,
    /// The revision as a dataset, once a question has needed that. Versions that differ only in feedback share it.
    fitted: Arc<Lazy<Arc<Dataset>>>,
    pub directory: Lazy<Directory>,
    /// The accounts of the requests that loaded it or fitted its models, shared with its other versions. What they still
    /// hold is the dataset's memory.
    accounts: Arc<Mutex<Vec<Arc<Account>>>>,
    answers: Mutex<VecDeque<Arc<SharedAnswer>>>,
}

/// Changes that were made durable together, and the version that they led to.
pub struct Commit {
    pub changes: Vec<KeyedChange>,
    pub facts: VersionInfo,
}

/// Requests with equal keys get the same bytes. The key tells routes apart, since each accepts different fields.
pub type RequestKey = (RawRequest, Encoding);

struct SharedAnswer {
    request: RequestKey,
    reply: OnceCell<Reply>,
}

impl Loaded {
    pub fn new(
        dataset: Arc<Dataset>,
        facts: VersionInfo,
        history: History,
        stored_bytes: u64,
        control: &Control,
    ) -> Result<Self> {
        Ok(Self {
            revision: Revision::new(dataset.clone(), history.next_id, history.feedback.clone(), control)?,
            base_version: facts.version.clone(),
            facts,
            history,
            stored_bytes,
            commits: VectorSync::default(),
            fitted: Arc::new(Lazy::built(dataset)),
            directory: Lazy::default(),
            accounts: Arc::default(),
            answers: Mutex::default(),
        })
    }

    /// The version after a `commit`, which left this `revision` and `history`.
    pub fn followed_by(&self, commit: Arc<Commit>, revision: Revision, history: History) -> Self {
        let keeps_rows = commit.changes.iter().all(|(_, change)| change.verdicts.is_some());
        Self {
            revision,
            facts: commit.facts.clone(),
            history,
            stored_bytes: self.stored_bytes,
            base_version: self.base_version.clone(),
            commits: self.commits.push_back(commit),
            fitted: if keeps_rows { self.fitted.clone() } else { Arc::default() },
            directory: Lazy::default(),
            accounts: self.accounts.clone(),
            answers: Mutex::default(),
        }
    }

    /// The version after some `commits` that were made before, here or elsewhere.
    pub fn replay(
        mut self: Arc<Self>,
        commits: impl IntoIterator<Item = Result<Arc<Commit>>>,
        control: &Control,
    ) -> Result<Arc<Self>> {
        for commit in commits {
            let commit = commit?;
            let mut revision = self.revision.clone();
            let mut history = Arc::get_mut(&mut self)
                .map(|own| std::mem::take(&mut own.history))
                .unwrap_or_else(|| self.history.clone());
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

    /// How many of its commits it took to reach `version`. `None` if that is not one of its own.
    pub fn commits_until(&self, version: &str) -> Option<usize> {
        let versions = self.commits.iter().map(|commit| &commit.facts.version);
        [&self.base_version].into_iter().chain(versions).position(|own| own == version)
    }

    pub fn commits_after(&self, version: &str) -> Option<Vec<Arc<Commit>>> {
        Some(self.commits.iter().skip(self.commits_until(version)?).cloned().collect())
    }

    /// The dataset with all changes.
    pub fn fitted(&self, control: &Control) -> Result<&Arc<Dataset>> {
        self.fitted.get_or_build(control, || self.revision.fit(control).map(Arc::new))
    }

    pub fn if_fitted(&self) -> Option<&Arc<Dataset>> {
        self.fitted.get()
    }

    pub fn describe<'a>(&'a self, name: &'a DatasetName) -> Description<'a> {
        let VersionInfo { version, stored_at, graph, .. } = &self.facts;
        Description::new(name.as_str(), version, *stored_at, self.stored_bytes, &self.revision, graph)
    }

    pub fn size(&self) -> Size {
        Size::of_revision(&self.revision)
    }

    /// Counts the memory that a request leaves on its `account` as part of the dataset.
    pub fn adopt(&self, account: &Arc<Account>) {
        let mut accounts = self.accounts.lock();
        accounts.retain(|other| other.held() > 0 && !Arc::ptr_eq(other, account));
        accounts.push(account.clone());
    }

    /// For a version that was fitted from an `earlier` one, and may share memory with it.
    pub fn with_accounts_of(self, earlier: &Self) -> Self {
        Self { accounts: earlier.accounts.clone(), ..self }
    }

    /// The dataset's memory, not counting its kept answers or the `excluded` account.
    pub fn bytes(&self, excluded: Option<&Arc<Account>>) -> usize {
        let is_counted = |account: &&Arc<Account>| !excluded.is_some_and(|excluded| Arc::ptr_eq(excluded, account));
        self.accounts.lock().iter().filter(is_counted).map(|account| account.held()).sum()
    }

    pub fn forget_answers(&self) {
        self.answers.lock().retain(|answer| !answer.reply.initialized());
    }

    pub fn answer_bytes(&self) -> usize {
        self.answers.lock().iter().filter_map(|answer| Some(answer.reply.get()?.body.len())).sum()
    }

    /// Awaits `answer`, unless an equal request has been answered or is being answered. If that request's caller
    /// leaves, the next one in line takes over.
    pub async fn share(&self, request: RequestKey, answer: impl Future<Output = Result<Reply>>) -> Result<Reply> {
        let shared = {
            let mut answers = self.answers.lock();
            let known = answers.iter().position(|shared| shared.request == request).and_then(|at| answers.remove(at));
            let shared = known.unwrap_or_else(|| Arc::new(SharedAnswer { request, reply: OnceCell::new() }));
            answers.truncate(KEPT_ANSWERS - 1);
            answers.push_front(shared.clone());
            shared
        };
        let reply = shared.reply.get_or_try_init(|| answer).await.cloned();
        if !reply.as_ref().is_ok_and(|reply| reply.body.len() <= KEPT_ANSWER_BYTES) {
            self.answers.lock().retain(|other| !Arc::ptr_eq(other, &shared));
        }
        reply
    }
}
