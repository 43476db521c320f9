//! What a dataset keeps for finding the stored points nearest to new ones, once a request has needed it.

use crate::analysis::sampled_duplicate_distance;
use crate::index::Index;
use crate::model::{Context, PAPER_K};
use crate::prelude::*;
use crate::util::lazy::Lazy;

pub const MAX_NEAREST: usize = 100;
/// An approximate index is tuned for a number of neighbours, so there is one for few and one for the most.
const TUNED_COUNTS: [usize; 2] = [PAPER_K, MAX_NEAREST];

#[derive(Default)]
pub struct SearchIndex {
    indexes: [Lazy<Box<dyn Index>>; 2],
    rows_by_node: Lazy<Lists>,
    duplicate_distance: Lazy<f64>,
}

impl SearchIndex {
    /// An index of the distinct points, for finding `count` of them.
    pub fn for_count(&self, count: usize, Context { cloud, options, control }: Context) -> Result<&dyn Index> {
        let tuning = usize::from(count > TUNED_COUNTS[0]);
        let points = cloud.points()?.distinct();
        // All radii are 0, which turns off the search for reverse neighbours.
        let build = || options.index(points, TUNED_COUNTS[tuning], &Buffer::zeroed(points.len(), control)?, control);
        Ok(&**self.indexes[tuning].get_or_build(control, build)?)
    }

    pub fn duplicate_distance(&self, Context { cloud, control, .. }: Context) -> Result<f64> {
        let measure = || sampled_duplicate_distance(cloud.points()?.distinct(), control);
        self.duplicate_distance.get_or_build(control, measure).copied()
    }

    pub fn rows_by_node(&self, Context { cloud, control, .. }: Context) -> Result<&Lists> {
        self.rows_by_node.get_or_build(control, || cloud.points()?.nodes.rows_by_node(control))
    }

    pub fn is_ready(&self) -> bool {
        self.rows_by_node.get().is_some()
    }

    /// Builds what an `old` one has built.
    pub fn prepare_like(&self, old: &Self, context: Context) -> Result<()> {
        for (_, count) in old.indexes.iter().zip(TUNED_COUNTS).filter(|(index, _)| index.get().is_some()) {
            self.for_count(count, context)?;
            self.duplicate_distance(context)?;
            self.rows_by_node(context)?;
        }
        Ok(())
    }
}
