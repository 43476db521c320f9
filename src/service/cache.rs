//! Loaded datasets, and the answers already given about them.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::forecast::Size;
use super::reply::Reply;
use crate::dataset::{Dataset, Directory};
use crate::lazy::Lazy;
use crate::memory::Account;
use crate::prelude::*;
use crate::request::RawRequest;
use crate::response::{Description, Encoding};
use crate::store::{DatasetName, Facts, History, Stamp};

/// The number of answers that are kept for each dataset.
const KEPT_ANSWERS: usize = 32;
/// A larger answer is shared only among the requests that arrive while it is computed.
const KEPT_ANSWER_BYTES: usize = 1 << 20;
/// The answer to a larger request is never shared.
pub const KEPT_REQUEST_BYTES: usize = 1 << 12;

pub struct Loaded {
    pub dataset: Dataset,
    pub facts: Facts,
    pub history: History,
    pub stored_bytes: u64,
    /// Set once this version is stored, if the store reports an ETag.
    pub stamp: OnceLock<Stamp>,
    pub directory: Lazy<Directory>,
    /// The accounts of the requests that loaded it or fitted its models. What they still hold is the dataset's memory.
    accounts: Mutex<Vec<Arc<Account>>>,
    answers: Mutex<VecDeque<Arc<SharedAnswer>>>,
}

/// Requests with equal keys get the same bytes. The key tells routes apart, since each accepts different fields.
pub type RequestKey = (RawRequest, Encoding);

struct SharedAnswer {
    request: RequestKey,
    reply: OnceCell<Reply>,
}

impl Loaded {
    pub fn new(dataset: Dataset, facts: Facts, history: History, stored_bytes: u64, account: Arc<Account>) -> Self {
        Self {
            dataset,
            facts,
            history,
            stored_bytes,
            stamp: OnceLock::new(),
            directory: Lazy::default(),
            accounts: Mutex::new(vec![account]),
            answers: Mutex::default(),
        }
    }

    pub fn describe<'a>(&'a self, name: &'a DatasetName) -> Description<'a> {
        let Facts { version, stored_at, graph, .. } = &self.facts;
        Description::new(name.as_str(), version, *stored_at, self.stored_bytes, &self.dataset, graph)
    }

    pub fn size(&self) -> Size {
        Size::new(self.dataset.cloud.len(), self.dataset.cloud.dimensions().unwrap_or(0), &self.dataset.options)
    }

    /// Counts the memory that a request leaves on its `account` as part of the dataset.
    pub fn adopt(&self, account: &Arc<Account>) {
        let mut accounts = self.accounts.lock();
        accounts.retain(|other| other.held() > 0 && !Arc::ptr_eq(other, account));
        accounts.push(account.clone());
    }

    /// The dataset's memory, not counting its kept answers or the `excluded` account.
    pub fn bytes(&self, excluded: Option<&Arc<Account>>) -> usize {
        let is_counted = |account: &&Arc<Account>| !excluded.is_some_and(|excluded| Arc::ptr_eq(excluded, account));
        self.accounts.lock().iter().filter(is_counted).map(|account| account.held()).sum()
    }

    fn answer_bytes(&self) -> usize {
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

pub type Slot = Arc<OnceCell<Arc<Loaded>>>;

#[derive(Default)]
pub struct Cache(Mutex<HashMap<DatasetName, CacheEntry>>);

struct CacheEntry {
    stamp: Stamp,
    slot: Slot,
    used: Instant,
}

impl Cache {
    /// The slot that holds this version of the dataset, or will. Any other version is forgotten.
    pub fn slot(&self, name: &DatasetName, stamp: &Stamp) -> Slot {
        let mut entries = self.0.lock();
        let current = entries.get(name).filter(|entry| entry.stamp == *stamp);
        let slot = current.map_or_else(Slot::default, |entry| entry.slot.clone());
        entries.insert(name.clone(), CacheEntry { stamp: stamp.clone(), slot: slot.clone(), used: Instant::now() });
        slot
    }

    /// Makes `loaded` the version that is kept, unless another request has loaded it meanwhile.
    pub fn keep(&self, name: &DatasetName, stamp: Stamp, loaded: Arc<Loaded>) {
        self.slot(name, loaded.stamp.get_or_init(|| stamp)).set(loaded.clone()).ok();
    }

    pub fn forget(&self, name: &DatasetName) {
        self.0.lock().remove(name);
    }

    /// Drops kept answers, and then the datasets that have been idle longest, until `bytes` are free.
    /// If all of those would not be enough, it drops nothing.
    pub fn free(&self, bytes: usize) -> bool {
        let mut entries = self.0.lock();
        let filled = entries.iter().filter_map(|(name, entry)| Some((entry.used, name, entry.slot.get()?)));
        let mut filled: Vec<_> = filled.collect();
        filled.sort_unstable_by_key(|&(used, ..)| used);
        let answers = filled.iter().map(|&(_, name, loaded)| (loaded.answer_bytes(), name, false));
        let idle = filled.iter().filter(|(.., loaded)| Arc::strong_count(loaded) == 1);
        let datasets = idle.map(|&(_, name, loaded)| (loaded.bytes(None), name, true));
        let mut victims = Vec::new();
        let mut freed = 0;
        for (size, name, is_dataset) in answers.chain(datasets) {
            if freed < bytes {
                freed += size;
                victims.push((name.clone(), is_dataset));
            }
        }
        for (name, is_dataset) in victims.into_iter().filter(|_| freed >= bytes) {
            if is_dataset {
                entries.remove(&name);
            } else if let Some(loaded) = entries[&name].slot.get() {
                loaded.answers.lock().retain(|answer| !answer.reply.initialized());
            }
        }
        freed >= bytes
    }
}
