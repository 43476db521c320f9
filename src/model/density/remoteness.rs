//! What the measures of remoteness for vectors, tables and surfaces have in common: their interface and their inputs.
//!
//! Remoteness says how far out a point lies in its class. It is an inverse of density, and is always handled as its
//! logarithm L₀(x).

use std::iter::repeat_n;

use super::novelty::Novelty;
use super::outlyingness::TailModel;
use super::space::Coordinates;
use crate::graph::Nodes;
use crate::linalg::{Matrix, Subset};
use crate::model::options::PAPER_K;
use crate::prelude::*;

/// The number of points whose distances one parallel task measures. Speed only.
pub const BATCH_SIZE: usize = 256;
/// The minimum number of points for a parallel task that does only a little arithmetic on each. Speed only.
pub const MIN_TASK_SIZE: usize = 4096;

/// A measure of remoteness that has been fitted on one class.
pub trait Remoteness: Send + Sync {
    /// Returns L₀(x) for new points, whose neighbours in the class are known.
    fn of_new_points(&self, queries: Queries) -> Result<Buffer<f64>>;

    /// Approximates L₀(x) from the distance from the bulk alone, for a batch of scaled points whose neighbours in the class
    /// are unknown.
    fn of_non_members(&self, points: Subset, control: &Control) -> Result<Vec<f64>>;

    /// The distribution that the outlier threshold assumes for the remoteness of inliers.
    fn tail_model(&self) -> TailModel;

    /// The minimum of L₀ for a `row` of the `scaled` points, if it [lacks cells](super::incomplete_rows).
    fn lower_bound(&self, _scaled: &Matrix, _row: u32) -> Option<f64> {
        None
    }

    /// Present if a new point's L₀ comes from it.
    fn novelty(&self) -> Option<&Novelty> {
        None
    }

    /// Whether some nodes are outliers although they are neighbours of deep points.
    fn has_outliers_among_deep_points(&self) -> bool {
        false
    }
}

/// Whether a class is the whole cloud, or one class among several. Each measure has a term that depends on this.
#[derive(Clone, Copy, PartialEq)]
pub enum Grouping {
    SingleClass,
    SeveralClasses,
}

/// The points whose remoteness in a class is to be measured: new points, or during fitting the nodes of the class itself.
#[derive(Clone, Copy)]
pub struct Queries<'a> {
    /// The matrices that hold the query points.
    pub coordinates: Coordinates<'a>,
    /// The rows of the query points in `coordinates`.
    pub rows: &'a [u32],
    /// Returns the neighbours of the query with a given index in `rows`.
    pub nearest_of: &'a (dyn Fn(usize) -> NearestNodes + Sync),
    /// The matrices that hold the points of the class.
    pub stored: Coordinates<'a>,
    /// The nodes of the class.
    pub nodes: &'a Nodes,
    pub control: &'a Control,
}

impl Queries<'_> {
    /// Computes one result for each query, in parallel batches. `measure` takes the rows of a batch and their neighbours,
    /// and writes their results.
    pub fn in_batches<T: Clone + Default + Send + Sync>(
        &self,
        measure: impl Fn(&[u32], &[NearestNodes], &mut [T]) -> Result<()> + Sync,
    ) -> Result<Buffer<T>> {
        self.in_numbered_batches(|_, rows, nearest, results| measure(rows, nearest, results))
    }

    /// Like [`Self::in_batches`], but `measure` first takes the index of the batch's first query.
    pub fn in_numbered_batches<T: Clone + Default + Send + Sync>(
        &self,
        measure: impl Fn(usize, &[u32], &[NearestNodes], &mut [T]) -> Result<()> + Sync,
    ) -> Result<Buffer<T>> {
        let mut results = Buffer::par_filled(T::default(), self.rows.len(), self.control)?;
        let batches = results.par_chunks_mut(BATCH_SIZE).zip(self.rows.par_chunks(BATCH_SIZE));
        batches.enumerate().par_try_for_each(|(batch, (results, rows))| {
            let nearest: Vec<NearestNodes> = (batch * BATCH_SIZE..).take(rows.len()).map(self.nearest_of).collect();
            measure(batch * BATCH_SIZE, rows, &nearest, results)?;
            self.control.check()
        })?;
        Ok(results)
    }

    /// A row for each member of the class, in node order. A node's row is repeated for each of its copies.
    pub fn member_rows(&self) -> Result<Buffer<u32>> {
        let nodes = self.nodes.rows.iter().zip(&self.nodes.copies);
        nodes.flat_map(|(&row, &copies)| repeat_n(row, copies as usize)).collect_in(self.control)
    }
}

/// The neighbourhood N(x) of one point. Remoteness uses at most [`PAPER_K`] = 10 neighbours, even if the graph has more.
pub struct NearestNodes {
    /// The nearest other nodes as `(squared distance, node)`, nearest first.
    pub neighbors: Vec<(f64, u32)>,
    /// The number of other members that are copies of the point. These are its first neighbours, at distance 0.
    pub other_copies: u32,
}

impl NearestNodes {
    /// The spacing s(x): the mean distance from x to N(x).
    pub fn spacing(&self, nodes: &Nodes) -> f64 {
        self.mean(nodes, 0.0, |distance2, _| distance2.sqrt())
    }

    /// The mean of a function over N(x), in which each copy of a node counts as a neighbour.
    ///
    /// `value_of` takes a neighbour's squared distance and node. `value_at_point` is the value at x itself: it is used for
    /// the copies of x, and is the result if x has no neighbours.
    pub fn mean(&self, nodes: &Nodes, value_at_point: f64, value_of: impl Fn(f64, u32) -> f64) -> f64 {
        let has_copies = nodes.len() < nodes.of_row.len();
        let mut count = PAPER_K.min(self.other_copies as usize);
        let mut sum = count as f64 * value_at_point;
        for &(distance2, node) in &self.neighbors {
            let copies = if has_copies { nodes.copies[node as usize] as usize } else { 1 };
            let multiplicity = copies.min(PAPER_K - count);
            count += multiplicity;
            sum += multiplicity as f64 * value_of(distance2, node);
        }
        if count == 0 { value_at_point } else { sum / count as f64 }
    }

    /// The nearest neighbour as `(squared distance, node)`. It is `None` if that is a copy of the point, or there is none.
    pub fn first(&self) -> Option<(f64, u32)> {
        if self.other_copies == 0 { self.neighbors.first().copied() } else { None }
    }

    /// d₁(x): the distance to the nearest neighbour, or 0 if there is none.
    pub fn first_distance(&self) -> f64 {
        self.first().map_or(0.0, |(distance2, _)| distance2.sqrt())
    }
}
