//! Distinguishes real clusters from the pieces of a single blob.
//!
//! To measure how well a part of a branch is separated from the rest, both are projected onto the line through their
//! means. With p the part's fraction of the points, and μ and σ² the mean and variance of each side:
//!
//! ```text
//! F          = p (1 − p) (μ_part − μ_rest)² / (p σ²_part + (1 − p) σ²_rest)
//! g          = φ(z)² / (p (1 − p)),  where z is the normal p-quantile and φ the normal density
//! separation = F / (g / (1 − g))
//! ```
//!
//! g / (1 − g) is the F of a Gaussian whose tail is cut off, and no other cut of a Gaussian has a larger F. So a branch
//! of the hierarchy is one blob if all its parts have
//!
//! ```text
//! separation ≤ threshold · (1 + SAMPLING_MARGIN / √min(branch size, 2 · SAMPLE_SIZE))
//! ```
//!
//! The thresholds are heuristic margins above the Gaussian's 1, and no fit of them is recorded. `bench/run clusters`
//! measures the resulting clusters.

use std::f64::consts::TAU;
use std::ops::Range;

use super::cluster_graph::ClusterGraph;
use super::hierarchy::Hierarchy;
use super::partition::Partition;
use crate::linalg::Matrix;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, normal_quantile};
use crate::util::simd;

/// The threshold for a *cohesive* branch, one that is more strongly linked within than to the outside.
const COHESIVE_THRESHOLD: f64 = 1.45;
/// The threshold for a cohesive branch in low dimensions, where a blob's shape matters. It lies above the separation of
/// a uniform square, 1.5, and of a uniform line, 1.7.
const LOW_DIMENSION_THRESHOLD: f64 = 2.0;
/// The largest intrinsic dimension that counts as low. It admits the estimates that round to 3.
const MAX_LOW_DIMENSION: f64 = 3.5;
/// The threshold for any other branch, which is more likely to be part of a continuum of clusters.
const LOOSE_THRESHOLD: f64 = 1.05;
/// A cohesive branch also needs `cut between its children > weakest cut within a child / MAX_CUT_RATIO`, since the cut
/// through the middle of one blob is not much weaker than the cuts through its halves. It is a round value with no
/// recorded tuning.
const MAX_CUT_RATIO: f64 = 4.0;
/// The allowance for sampling error, in units of 1/√n. It is a round value with no recorded tuning.
const SAMPLING_MARGIN: f64 = 2.0;
/// The maximum number of points sampled from each side of a cut. It is a round bound on time, with no recorded tuning.
const SAMPLE_SIZE: usize = 400;

/// The allowance for the root under [`Evidence::Strong`]. Of 720 Gaussian and uniform clouds of 20 to 120 points in 1 to
/// 50 dimensions, about 4% were split at [`SAMPLING_MARGIN`], and at most one at this value.
const STRONG_SAMPLING_MARGIN: f64 = 6.0;

/// How clear it must be that the whole cloud is more than one blob.
#[derive(Clone, Copy, PartialEq)]
pub enum Evidence {
    Ordinary,
    /// A split by chance would replace a better answer.
    Strong,
}

/// Returns the largest branches that are each a single blob.
pub fn blobs(
    knn: &ClusterGraph,
    communities: &Partition,
    is_stray: &[bool],
    hierarchy: &Hierarchy,
    evidence: Evidence,
    control: &Control,
) -> Result<Vec<usize>> {
    let mut rows = Lists::with_capacity(communities.count(), knn.points.len(), control)?;
    for &community in hierarchy.leaves(hierarchy.root()) {
        let members = communities.members.get(community as usize).iter().map(|&point| point as usize);
        rows.push(members.filter(|&point| !is_stray[point]).map(|point| knn.points.rows[point]))?;
    }
    let cohesive_threshold =
        if knn.dimension() <= MAX_LOW_DIMENSION { LOW_DIMENSION_THRESHOLD } else { COHESIVE_THRESHOLD };
    let tree = PointsByBranch { knn, hierarchy, rows, cohesive_threshold, evidence };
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
    knn: &'a ClusterGraph<'a>,
    hierarchy: &'a Hierarchy,
    /// The rows of each leaf without its strays, in leaf order, so that the rows of any branch are contiguous.
    rows: Lists,
    cohesive_threshold: f64,
    evidence: Evidence,
}

