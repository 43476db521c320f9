//! Loaded datasets, and the answers already given about them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::depth::{Model, Scorer};
use crate::error::Result;
use crate::service::Reply;
use crate::service::memory::Reservation;
use crate::store::format::Facts;
use crate::store::{DatasetName, Stamp};

/// Per dataset. Larger answers, and those to larger requests, are shared only while they are made.
const KEPT_ANSWERS: usize = 32;
const KEPT_ANSWER_BYTES: usize = 1 << 20;
const KEPT_REQUEST_BYTES: usize = 1 << 12;

pub struct Dataset {
    pub model: Model,
    pub facts: Facts,
    pub stored_bytes: u64,
    pub scorer: OnceCell<Arc<(Scorer, Reservation)>>,
    pub memory: Reservation,
    answers: Mutex<VecDeque<Arc<Shared>>>,
}

struct Shared {
    request: Vec<u8>,
    reply: OnceCell<Reply>,
}

impl Dataset {
    pub fn new(model: Model, facts: Facts, stored_bytes: u64, memory: Reservation) -> Arc<Self> {
        Arc::new(Self { model, facts, stored_bytes, scorer: OnceCell::new(), memory, answers: Mutex::default() })
    }

    /// Runs `answer` unless an equal request has, or is doing so. If that one's caller leaves, the
    /// next in line takes over.
    pub async fn share(&self, request: Vec<u8>, answer: impl Future<Output = Result<Reply>>) -> Result<Reply> {
        let shared = {
            let mut answers = self.answers.lock();
            let known = answers.iter().position(|shared| shared.request == request).and_then(|at| answers.remove(at));
            let shared = known.unwrap_or_else(|| Arc::new(Shared { request, reply: OnceCell::new() }));
            answers.truncate(KEPT_ANSWERS - 1);
            answers.push_front(shared.clone());
            shared
        };
        let reply = shared.reply.get_or_try_init(|| answer).await.cloned();
        if shared.request.len() > KEPT_REQUEST_BYTES
            || !reply.as_ref().is_ok_and(|reply| reply.body.len() <= KEPT_ANSWER_BYTES)
        {
            self.answers.lock().retain(|other| !Arc::ptr_eq(other, &shared));
        }
        reply
    }
}

pub type Slot = Arc<OnceCell<Arc<Dataset>>>;

#[derive(Default)]
pub struct Cache(Mutex<HashMap<DatasetName, Entry>>);

struct Entry {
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
        entries.insert(name.clone(), Entry { stamp: stamp.clone(), slot: slot.clone(), used: Instant::now() });
        slot
    }

    pub fn forget(&self, name: &DatasetName) {
        self.0.lock().remove(name);
    }

    /// Drops the dataset that has been idle longest; false if all are in use.
    pub fn evict(&self) -> bool {
        let mut entries = self.0.lock();
        let is_idle = |entry: &Entry| entry.slot.get().is_some_and(|dataset| Arc::strong_count(dataset) == 1);
        let oldest = entries
            .iter()
            .filter(|(_, entry)| is_idle(entry))
            .min_by_key(|(_, entry)| entry.used)
            .map(|(name, _)| name.clone());
        let evicted = oldest.and_then(|name| entries.remove(&name));
        drop(entries);
        evicted.is_some()
    }
}
