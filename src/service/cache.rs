//! The cache of the latest known version of each loaded dataset. Every request asks the store whether that version is
//! still current, so a stale entry costs time but never gives a stale answer.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use metrics::counter;
use parking_lot::Mutex;

use super::fits::Fits;
use super::loaded::LoadedVersion;
use crate::store::{DatasetName, StoreState};

/// A smaller dataset's neighbour graph is searched in a moment, so that is left to the first request that needs it.
const MIN_ROWS_TO_STORE_GRAPH: usize = 5000;

/// The latest known version of a dataset, and the state of the store that it corresponds to.
#[derive(Clone)]
pub struct Head {
    pub loaded: Arc<LoadedVersion>,
    pub state: StoreState,
    pub fits: Arc<Fits>,
}

impl Head {
    /// The head of a dataset that has just been loaded or replaced.
    pub fn new(loaded: Arc<LoadedVersion>, state: StoreState) -> Self {
        let fits = Arc::new(Fits::default());
        fits.offer(&loaded);
        Self { loaded, state, fits }
    }

    /// Whether the dataset is large enough for its neighbour graph to be worth storing, and its file lacks that.
    pub fn needs_stored_graph(&self) -> bool {
        let base = &self.loaded.revision.base;
        self.state.file_lacks_graph
            && base.cloud.len() >= MIN_ROWS_TO_STORE_GRAPH
            && base.check_has_neighbor_graph().is_ok()
    }

    /// Whether the base has a neighbour graph, which its file may lack.
    pub fn has_graph(&self) -> bool {
        self.loaded.revision.base.knn_lists().is_some()
    }

    /// Whether the file lacks changes or a graph that this process has, or the log is sealed.
    pub fn has_stale_file(&self) -> bool {
        self.state.has_entries() || self.needs_stored_graph() && self.has_graph()
    }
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

    /// Maps every cached dataset to a value, without counting that as a use.
    pub fn map<T>(&self, value_of: impl Fn(&Head) -> T) -> Vec<T> {
        self.entries.lock().values().map(|entry| value_of(&entry.head)).collect()
    }

    pub fn names_where(&self, predicate: impl Fn(&Head) -> bool) -> Vec<DatasetName> {
        self.entries.lock().iter().filter(|(_, entry)| predicate(&entry.head)).map(|(name, _)| name.clone()).collect()
    }

    /// Evicts cached answers and then unused datasets, least recently used first, until `bytes` are freed. If evicting
    /// all of them would not be enough, it drops only the fits that datasets in use can do without. Returns whether it evicted
    /// anything.
    pub fn evict(&self, bytes: usize) -> bool {
        let mut entries = self.entries.lock();
        let mut by_last_use: Vec<_> = entries.iter().collect();
        by_last_use.sort_unstable_by_key(|(_, entry)| entry.last_used);
        let mut victims = Vec::new();
        let mut freed = 0;
        for &(name, entry) in &by_last_use {
            if freed < bytes {
                freed += entry.head.loaded.answers.bytes();
                victims.push((name.clone(), Eviction::Answers));
            }
        }
        for &(name, entry) in &by_last_use {
            let is_unused = Arc::strong_count(&entry.head.fits) == 1;
            if freed < bytes && is_unused {
                freed += entry.head.loaded.bytes(None);
                victims.push((name.clone(), Eviction::Dataset));
            }
        }
        if freed < bytes {
            return by_last_use.iter().any(|(_, entry)| entry.head.fits.clear());
        }
        for (name, eviction) in victims {
            match eviction {
                Eviction::Answers => entries[&name].head.loaded.answers.clear(),
                Eviction::Dataset => {
                    entries.remove(&name);
                    counter!("depthrank_cache_evictions_total").increment(1);
                }
            }
        }
        true
    }
}