impl PointsByBranch<'_> {
    fn span(&self, branch: usize) -> Range<usize> {
        let leaves = &self.hierarchy.branches[branch].span;
        self.rows.starts[leaves.start]..self.rows.starts[leaves.end]
    }

    fn is_blob(&self, branch: usize, control: &Control) -> Result<bool> {
        let branches = &self.hierarchy.branches;
        let parent = &branches[branch];
        let mut parts: Vec<usize> = parent.children.into_iter().flatten().collect();
        let min_child_cut = parts.iter().map(|&child| branches[child].inner_weight).fold(f64::MAX, f64::min);
        let is_cohesive =
            parent.inner_weight > parent.outer_weight && parent.inner_weight > min_child_cut / MAX_CUT_RATIO;
        let is_strict = self.evidence == Evidence::Strong && branch == self.hierarchy.root();
        let margin = if is_strict { STRONG_SAMPLING_MARGIN } else { SAMPLING_MARGIN };
        let sampling_error = margin / (self.span(branch).len().min(2 * SAMPLE_SIZE) as f64).sqrt();
        let threshold = if is_cohesive { self.cohesive_threshold } else { LOOSE_THRESHOLD } * (1.0 + sampling_error);
        while let Some(part) = parts.pop() {
            control.check()?;
            if self.separation(self.span(part), self.span(branch)) > threshold {
                return Ok(false);
            }
            parts.extend(branches[part].children.into_iter().flatten());
        }
        Ok(true)
    }

    /// Returns the separation of `part` from the rest of `whole`, as defined in the module's documentation.
    fn separation(&self, part: Range<usize>, whole: Range<usize>) -> f64 {
        let rows = &self.rows.items;
        let in_rest =
            |index: usize| whole.start + index + if whole.start + index < part.start { 0 } else { part.len() };
        let samples: [Vec<u32>; 2] = [
            evenly_spaced(part.len(), SAMPLE_SIZE).map(|index| rows[part.start + index]).collect(),
            evenly_spaced(whole.len() - part.len(), SAMPLE_SIZE).map(|index| rows[in_rest(index)]).collect(),
        ];
        let points = self.knn.points;
        let means = samples.each_ref().map(|rows| points.with_rows(rows).mean());
        // The projection of x is |x − other side's mean|² − |x − its side's mean|². Its sign is opposite on the two
        // sides, so the difference of the means is their sum.
        let [(part_mean, part_variance), (rest_mean, rest_variance)] = [0, 1].map(|side| {
            let count = samples[side].len() as f64;
            // A point is left out of its side's mean. Otherwise any two sets would look separated in high dimensions.
            let leave_one_out = (count / (count - 1.0).max(1.0)).powi(2);
            let project = |&row: &u32| {
                let to = |mean: &Matrix| distance2(simd::best(), points.matrix, row, mean, 0);
                to(&means[1 - side]) - leave_one_out * to(&means[side])
            };
            let projections: Vec<f64> = samples[side].iter().map(project).collect();
            let mean = projections.iter().sum::<f64>() / count;
            (mean, projections.iter().map(|project| (project - mean).powi(2)).sum::<f64>() / count)
        });
        let fraction = part.len() as f64 / whole.len() as f64;
        let between = fraction * (1.0 - fraction) * (part_mean + rest_mean).max(0.0).powi(2);
        let within = fraction * part_variance + (1.0 - fraction) * rest_variance;
        let gaussian_between = (-normal_quantile(fraction).powi(2)).exp() / TAU / (fraction * (1.0 - fraction));
        between / within / (gaussian_between / (1.0 - gaussian_between))
    }
}
