//! Draws the voters of [`super::vote`]: ⌊`MAX_VOTERS` / c⌋ nodes from each of the c classes that are large enough, or all nodes
//! of a class that has fewer.
//!
//! A class gives its nodes with the smallest hashes of their coordinates (a bottom-k sample). That is as good as a random
//! sample, and adding or deleting a point seldom changes it. So the vote on the other classes seldom has to be repeated.

use std::iter::repeat_n;
use std::sync::Arc;

use crate::graph::Nodes;
use crate::linalg::{Matrix, Scalar, with_values};
use crate::model::cloud::PointSet;
use crate::model::inherit::Inheritance;
use crate::prelude::*;
use crate::util::simd::{self, vectorized};

/// The maximum number of voters from all classes together. Hand-set, to bound the time for each point.
const MAX_VOTERS: usize = 2048;
/// A class with fewer nodes gives no voters, since its points could not find enough voters of their own class. Hand-set, just
/// above the 15 or so voters that are near a point.
const MIN_VOTERS_PER_CLASS: usize = 16;
/// The hash ignores this number of the low bits of each `f32`, so that rounding errors seldom change it. Hand-set; it leaves
/// about four significant digits.
const IGNORED_BITS: u32 = 11;
/// The seed of the hash. Hand-set; any value would do.
const HASH_SEED: u64 = 11;
/// Column j of sparse points has the multiplier j modulo this. Hand-set; it only has to make equal hashes rare.
const SPARSE_MULTIPLIERS: usize = 1 << 16;
/// The minimum number of nodes in a parallel task. Speed only.
const MIN_NODES_PER_TASK: usize = 1024;

/// Voters are numbered by class, and within a class in node order.
pub struct VoterSample {
    /// The row of each voter.
    pub rows: Vec<u32>,
    /// The class of each voter.
    pub classes: Vec<u32>,
    /// The maximum number of voters from one class.
    quota: usize,
    /// The nodes that each class gives.
    nodes_by_class: Vec<Vec<u32>>,
}

impl VoterSample {
    /// Returns `None`, so that there is no vote, if c < 2 or a class's quota would be below `MIN_VOTERS_PER_CLASS`.
    ///
    /// `previous` is the sample of an earlier version of the cloud, and for each class its number there if it is unchanged.
    pub fn draw(
        points: &PointSet,
        nodes: &[Arc<Nodes>],
        previous: Option<(&Self, &[Option<usize>])>,
        control: &Control,
    ) -> Result<Option<Self>> {
        let voting_count = nodes.iter().filter(|nodes| nodes.len() >= MIN_VOTERS_PER_CLASS).count();
        let quota = MAX_VOTERS / voting_count.max(1);
        if voting_count < 2 || quota < MIN_VOTERS_PER_CLASS {
            return Ok(None);
        }
        // A table's encoding depends on all of its rows, so its features are hashed as they were read.
        let matrix = if points.is_encoded() { points.features() } else { &points.matrix };
        let mut random = fastrand::Rng::with_seed(HASH_SEED);
        let multiplier_count =
            if matrix.is_sparse() { SPARSE_MULTIPLIERS.min(matrix.columns()) } else { matrix.columns() };
        let multipliers: Vec<u32> = (0..multiplier_count).map(|_| random.u32(..) | 1).collect();
        let draw_class = |(class, nodes): (usize, &Arc<Nodes>)| match previous {
            _ if nodes.len() < MIN_VOTERS_PER_CLASS => Ok(Vec::new()),
            _ if nodes.len() <= quota => Ok((0..nodes.len() as u32).collect()),
            Some((old, unchanged))
                if old.quota == quota
                    && let Some(old_class) = unchanged[class] =>
            {
                Ok(old.nodes_by_class[old_class].clone())
            }
            _ => smallest_hashes(matrix, &nodes.rows, &multipliers, quota, control),
        };
        let nodes_by_class: Vec<Vec<u32>> = nodes.par_iter().enumerate().map(draw_class).par_try_collect()?;
        let mut rows = Vec::new();
        let mut classes = Vec::new();
        for (class, drawn) in nodes_by_class.iter().enumerate() {
            rows.extend(nodes[class].within(matrix).rows_of(drawn));
            classes.extend(repeat_n(class as u32, drawn.len()));
        }
        Ok(Some(Self { rows, classes, quota, nodes_by_class }))
    }

    /// Whether these are the points of an `old` sample, with the same labels. `all_nodes` are those of the whole new cloud.
    pub fn equals(&self, old: &Self, inheritance: &Inheritance, all_nodes: &Nodes) -> bool {
        let is_same_voter = |voter: usize| {
            let moved_row = inheritance.new_rows[old.rows[voter] as usize];
            all_nodes.of_row.get(moved_row as usize) == all_nodes.of_row.get(self.rows[voter] as usize)
                && inheritance.old_class(self.classes[voter] as usize) == Some(old.classes[voter] as usize)
        };
        inheritance.keeps_units && self.rows.len() == old.rows.len() && (0..self.rows.len()).all(is_same_voter)
    }
}

/// Returns the indices of the `count` of the `rows` that have the smallest hashes, in ascending order.
fn smallest_hashes(
    matrix: &Matrix,
    rows: &[u32],
    multipliers: &[u32],
    count: usize,
    control: &Control,
) -> Result<Vec<u32>> {
    let arch = simd::best();
    let hash_row = |(index, &row): (usize, &u32)| {
        let factor = matrix.factor(row);
        let hash = if matrix.is_sparse() {
            let term =
                |(column, value)| high_bits(value).wrapping_mul(multipliers[column as usize % multipliers.len()]);
            matrix.entries(row).map(term).fold(0, u32::wrapping_add)
        } else {
            with_values!(matrix.values(), values => {
                vectorized!(arch, linear_hash(&values[matrix.span(row)], factor, multipliers))
            })
        };
        (u64::from(hash), index as u32)
    };
    let mut hashes =
        rows.par_iter().enumerate().with_min_len(MIN_NODES_PER_TASK).map(hash_row).par_collect_in(control)?;
    hashes.par_sort_unstable();
    // Rows with equal hashes are close together, and would be drawn as a clump. Each gets a hash of its own.
    for equal in hashes.chunk_by_mut(|(a, _), (b, _)| a == b) {
        for ((hash, _), occurrence) in equal.iter_mut().zip(0u64..) {
            *hash = fastrand::Rng::with_seed(occurrence << u32::BITS | *hash).u64(..);
        }
    }
    let (smallest, ..) = hashes.select_nth_unstable(count);
    let mut indices: Vec<u32> = smallest.iter().map(|&(_, index)| index).collect();
    indices.sort_unstable();
    Ok(indices)
}

/// Σ_j multiplier_j · (the high bits of x_j as an `f32`), modulo 2³².
#[inline(always)]
fn linear_hash<T: Scalar>(values: &[T], factor: f64, multipliers: &[u32]) -> u32 {
    let mut hash = 0u32;
    for (&value, multiplier) in values.iter().zip(multipliers) {
        hash = hash.wrapping_add(high_bits(value.into() * factor).wrapping_mul(*multiplier));
    }
    hash
}

#[inline(always)]
fn high_bits(value: f64) -> u32 {
    // Adding 0 turns −0 into +0, and adding half of the ignored range rounds to the nearest.
    (value as f32 + 0.0).to_bits().wrapping_add(1 << (IGNORED_BITS - 1)) >> IGNORED_BITS
}
