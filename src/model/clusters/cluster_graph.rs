//! The weighted neighbour graph in which clusters are found.

use crate::graph::Undirected;
use crate::index::Neighbors;
use crate::linalg::Subset;
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// The cap in `weight = exp(−min(|x − y|² / (radius(x) · radius(y)), MAX_EXPONENT))`, which keeps every weight
/// positive. It is a round value with no recorded tuning.
const MAX_EXPONENT: f64 = 10.0;

/// Distinct points with their neighbour lists and their graph. The points are renumbered so that neighbours are close
/// in memory.
pub struct ClusterGraph<'a> {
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
    /// `order` maps the new numbers of the `points` to those in `neighbors`, and `number_of` is its inverse.
    pub fn new(
        points: Subset<'a>,
        neighbors: &Neighbors,
        order: &[u32],
        number_of: &[u32],
        control: &Control,
    ) -> Result<Self> {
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
        Ok(Self { points, nearest, radii, median_radius, graph })
    }
}
