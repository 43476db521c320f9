//! The indexes that find the stored points nearest to new ones. Each is built when a request first needs it.

use std::sync::Arc;

use super::cache::ModelKey;
use super::fitted::Dataset;
use crate::analysis::sampled_duplicate_distance;
use crate::index::Index;
use crate::model::PAPER_K;
use crate::prelude::*;

pub const MAX_NEAREST: usize = 100;
/// An approximate index is tuned for a number of neighbours, so there is one for a few and one for the maximum.
const TUNED_COUNTS: [usize; 2] = [PAPER_K, MAX_NEAREST];

fn tuned_count(count: usize) -> usize {
    TUNED_COUNTS.into_iter().find(|&tuned| count <= tuned).unwrap_or(MAX_NEAREST)
}

impl Dataset {
    /// An index of the distinct points, for finding `count` of them.
    pub(super) fn search_index(&self, count: usize, control: &Control) -> Result<Arc<Box<dyn Index>>> {
        let k = tuned_count(count);
        self.models.get_or_build(ModelKey::SearchIndex { k }, control, || {
            let points = self.cloud.points()?.distinct();
            // A radius of 0 for every point turns off the search for reverse neighbours.
            self.options.index(points, k, &Buffer::zeroed(points.len(), control)?, control)
        })
    }

    pub(super) fn has_search_index(&self, count: usize) -> bool {
        self.models.contains(ModelKey::SearchIndex { k: tuned_count(count) })
    }

    pub(super) fn duplicate_distance(&self, control: &Control) -> Result<f64> {
        let measure = || sampled_duplicate_distance(self.cloud.points()?.distinct(), control);
        Ok(*self.models.get_or_build(ModelKey::DuplicateDistance, control, measure)?)
    }

    pub(super) fn rows_by_node(&self, control: &Control) -> Result<Arc<Lists>> {
        self.models.get_or_build(ModelKey::RowsByNode, control, || self.cloud.points()?.nodes.rows_by_node(control))
    }

    /// Builds the indexes that an `old` version of the dataset has.
    pub(super) fn build_indexes_like(&self, old: &Self, control: &Control) -> Result<()> {
        for count in TUNED_COUNTS {
            if old.has_search_index(count) {
                self.search_index(count, control)?;
                self.duplicate_distance(control)?;
                self.rows_by_node(control)?;
            }
        }
        Ok(())
    }
}
