//! Searches the neighbour graphs of stored datasets in the background, and keeps them up to date. A request that needs
//! a graph sooner does the same work itself, or waits for the work that is under way.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::sleep;

use super::cache::Head;
use super::forecast::Forecast;
use super::job::AdmittedRequest;
use super::loaded::LoadedVersion;
use super::pool::Tier;
use super::resources::Service;
use crate::prelude::*;
use crate::store::DatasetName;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A background search starts only if its forecast is at most the memory budget divided by this.
const MEMORY_DIVISOR: usize = 3;

impl Service {
    /// Runs until the task is aborted.
    pub async fn index_periodically(self: Arc<Self>) {
        // The version on which each dataset's work last failed. It is not tried again until the dataset changes.
        let mut failures: HashMap<DatasetName, String> = HashMap::default();
        loop {
            sleep(POLL_INTERVAL).await;
            let names = self.cache.names_where(|head| self.has_graph_work(head));
            failures.retain(|name, _| names.contains(name));
            for name in names {
                let Some(head) = self.cache.get(&name) else { continue };
                let version = head.loaded.info.version.clone();
                if failures.get(&name) != Some(&version)
                    && let Err(error) = self.index(&name, head).await
                {
                    tracing::warn!(dataset = name.as_str(), %error, "its neighbour graph could not be prepared");
                    failures.insert(name, version);
                }
            }
        }
    }

    fn has_graph_work(&self, head: &Head) -> bool {
        let revision = &head.loaded.revision;
        if revision.base.has_neighbor_graph() {
            return head.needs_stored_graph() || revision.unplaced_points() > 0;
        }
        let bytes = head.loaded.size().graph().bytes();
        head.needs_stored_graph() && bytes <= self.budget.total / MEMORY_DIVISOR && self.admission.has_room(bytes)
    }

    async fn index(self: &Arc<Self>, name: &DatasetName, head: Head) -> Result<()> {
        let admitted = AdmittedRequest::new(self, 0)?;
        let mut job = admitted.job(Tier::Background)?;
        let needs_stored_graph = head.needs_stored_graph();
        let loaded = head.loaded;
        let place_points = |loaded: &LoadedVersion, control: &Control| loaded.revision.live_graph(control).map(drop);
        if !needs_stored_graph {
            return job.compute_on(&loaded, Forecast::default(), place_points).await;
        }
        // A fold during the search would replace the base that the graph is for.
        let Some(_claim) = self.claim(name) else { return Ok(()) };
        tokio::select! {
            outcome = job.compute_on(&loaded, loaded.size().graph(), place_points) => outcome?,
            () = self.until_search_must_yield(name, &loaded) => return Ok(()),
        }
        drop(loaded);
        job.fold(name).await
    }

    /// Returns once the dataset has been replaced or deleted, or a request is waiting for memory.
    async fn until_search_must_yield(&self, name: &DatasetName, loaded: &LoadedVersion) {
        let has_same_base =
            || self.cache.get(name).is_some_and(|head| Arc::ptr_eq(&head.loaded.revision.base, &loaded.revision.base));
        while has_same_base() && self.admission.has_room(0) {
            sleep(POLL_INTERVAL).await;
        }
    }
}
