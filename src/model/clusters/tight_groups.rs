//! Finds small sets of points that have a gap around them.
//!
//! The candidates are the branches of the single-linkage tree. For one of s points, in intrinsic dimension m:
//!
//! ```text
//! gap      = distance to the nearest other point / root mean square distance between its points
//! strength = ln(gap) / max(ln(MIN_GAP), (SHAPE_TERM + CHANCE_TERM / (s − 1)) / m)
//! ```
//!
//! It is a *tight group* if its strength is at least 1. Among uniform points, s − 1 of them lie within 1 / g of a
//! point's s-th distance with probability g^(−m (s − 1)), which is why small groups in few dimensions need wide gaps.

use std::ops::Range;

use super::cluster_graph::ClusterGraph;
use super::search::neighbors_of;
use super::single_linkage::{LinkedSet, SingleLinkage};
use crate::index::NONE;
use crate::model::options::{GraphOptions, PAPER_K};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;

/// These three stand in the formula for the strength. They were lowered as far as made-up groups of 4 to 9 points in 2 to
/// 128 dimensions gained from it. Gaussian and uniform clouds of 12 to 500 points in 1 to 50 dimensions were then split
/// no more often than without groups.
const MIN_GAP: f64 = 1.2;
const SHAPE_TERM: f64 = 0.4;
const CHANCE_TERM: f64 = 2.5;
/// The minimum strength of a *weak* group, which counts only where most points are in tight ones. It is a round value.
const MIN_WEAK_STRENGTH: f64 = 0.4;
/// The maximum number of points in a group. It is a round value: the communities find larger ones.
const MAX_GROUP_SIZE: usize = 256;
/// The distances within a group are measured among at most this many of its points. It is a round bound on time.
const SPREAD_SAMPLE_SIZE: usize = 10;
/// A group lies *apart* from points of a given radius if
/// `distance out ≥ max(MIN_APART_RATIO, exp(APART_TERM / m)) · radius`. Both are round values, meant to exceed the gaps
/// in the tail of a Gaussian, which are widest in few dimensions.
const MIN_APART_RATIO: f64 = 1.3;
const APART_TERM: f64 = 5.0;
/// A group is passed over if smaller selected groups hold at least this fraction of its points. It is a round value,
/// which lets a few loose points lie between those, and keeps a chance triple from hiding the group around it.
const MIN_COVERED_FRACTION: f64 = 0.75;

pub struct Group {
    /// The range of its points in [`TightGroups::leaves`].
    span: Range<usize>,
    /// The root mean square distance between its points.
    pub spread: f64,
    pub distance_out: f64,
    strength: f64,
}

impl Group {
    pub fn len(&self) -> usize {
        self.span.len()
    }

    pub fn gap(&self) -> f64 {
        self.distance_out / self.spread
    }

    pub fn is_tight(&self) -> bool {
        self.strength >= 1.0
    }
}

/// The tight and weak groups of a cloud, which may be nested.
#[derive(Default)]
pub struct TightGroups {
    leaves: Buffer<u32>,
    /// A group comes after the groups within it.
    candidates: Buffer<Group>,
    /// The m of the formulas.
    pub dimension: f64,
}

impl TightGroups {
    pub fn find(knn: &ClusterGraph, options: &GraphOptions, control: &Control) -> Result<Self> {
        let count = knn.points.len();
        // With fewer neighbours the graph falls apart by chance.
        if knn.k() < PAPER_K.min(count - 1) {
            return Ok(Self::default());
        }
        let mut tree = SingleLinkage::new(knn, MAX_GROUP_SIZE.min(count - 1), control)?;
        measure_components(knn, &mut tree, options, control)?;
        let SingleLinkage { leaves, branches } = tree;
        let dimension = knn.dimension_ignoring_gaps();
        let measure = |LinkedSet { span, distance_out }: &LinkedSet| {
            let spread = spread(knn, &leaves[span.clone()]);
            let distance_out = distance_out.unwrap_or(0.0);
            let chance_log_gap = (SHAPE_TERM + CHANCE_TERM / (span.len() - 1) as f64) / dimension;
            let strength = (distance_out / spread).ln() / chance_log_gap.max(MIN_GAP.ln());
            Group { span: span.clone(), spread, distance_out, strength }
        };
        let mut candidates = branches.par_iter().map(measure).par_collect_in(control)?;
        control.check()?;
        candidates.retain(|group| group.strength >= MIN_WEAK_STRENGTH);
        Ok(Self { leaves, candidates, dimension })
    }

