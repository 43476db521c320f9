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

/// Per dataset. Larger answers are shared only while they are made, and those to larger requests not at all.
const KEPT_ANSWERS: usize = 32;
const KEPT_ANSWER_BYTES: usize = 1 << 20;
pub const KEPT_REQUEST_BYTES: usize = 1 << 12;

pub struct Loaded {
    pub dataset: Dataset,
    pub facts: Facts,
    pub history: History,
    pub stored_bytes: u64,
    /// Set once it is in the store, if that tells it.
    pub stamp: OnceLock<Stamp>,
    pub directory: Lazy<Directory>,
    /// Of the requests that loaded it or built its graphs. What they still hold is the dataset.
    accounts: Mutex<Vec<Arc<Account>>>,
    answers: Mutex<VecDeque<Arc<SharedAnswer>>>,
}

/// Two requests with equal keys get the same bytes. Each route accepts other fields, so its parameters tell it apart.
pub type RequestKey = (RawRequest, Encoding);

struct SharedAnswer {
    request: RequestKey,
    reply: OnceCell<Reply>,
}

impl Loaded {
    pub fn new(
        dataset: Dataset,
        facts: Facts,
        history: History,
        stored_bytes: u64,
        account: Arc<Account>,
    ) -> Arc<Self> {
        Arc::new(Self {
            dataset,
            facts,
            history,
            stored_bytes,
            stamp: OnceLock::new(),
            directory: Lazy::default(),
            accounts: Mutex::new(vec![account]),
            answers: Mutex::default(),
        })
    }

    pub fn describe<'a>(&'a self, name: &'a DatasetName) -> Description<'a> {
        let Facts { version, stored_at, graph, .. } = &self.facts;
        Description::new(name.as_str(), version, *stored_at, self.stored_bytes, &self.dataset, graph)
    }

    pub fn size(&self) -> Size {
        Size::new(self.dataset.cloud.len(), self.dataset.cloud.dimensions().unwrap_or(0), &self.dataset.options)
    }

    /// Counts whatever a request leaves behind as part of the dataset.
    pub fn adopt(&self, account: &Arc<Account>) {
        let mut accounts = self.accounts.lock();
        accounts.retain(|other| other.held() > 0 && !Arc::ptr_eq(other, account));
        accounts.push(account.clone());
    }

    /// Its memory without its answers, and without what is on `own` account.
    pub fn bytes(&self, own: Option<&Arc<Account>>) -> usize {
        let accounts = self.accounts.lock();
        accounts
            .iter()
            .filter(|account| !own.is_some_and(|own| Arc::ptr_eq(own, account)))
            .map(|account| account.held())
            .sum()
    }

    fn answer_bytes(&self) -> usize {
        self.answers.lock().iter().filter_map(|answer| Some(answer.reply.get()?.body.len())).sum()
    }

    /// Runs `answer` unless an equal request has, or is doing so. If that one's caller leaves, the
    /// next in line takes over.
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
    /// Where this version of the dataset is, or will be. Any other version is forgotten.
    pub fn slot(&self, name: &DatasetName, stamp: &Stamp) -> Slot {
        let mut entries = self.0.lock();
        let slot = entries
            .get(name)
            .filter(|entry| entry.stamp == *stamp)
            .map_or_else(Slot::default, |entry| entry.slot.clone());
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
        let mut loaded: Vec<_> =
            entries.iter().filter_map(|(name, entry)| Some((entry.used, name, entry.slot.get()?))).collect();
        loaded.sort_unstable_by_key(|entry| entry.0);
        let answers = loaded.iter().map(|entry| (entry.2.answer_bytes(), entry.1.clone(), false));
        let idle = loaded.iter().filter(|entry| Arc::strong_count(entry.2) == 1);
        let mut victims = Vec::new();
        let mut freed = 0;
        for (size, name, is_whole) in answers.chain(idle.map(|entry| (entry.2.bytes(None), entry.1.clone(), true))) {
            if freed < bytes {
                freed += size;
                victims.push((name, is_whole));
            }
        }
        for (name, is_whole) in victims.into_iter().filter(|_| freed >= bytes) {
            if is_whole {
                entries.remove(&name);
            } else if let Some(loaded) = entries[&name].slot.get() {
                loaded.answers.lock().retain(|answer| !answer.reply.initialized());
            }
        }
        freed >= bytes
    }
}
