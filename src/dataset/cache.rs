//! The models and indexes that have been built for a dataset, keyed by what a request needs.

use std::any::Any;
use std::mem::discriminant;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::model::ClusterOptions;
use crate::prelude::*;
use crate::util::lazy::Lazy;

/// Requests choose the number of clusters and the ignored features freely, so only the most recently used variants of each
/// are kept.
const MAX_VARIANTS: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum ModelKey {
    /// A `UniformModel` on the graph that the dataset's options define.
    Uniform,
    /// A `UniformModel` on the local graph: in the metric space, or after the scaling of density weighting.
    Local { scaled: bool },
    /// A `DensityModel` with a graph for each class, or with one graph that ignores the labels.
    Density { by_class: bool },
    /// A `Dataset` of the same rows whose labels are their clusters.
    Clusters(ClusterOptions),
    /// A `Dataset` of the same rows without some features. The key is a hash of their indices.
    WithoutFeatures(u64),
    /// The `KnnLists` of the neighbour graph over all points.
    KnnLists,
    /// The `BaseGraph` that follows from those.
    NeighborGraph,
    /// The `Dendrogram` of that graph.
    Dendrogram,
    /// The `Option<ClassNeighbors>` of all points as one class, taken from that graph's lists.
    PooledNeighbors,
    /// The `Propagation` of the labels over that graph.
    Propagation,
    /// A `Dataset` of the same rows in which each has its given or its suggested label.
    Propagated,
    /// An `Index` that is tuned to find the `k` nearest stored points of a new one.
    SearchIndex { k: usize },
    /// The `Lists` of the rows on each node.
    RowsByNode,
    /// The `f64` distance within which a new point is a near-copy of a stored one by default.
    DuplicateDistance,
    /// The `f64` maximum of a date column of the feature matrix.
    LatestTime { column: usize },
}

impl ModelKey {
    /// Whether the model is a part of the neighbour graph, and so is the same for any labels.
    fn is_of_graph(self) -> bool {
        matches!(self, Self::KnnLists | Self::NeighborGraph | Self::Dendrogram | Self::PooledNeighbors)
    }
}

type Slots = Mutex<Vec<(ModelKey, Slot)>>;
type Slot = Arc<Lazy<Arc<dyn Any + Send + Sync>>>;

/// Builds each model once, however many requests ask for it at the same time. A key always has the same type of model.
#[derive(Default)]
pub struct ModelCache {
    /// The most recently used slot comes last.
    slots: Slots,
    /// The parts of the neighbour graph, which all datasets with the same points share.
    graph_slots: Arc<Slots>,
}

impl ModelCache {
    /// An empty cache for a dataset with the same points. Whichever of the two builds the neighbour graph, both have it.
    pub fn sharing_graph(&self) -> Self {
        Self { slots: Slots::default(), graph_slots: self.graph_slots.clone() }
    }

    fn slots_for(&self, key: ModelKey) -> &Slots {
        if key.is_of_graph() { &self.graph_slots } else { &self.slots }
    }

    pub fn contains(&self, key: ModelKey) -> bool {
        self.slots_for(key).lock().iter().any(|(other, slot)| *other == key && slot.get().is_some())
    }

    /// The model, if it has been built.
    pub fn get<T: Any + Send + Sync>(&self, key: ModelKey) -> Option<Arc<T>> {
        let slots = self.slots_for(key).lock();
        let (_, slot) = slots.iter().find(|(other, _)| *other == key)?;
        slot.get()?.clone().downcast().ok()
    }

    /// Adds a model that the cache does not have yet.
    pub fn insert<T: Any + Send + Sync>(&mut self, key: ModelKey, model: T) {
        self.slots_for(key).lock().push((key, Arc::new(Lazy::built(Arc::new(model)))));
    }

    pub fn get_or_build<T: Any + Send + Sync>(
        &self,
        key: ModelKey,
        control: &Control,
        build: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        let slot = self.slot(key);
        let model = slot.get_or_build(control, || Ok(Arc::new(build()?)))?;
        model.clone().downcast().map_err(|_| Code::Internal.because("a cached model has an unexpected type"))
    }

    fn slot(&self, key: ModelKey) -> Slot {
        let mut slots = self.slots_for(key).lock();
        let slot = match slots.iter().position(|(other, _)| *other == key) {
            Some(index) => slots.remove(index).1,
            None => Slot::default(),
        };
        slots.push((key, slot.clone()));

        let is_variant = |(other, _): &(ModelKey, Slot)| discriminant(other) == discriminant(&key);
        if matches!(key, ModelKey::Clusters(_) | ModelKey::WithoutFeatures(_))
            && slots.iter().filter(|entry| is_variant(entry)).count() > MAX_VARIANTS
            && let Some(oldest) = slots.iter().position(is_variant)
        {
            slots.remove(oldest);
        }
        slot
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ClusterCount;

    #[test]
    fn a_model_is_built_once_and_a_failed_build_is_not_kept() {
        let control = &Control::default();
        let cache = ModelCache::default();
        let failure = cache.get_or_build::<u32>(ModelKey::Uniform, control, || Err(Code::Busy.because("no memory")));
        assert!(failure.is_err() && !cache.contains(ModelKey::Uniform));
        assert_eq!(*cache.get_or_build(ModelKey::Uniform, control, || Ok(1)).unwrap(), 1);
        assert_eq!(*cache.get_or_build(ModelKey::Uniform, control, || Ok(2)).unwrap(), 1);
    }

    #[test]
    fn only_the_least_recently_used_clustering_is_evicted() {
        let control = &Control::default();
        let mut cache = ModelCache::default();
        cache.insert(ModelKey::Uniform, 0);
        let clusters = |count| ModelKey::Clusters(ClusterCount::About(count).into());
        for count in [2, 3, 2, 4] {
            cache.get_or_build(clusters(count), control, || Ok(count)).unwrap();
        }
        assert_eq!([2, 3, 4].map(|count| cache.contains(clusters(count))), [true, false, true]);
        assert!(cache.contains(ModelKey::Uniform));
    }
}
