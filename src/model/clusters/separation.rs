//! Tells real clusters from the pieces of one blob.
//!
//! However a Gaussian is cut in two, the parts are no better separated along the line through their means than a tail
//! is from the rest. So a branch is one blob if none of its parts stands out from the others by much more than that.

use std::f64::consts::TAU;
use std::ops::Range;

use super::hierarchy::Hierarchy;
use super::linked::Linked;
use super::partition::Partition;
use crate::linalg::Matrix;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, normal_quantile};
use crate::util::simd;

/// The most separation, over a Gaussian's, within a branch that holds together and stands apart.
const COHESIVE_LIMIT: f64 = 1.45;
/// The same in up to [`FEW_DIMENSIONS`], where a blob's shape shows. An even square has 1.5, and a line 1.7.
const SHAPED_LIMIT: f64 = 2.0;
const FEW_DIMENSIONS: f64 = 3.5;
/// The same for any other branch, which is likelier to be part of a continuum of clusters.
const LOOSE_LIMIT: f64 = 1.05;
/// The points that stand for each side of a cut.
const SAMPLE: usize = 400;

/// The largest branches that are one blob each. `dimension` is the points' intrinsic one.
pub fn blobs(
    dimension: f64,
    linked: &Linked,
    communities: &Partition,
    is_stray: &[bool],
    hierarchy: &Hierarchy,
    control: &Control,
) -> Result<Vec<usize>> {
    let mut rows = Lists::with_capacity(communities.count(), linked.points.len(), control)?;
    for &community in hierarchy.leaves(hierarchy.root()) {
        let members = communities.members.get(community as usize).iter().map(|&point| point as usize);
        rows.push(members.filter(|&point| !is_stray[point]).map(|point| linked.points.rows[point]))?;
    }
    let cohesive_limit = if dimension <= FEW_DIMENSIONS { SHAPED_LIMIT } else { COHESIVE_LIMIT };
    let tree = PointsByBranch { linked, hierarchy, rows, cohesive_limit };
    let mut blobs = Vec::new();
    let mut undecided = vec![hierarchy.root()];
    while let Some(branch) = undecided.pop() {
        match hierarchy.branches[branch].children {
            Some(children) if !tree.is_blob(branch, control)? => undecided.extend(children),
            _ => blobs.push(branch),
        }
    }
    Ok(blobs)
}

struct PointsByBranch<'a> {
    linked: &'a Linked<'a>,
    hierarchy: &'a Hierarchy,
    /// A list for each leaf, so that the rows of any branch lie together.
    rows: Lists,
    cohesive_limit: f64,
}

impl PointsByBranch<'_> {
    fn span(&self, branch: usize) -> Range<usize> {
        let leaves = &self.hierarchy.branches[branch].span;
        self.rows.starts[leaves.start]..self.rows.starts[leaves.end]
    }

    fn is_blob(&self, branch: usize, control: &Control) -> Result<bool> {
        let branches = &self.hierarchy.branches;
        let own = &branches[branch];
        let mut parts: Vec<usize> = own.children.into_iter().flatten().collect();
        // In one blob, the cut through the middle is hardly thinner than the cuts through its halves.
        let thinnest_within = parts.iter().map(|&child| branches[child].inner_weight).fold(f64::MAX, f64::min);
        let is_cohesive = own.inner_weight > own.outer_weight && own.inner_weight > thinnest_within / 4.0;
        let sampling_error = 2.0 / (self.span(branch).len().min(2 * SAMPLE) as f64).sqrt();
        let limit = if is_cohesive { self.cohesive_limit } else { LOOSE_LIMIT } * (1.0 + sampling_error);
        while let Some(part) = parts.pop() {
            control.check()?;
            if self.separation(self.span(part), self.span(branch)) > limit {
                return Ok(false);
            }
            parts.extend(branches[part].children.into_iter().flatten());
        }
        Ok(true)
    }

    /// The variance between a `part` and the rest of a `whole` over that within them, as a multiple of a Gaussian's.
    fn separation(&self, part: Range<usize>, whole: Range<usize>) -> f64 {
        let rows = &self.rows.items;
        let in_rest = |at: usize| whole.start + at + if whole.start + at < part.start { 0 } else { part.len() };
        let samples: [Vec<u32>; 2] = [
            evenly_spaced(part.len(), SAMPLE).map(|at| rows[part.start + at]).collect(),
            evenly_spaced(whole.len() - part.len(), SAMPLE).map(|at| rows[in_rest(at)]).collect(),
        ];
        let points = self.linked.points;
        let means = samples.each_ref().map(|rows| Matrix::of_point(points.with_rows(rows).mean()));
        // Along the line, a point's place is its squared distance from the other mean less that from its own.
        let [(part_mean, part_variance), (rest_mean, rest_variance)] = [0, 1].map(|side| {
            let count = samples[side].len() as f64;
            // Its own mean is taken without it. In many dimensions, any two sets of points would otherwise lie apart.
            let without_itself = (count / (count - 1.0).max(1.0)).powi(2);
            let place = |&row: &u32| {
                let to = |mean: &Matrix| distance2(simd::best(), points.matrix, row, mean, 0);
                to(&means[1 - side]) - without_itself * to(&means[side])
            };
            let places: Vec<f64> = samples[side].iter().map(place).collect();
            let mean = places.iter().sum::<f64>() / count;
            (mean, places.iter().map(|place| (place - mean).powi(2)).sum::<f64>() / count)
        });
        let share = part.len() as f64 / whole.len() as f64;
        let between = share * (1.0 - share) * (part_mean + rest_mean).max(0.0).powi(2);
        let within = share * part_variance + (1.0 - share) * rest_variance;
        let gaussian_between = (-normal_quantile(share).powi(2)).exp() / TAU / (share * (1.0 - share));
        between / within / (gaussian_between / (1.0 - gaussian_between))
    }
}
