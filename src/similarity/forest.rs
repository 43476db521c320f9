//! Random projection trees, which give a search of the graph its starting nodes, as in NN-descent.
//!
//! A neighbour graph falls apart into components where the points form separate clusters, so a search must start in the
//! right one. Each split of a tree is a hyperplane that is perpendicular to the line through two of its points, the
//! pivots. A tree therefore holds only node numbers, and no coordinates.

use super::space::PointRef;
use crate::index::nearer_first;
use crate::linalg::Subset;
use crate::prelude::*;

/// A query misses its own cluster only if every tree sends it elsewhere.
const TREES: u64 = 3;
const MAX_LEAF_SIZE: usize = 32;
/// How many points ahead a pass over the points prefetches.
const PREFETCH_DISTANCE: usize = 4;
const POINTS_PER_TASK: usize = 4096;

#[derive(Clone, Copy, Default)]
struct PivotSplit {
    pivots: [u32; 2],
    /// Points whose projection is below this are in the lower half.
    median: f64,
}

impl PivotSplit {
    /// |x − a|² − |x − b|², which is linear in x along the line from pivot a to pivot b.
    fn projection(&self, points: Subset, point: PointRef) -> f64 {
        let [first, second] = self.pivots.map(|pivot| point.distance2(PointRef::in_subset(points, pivot)));
        first - second
    }
}

/// A balanced tree. Each subtree is a range of `nodes`, which its split cuts in the middle.
struct PivotTree {
    nodes: Buffer<u32>,
    /// In order: the splits of the lower half, that of the root, and those of the upper half.
    splits: Buffer<PivotSplit>,
}

pub(super) struct PivotForest(Vec<PivotTree>);

impl PivotForest {
    pub fn new(points: Subset, control: &Control) -> Result<Self> {
        (0..TREES).map(|seed| PivotTree::new(points, seed, control)).collect::<Result<_>>().map(Self)
    }

    /// The nodes in the leaves that a `point` falls into. A node may appear once for each tree.
    pub fn nodes_near<'a>(&'a self, points: Subset<'a>, point: PointRef<'a>) -> impl Iterator<Item = u32> {
        let Self(trees) = self;
        trees.iter().flat_map(move |tree| tree.leaf(points, point)).copied()
    }
}

impl PivotTree {
    fn new(points: Subset, seed: u64, control: &Control) -> Result<Self> {
        let leaves = points.len().div_ceil(MAX_LEAF_SIZE).next_power_of_two();
        let mut splits = Buffer::filled(PivotSplit::default(), leaves - 1, control)?;
        let mut projected = (0..points.len() as u32).map(|node| (0.0, node)).collect_in(control)?;
        split_recursively(points, &mut projected, &mut splits, fastrand::Rng::with_seed(seed), control)?;
        Ok(Self { nodes: projected.iter().map(|&(_, node)| node).collect_in(control)?, splits })
    }

    fn leaf(&self, points: Subset, point: PointRef) -> &[u32] {
        let mut nodes = &self.nodes[..];
        let mut splits = &self.splits[..];
        while let Some(split) = splits.get(splits.len() / 2) {
            (nodes, splits) = if split.projection(points, point) < split.median {
                (&nodes[..nodes.len() / 2], &splits[..splits.len() / 2])
            } else {
                (&nodes[nodes.len() / 2..], &splits[splits.len() / 2 + 1..])
            };
        }
        nodes
    }
}

/// `projected` has the nodes of one subtree, each with scratch space for its projection.
fn split_recursively(
    points: Subset,
    projected: &mut [(f64, u32)],
    splits: &mut [PivotSplit],
    mut random: fastrand::Rng,
    control: &Control,
) -> Result<()> {
    let (lower_splits, rest) = splits.split_at_mut(splits.len() / 2);
    let Some((split, upper_splits)) = rest.split_first_mut() else { return Ok(()) };
    let count = projected.len();
    let first = random.usize(..count);
    let second = (first + random.usize(1..count)) % count;
    split.pivots = [projected[first], projected[second]].map(|(_, node)| node);

    let project = |chunk: &mut [(f64, u32)]| {
        for index in 0..chunk.len() {
            if let Some(&(_, ahead)) = chunk.get(index + PREFETCH_DISTANCE) {
                PointRef::in_subset(points, ahead).prefetch();
            }
            let (projection, node) = &mut chunk[index];
            *projection = split.projection(points, PointRef::in_subset(points, *node));
        }
        control.check()
    };
    projected.par_chunks_mut(POINTS_PER_TASK).par_try_for_each(project)?;
    let (_, &mut (median, _), _) = projected.select_nth_unstable_by(count / 2, nearer_first);
    split.median = median;

    let (lower, upper) = projected.split_at_mut(count / 2);
    let other_random = random.fork();
    let (lower, upper) = parallel::join(
        || split_recursively(points, lower, lower_splits, random, control),
        || split_recursively(points, upper, upper_splits, other_random, control),
    );
    lower.and(upper)
}
