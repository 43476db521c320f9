//! The cache of the latest known version of each loaded dataset. Every request asks the store whether that version is
//! still current, so a stale entry costs time but never gives a stale answer.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::loaded::LoadedVersion;
use crate::store::{DatasetName, StoreState};

/// The latest known version of a dataset, and the state of the store that it corresponds to.
#[derive(Clone)]
pub struct Head {
    pub loaded: Arc<LoadedVersion>,
    pub state: StoreState,
}

#[derive(Default)]
pub struct Cache {
    entries: Mutex<HashMap<DatasetName, CacheEntry>>,
}

struct CacheEntry {
    head: Head,
    last_used: Instant,
}

/// What an eviction removes from a cache entry.
enum Eviction {
    Answers,
    Dataset,
}

impl Cache {
    pub fn get(&self, name: &DatasetName) -> Option<Head> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(name)?;
        entry.last_used = Instant::now();
        Some(entry.head.clone())
    }

    pub fn insert(&self, name: &DatasetName, head: Head) {
        // Binding the old version delays its drop, which may be slow, until the lock is released.
        let _old = self.entries.lock().insert(name.clone(), CacheEntry { head, last_used: Instant::now() });
    }

    pub fn remove(&self, name: &DatasetName) {
        let _old = self.entries.lock().remove(name);
    }

    pub fn names_where(&self, predicate: impl Fn(&Head) -> bool) -> Vec<DatasetName> {
        self.entries.lock().iter().filter(|(_, entry)| predicate(&entry.head)).map(|(name, _)| name.clone()).collect()
    }

    /// Evicts cached answers and then unused datasets, least recently used first, until `bytes` are freed. If evicting
    /// all of them would not be enough, it evicts nothing and returns false.
    pub fn evict(&self, bytes: usize) -> bool {
        let mut entries = self.entries.lock();
        let mut by_last_use: Vec<_> = entries.iter().collect();
        by_last_use.sort_unstable_by_key(|(_, entry)| entry.last_used);
        let mut victims = Vec::new();
        let mut freed = 0;
        for &(name, entry) in &by_last_use {
            if freed < bytes {
                freed += entry.head.loaded.answer_bytes();
                victims.push((name.clone(), Eviction::Answers));
            }
        }
        for &(name, entry) in &by_last_use {
            let is_unused = Arc::strong_count(&entry.head.loaded) == 1;
            if freed < bytes && is_unused {
                freed += entry.head.loaded.bytes(None);
                victims.push((name.clone(), Eviction::Dataset));
            }
        }
        if freed < bytes {
            return false;
        }
        for (name, eviction) in victims {
            match eviction {
                Eviction::Answers => entries[&name].head.loaded.clear_answers(),
                Eviction::Dataset => drop(entries.remove(&name)),
            }
        }
        true
    }
}
