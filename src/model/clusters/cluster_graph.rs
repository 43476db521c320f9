//! The weighted neighbour graph in which clusters are found.

use crate::graph::{Undirected, locality};
use crate::index::{Neighbors, estimate_dimension, estimate_ignoring_jumps};
use crate::linalg::Subset;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::sampling::quantile_of;
use crate::util::simd;

/// The cap in `weight = exp(−min(|x − y|² / (radius(x) · radius(y)), MAX_EXPONENT))`, which keeps every weight
/// positive. It is a round value with no recorded tuning.
const MAX_EXPONENT: f64 = 10.0;

/// Distinct points with their nearest neighbours.
#[derive(Clone, Copy)]
pub struct SearchedCloud<'a> {
    pub points: Subset<'a>,
    /// The number of rows that each point stands for.
    pub row_counts: &'a [u32],
    pub neighbors: &'a Neighbors,
}

/// An order of a cloud's points in which neighbours are close in memory.
pub struct Renumbering {
    /// The number in the cloud of each renumbered point.
    order: Buffer<u32>,
    /// The inverse of `order`.
    pub number_of: Buffer<u32>,
    /// The matrix row of each renumbered point.
    rows: Buffer<u32>,
}

impl Renumbering {
    /// Uses only the neighbour lists. The Leiden method depends on the order, which must therefore not depend on the
    /// search that found the lists.
    pub fn new(cloud: SearchedCloud, control: &Control) -> Result<Self> {
        let count = cloud.points.len();
        let mut links = Lists::with_capacity(count, cloud.neighbors.points.len(), control)?;
        for point in 0..count {
            links.push(cloud.neighbors.points_of(point).iter().copied())?;
        }
        let order = locality(&links, control)?;
        let mut number_of = Buffer::filled(0, count, control)?;
        for (&point, number) in order.iter().zip(0..) {
            number_of[point as usize] = number;
        }
        let rows = order.iter().map(|&point| cloud.points.row_of(point)).collect_in(control)?;
        Ok(Self { order, number_of, rows })
    }
}

/// A renumbered cloud with its graph.
pub struct ClusterGraph<'a> {
    cloud: SearchedCloud<'a>,
    order: &'a [u32],
    pub points: Subset<'a>,
    /// Each point's nearest neighbours, nearest first.
    pub nearest: Lists,
    /// Each point's k-th distance.
    pub radii: Buffer<f64>,
    /// The median of the radii.
    pub median_radius: f64,
    pub graph: Undirected,
}

impl<'a> ClusterGraph<'a> {
    pub fn new(cloud: SearchedCloud<'a>, renumbering: &'a Renumbering, control: &Control) -> Result<Self> {
        let Renumbering { order, number_of, rows } = renumbering;
        let neighbors = cloud.neighbors;
        let radius = |&point: &u32| {
            let (_, distances2) = neighbors.of(point as usize);
            distances2.last().map_or(0.0, |distance2| distance2.sqrt())
        };
        let radii = order.par_iter().map(radius).par_collect_in(control)?;
        let mut nearest = Lists::with_capacity(order.len(), neighbors.points.len(), control)?;
        let mut weights = Buffer::with_capacity(neighbors.points.len(), control)?;
        for (&point, radius) in order.iter().zip(&radii) {
            let (others, distances2) = neighbors.of(point as usize);
            nearest.push(others.iter().map(|&other| number_of[other as usize]))?;
            // This is the self-tuning kernel of Zelnik-Manor and Perona (2004). An edge is weak if it is long relative
            // to the radius of either endpoint.
            let weight = |(&other, distance2): (&u32, &f64)| {
                let length2 = distance2 / (radius * radii[other as usize]);
                (-length2.min(MAX_EXPONENT) as f32).exp()
            };
            weights.extend(nearest.get(nearest.len() - 1).iter().zip(distances2).map(weight))?;
        }
        let edges = nearest.pairs().zip(&weights).map(|((point, other), &weight)| (point, other, weight));
        let graph = Undirected::new(order.len(), edges, control)?;
        let median_radius = quantile_of(radii.iter().copied(), 0.5, control)?.unwrap_or(0.0);
        Ok(Self { cloud, order, points: cloud.points.with_rows(rows), nearest, radii, median_radius, graph })
    }

    /// The length of a full neighbour list.
    pub fn k(&self) -> usize {
        self.cloud.neighbors.k
    }

    /// The squared distances from a point to its `nearest`.
    pub fn distances2(&self, point: u32) -> &[f64] {
        self.cloud.neighbors.distances2_of(self.order[point as usize] as usize)
    }

    pub fn distance2(&self, one: u32, other: u32) -> f64 {
        let points = self.points;
        distance2(simd::best(), points.matrix, points.row_of(one), points.matrix, points.row_of(other))
    }

    /// The number of rows that some points stand for.
    pub fn row_count(&self, points: &[u32]) -> usize {
        points.iter().map(|&point| self.cloud.row_counts[self.order[point as usize] as usize] as usize).sum()
    }

    pub fn total_row_count(&self) -> usize {
        self.cloud.row_counts.iter().map(|&count| count as usize).sum()
    }

    /// The median radius of some points, or 0 if there are none.
    pub fn median_radius_of(&self, points: impl Iterator<Item = u32>, control: &Control) -> Result<f64> {
        Ok(quantile_of(points.map(|point| self.radii[point as usize]), 0.5, control)?.unwrap_or(0.0))
    }

    /// The intrinsic dimension.
    pub fn dimension(&self) -> f64 {
        estimate_dimension(self.cloud.neighbors)
    }

    /// The intrinsic dimension, estimated so that the gaps around small groups do not lower it.
    pub fn dimension_ignoring_gaps(&self) -> f64 {
        estimate_ignoring_jumps(self.cloud.neighbors).min(self.points.columns() as f64)
    }
}
