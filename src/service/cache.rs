//! The latest known version of each loaded dataset. Every request asks the store whether that is still current, so a stale
//! one here costs time and nothing else.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::loaded::Loaded;
use crate::store::{DatasetName, StoreState};

/// A version, and its place in the store.
#[derive(Clone)]
pub struct Head {
    pub loaded: Arc<Loaded>,
    pub state: StoreState,
}

#[derive(Default)]
pub struct Cache(Mutex<HashMap<DatasetName, (Head, Instant)>>);

impl Cache {
    pub fn get(&self, name: &DatasetName) -> Option<Head> {
        let mut entries = self.0.lock();
        let (head, used) = entries.get_mut(name)?;
        *used = Instant::now();
        Some(head.clone())
    }

    pub fn keep(&self, name: &DatasetName, head: Head) {
        // The old version is dropped only once the lock is free.
        let _old = self.0.lock().insert(name.clone(), (head, Instant::now()));
    }

    pub fn forget(&self, name: &DatasetName) {
        let _old = self.0.lock().remove(name);
    }

    pub fn names_where(&self, holds: impl Fn(&Head) -> bool) -> Vec<DatasetName> {
        self.0.lock().iter().filter(|(_, (head, _))| holds(head)).map(|(name, _)| name.clone()).collect()
    }

    /// Drops kept answers, and then the datasets that have been idle longest, until `bytes` are free.
    /// If all of those would not be enough, it drops nothing.
    pub fn free(&self, bytes: usize) -> bool {
        let mut entries = self.0.lock();
        let mut filled: Vec<_> = entries.iter().map(|(name, (head, used))| (*used, name, &head.loaded)).collect();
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
            } else {
                entries[&name].0.loaded.forget_answers();
            }
        }
        freed >= bytes
    }
}
