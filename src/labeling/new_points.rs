//! Suggests labels for points that are not in the graph, by a vote of the nodes that they would be linked to.
//!
//! ```text
//! votes(c)   = Σ W(x, y) · confidence(y), over the nodes y of class c
//! confidence = max votes / Σ_y W(x, y) · min(1, (MAX_DISTANCE_RATIO · ρ / d)²)
//! ```
//!
//! Here d is the distance from x to its nearest node, and ρ the largest distance from one of its nearest nodes to the
//! last neighbour in that node's list. So a point far from all stored ones gets a low confidence.

use super::propagation::{LabelSuggestion, Propagation};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::similarity::{LiveGraph, PointRef};

/// A new point within this many times ρ of a stored one keeps its full confidence. Hand-set.
const MAX_DISTANCE_RATIO: f64 = 2.0;
/// The number of nearest nodes that ρ is taken from. Hand-set.
const RADIUS_NODES: usize = 5;

impl Propagation {
    /// `points` are in the space of the `graph`, which must have no added nodes.
    pub fn suggest_new(
        &self,
        graph: &LiveGraph,
        points: &Matrix,
        control: &Control,
    ) -> Result<Buffer<LabelSuggestion>> {
        let mut suggestions = Buffer::filled(LabelSuggestion { class: 0, confidence: 0.0 }, points.rows(), control)?;
        suggestions.par_iter_mut().enumerate().par_try_for_each(|(row, suggestion)| {
            *suggestion = self.suggest(graph, PointRef { matrix: points, row: row as u32 }, control)?;
            Ok::<_, Error>(())
        })?;
        Ok(suggestions)
    }

    fn suggest(&self, graph: &LiveGraph, point: PointRef, control: &Control) -> Result<LabelSuggestion> {
        let edges = graph.edges_of_point(point, control)?;
        let nearest = edges.first().ok_or_else(|| Code::Internal.because("a new point has no neighbour"))?;
        let of_node = |node: u32| self.by_node[node as usize];
        let votes_for = |class: u32| {
            let voters = edges.iter().filter(|edge| of_node(edge.node).class == class);
            voters.map(|edge| edge.weight * of_node(edge.node).confidence).sum::<f32>()
        };
        // Among classes with equal votes, that of the nearest node wins.
        let mut class = of_node(nearest.node).class;
        let mut votes = votes_for(class);
        for edge in &edges {
            let other = of_node(edge.node).class;
            if other != class && votes_for(other) > votes {
                (class, votes) = (other, votes_for(other));
            }
        }
        let degree: f32 = edges.iter().map(|edge| edge.weight).sum();
        let radius2 = edges.iter().take(RADIUS_NODES).map(|edge| graph.base.radius2(edge.node)).fold(0.0, f64::max);
        let limit2 = MAX_DISTANCE_RATIO * MAX_DISTANCE_RATIO * radius2;
        let nearness = if nearest.distance2 > limit2 { limit2 / nearest.distance2 } else { 1.0 };
        Ok(LabelSuggestion { class, confidence: (votes / degree).min(1.0) * nearness as f32 })
    }
}