    pub fn members(&self, group: &Group) -> &[u32] {
        &self.leaves[group.span.clone()]
    }

    /// Returns disjoint groups among the eligible ones. Of nested groups, the inner ones are taken if they hold most of
    /// the outer one's points.
    pub fn select(&self, is_eligible: impl Fn(&Group) -> bool, control: &Control) -> Result<Buffer<&Group>> {
        self.select_preferring(is_eligible, |_| false, control)
    }

    /// Like [`Self::select`], but a preferred group is never passed over for one around it with a smaller gap.
    pub fn select_preferring(
        &self,
        is_eligible: impl Fn(&Group) -> bool,
        is_preferred: impl Fn(&Group) -> bool,
        control: &Control,
    ) -> Result<Buffer<&Group>> {
        let mut owners = Buffer::filled(NONE, self.leaves.len(), control)?;
        for (group, index) in self.candidates.iter().zip(0..).filter(|(group, _)| is_eligible(group)) {
            let owners = &mut owners[group.span.clone()];
            let mut inner =
                owners.iter().filter(|&&owner| owner != NONE).map(|&owner| &self.candidates[owner as usize]);
            let is_covered = inner.clone().count() as f64 >= MIN_COVERED_FRACTION * group.len() as f64;
            if !is_covered && !inner.any(|inner| is_preferred(inner) && inner.gap() > group.gap()) {
                owners.fill(index);
            }
        }
        owners.dedup();
        owners.iter().filter(|&&owner| owner != NONE).map(|&owner| &self.candidates[owner as usize]).collect_in(control)
    }

    /// Adds the eligible groups, however weak, among the points that the `selected` ones leave.
    pub fn add_weak<'a>(
        &'a self,
        selected: &mut Buffer<&'a Group>,
        is_eligible: impl Fn(&Group) -> bool,
        control: &Control,
    ) -> Result<()> {
        let mut is_taken = Buffer::filled(false, self.leaves.len(), control)?;
        for group in selected.iter() {
            is_taken[group.span.clone()].fill(true);
        }
        let is_free = |group: &Group| !is_taken[group.span.clone()].contains(&true);
        selected.extend_from_slice(&self.select(|group| is_free(group) && is_eligible(group), control)?)
    }
}

/// Whether a group whose nearest other point is at `distance_out` lies apart from points of this `radius`.
pub fn is_apart(distance_out: f64, radius: f64, dimension: f64) -> bool {
    distance_out >= MIN_APART_RATIO.max((APART_TERM / dimension).exp()) * radius
}

/// Searches for the distance out of each branch that is a whole component, since no neighbour list has it. Each such
/// component takes part with one of its points.
fn measure_components(
    knn: &ClusterGraph,
    tree: &mut SingleLinkage,
    options: &GraphOptions,
    control: &Control,
) -> Result<()> {
    let components = || tree.branches.iter().filter(|branch| branch.distance_out.is_none());
    let mut is_searched = Buffer::filled(true, tree.leaves.len(), control)?;
    for LinkedSet { span, .. } in components() {
        is_searched[span.clone()].fill(false);
    }
    let mut rows = components().map(|branch| knn.points.row_of(tree.leaves[branch.span.start])).collect_in(control)?;
    let queries = (0..rows.len() as u32).collect_in(control)?;
    let others = tree.leaves.iter().zip(&is_searched).filter(|&(_, &is_searched)| is_searched);
    rows.extend(others.map(|(&point, _)| knn.points.row_of(point)))?;
    let nearest = neighbors_of(&queries, knn.points.with_rows(&rows), 1, options, control)?;
    let components = tree.branches.iter_mut().filter(|branch| branch.distance_out.is_none());
    for (component, distance2) in components.zip(&nearest.distances2) {
        component.distance_out = Some(distance2.sqrt());
    }
    Ok(())
}

/// The root mean square distance between at least two points.
pub fn spread(knn: &ClusterGraph, members: &[u32]) -> f64 {
    let sample = evenly_spaced(members.len(), SPREAD_SAMPLE_SIZE).map(|index| members[index]);
    let (mut sum, mut pairs) = (0.0, 0.0);
    for (index, one) in sample.clone().enumerate() {
        for other in sample.clone().take(index) {
            sum += knn.distance2(one, other);
            pairs += 1.0;
        }
    }
    (sum / pairs).sqrt()
}
