//! The graph that clusters are found in.

use crate::graph::Undirected;
use crate::index::Neighbors;
use crate::linalg::Subset;
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// Some distinct points with their neighbour lists and their graph. Points are numbered so that near ones lie together.
pub struct Linked<'a> {
    pub points: Subset<'a>,
    /// Each point's nearest others, nearest first.
    pub nearest: Lists,
    /// Each point's distance to the last of those.
    pub radii: Buffer<f64>,
    /// The median of the radii.
    pub usual_radius: f64,
    pub graph: Undirected,
}

impl<'a> Linked<'a> {
    /// `order` lists the old numbers of the `points`, and `number_of` has the new ones.
    pub fn new(
        points: Subset<'a>,
        neighbors: &Neighbors,
        order: &[u32],
        number_of: &[u32],
        control: &Control,
    ) -> Result<Self> {
        let radius = |&point: &u32| neighbors.of(point as usize).1.last().map_or(0.0, |distance2| distance2.sqrt());
        let radii = order.par_iter().map(radius).par_collect_in(control)?;
        let mut nearest = Lists::with_capacity(order.len(), neighbors.points.len(), control)?;
        let mut weights = Buffer::with_capacity(neighbors.points.len(), control)?;
        for (&point, radius) in order.iter().zip(&radii) {
            let (others, distances2) = neighbors.of(point as usize);
            nearest.push(others.iter().map(|&other| number_of[other as usize]))?;
            // The self-tuning kernel of Zelnik-Manor and Perona (2004): an edge is weak if it is long for either end.
            let weight = |(&other, distance2): (&u32, &f64)| {
                let length2 = distance2 / (radius * radii[other as usize]);
                (-length2.min(10.0) as f32).exp()
            };
            weights.extend(nearest.get(nearest.len() - 1).iter().zip(distances2).map(weight))?;
        }
        let edges = nearest.pairs().zip(&weights).map(|((point, other), &weight)| (point, other, weight));
        let graph = Undirected::new(order.len(), edges, control)?;
        let usual_radius = quantile_of(radii.iter().copied(), 0.5, control)?.unwrap_or(0.0);
        Ok(Self { points, nearest, radii, usual_radius, graph })
    }
}
