//! The seeds of a query: where the walk restarts, where it ends, and how far a point is from them.

use super::base::Edge;
use super::live::LiveGraph;
use super::space::PointRef;
use crate::linalg::Matrix;
use crate::pagerank::PushGraph;
use crate::prelude::*;
use crate::util::simd::prefetch;

/// How much the negative seeds count in [`Seeds::log_distance`], relative to the positive ones. Chosen on
/// `bench/run similar quality`: larger values cost precision among the first ten results.
const NEGATIVE_WEIGHT: f64 = 0.25;

pub struct GraphSeed {
    pub location: SeedLocation,
    /// Positive and finite. Only its ratio to the other weights of the same list matters.
    pub weight: f64,
}

pub enum SeedLocation {
    Node(u32),
    /// A matrix of one row, in the graph's space.
    Point(Matrix),
}

pub(super) struct WeightedPoint<'a> {
    point: PointRef<'a>,
    /// The weights of one list sum to 1.
    weight: f64,
}

pub(super) struct Seeds<'a> {
    pub positive: Vec<WeightedPoint<'a>>,
    pub negative: Vec<WeightedPoint<'a>>,
    /// The teleport distribution, as nodes and their weights.
    pub teleport: Vec<(u32, f64)>,
    /// The nodes of the negative seeds, sorted.
    sinks: Vec<u32>,
}

impl<'a> Seeds<'a> {
    /// A positive seed that is not a node is replaced by the first step of a walker that starts there, and a negative
    /// one by its nearest node.
    pub fn new(
        graph: &'a LiveGraph,
        positive: &'a [GraphSeed],
        negative: &'a [GraphSeed],
        control: &Control,
    ) -> Result<Self> {
        let positive_points = weighted_points(graph, positive);
        let mut teleport = Vec::new();
        for (seed, &WeightedPoint { point, weight }) in positive.iter().zip(&positive_points) {
            if let SeedLocation::Node(node) = seed.location {
                teleport.push((node, weight));
                continue;
            }
            let edges = graph.edges_of_point(point, control)?;
            let degree: f64 = edges.iter().map(|edge| f64::from(edge.weight)).sum();
            teleport.extend(edges.iter().map(|edge| (edge.node, weight * f64::from(edge.weight) / degree)));
        }
        let mut sinks = Vec::new();
        for seed in negative {
            match &seed.location {
                SeedLocation::Node(node) => sinks.push(*node),
                SeedLocation::Point(matrix) => {
                    let edges = graph.edges_of_point(PointRef::first_of(matrix), control)?;
                    sinks.extend(edges.first().map(|nearest| nearest.node));
                }
            }
        }
        // A walk cannot end where it starts.
        let starts: foldhash::HashSet<u32> = teleport.iter().map(|&(node, _)| node).collect();
        sinks.retain(|node| !starts.contains(node));
        sinks.sort_unstable();
        Ok(Self { positive: positive_points, negative: weighted_points(graph, negative), teleport, sinks })
    }

    /// Σ w ln |x − p|² over the positive seeds p, minus 0.25 times the same sum over the negative ones. Unlike the
    /// distance to the seeds' mean, it is small near every seed, also when the seeds lie far apart.
    pub fn log_distance(&self, point: PointRef) -> f64 {
        let sum = |seeds: &[WeightedPoint]| -> f64 {
            seeds.iter().map(|seed| seed.weight * point.distance2(seed.point).max(f64::MIN_POSITIVE).ln()).sum()
        };
        sum(&self.positive) - NEGATIVE_WEIGHT * sum(&self.negative)
    }

    /// The weighted mean of the positive seeds.
    pub fn mean(&self) -> Matrix {
        Matrix::weighted_sum(self.positive.iter().map(|seed| (seed.point.matrix, seed.point.row, seed.weight)), 1.0)
    }
}

fn weighted_points<'a>(graph: &'a LiveGraph, seeds: &'a [GraphSeed]) -> Vec<WeightedPoint<'a>> {
    // Dividing by the largest weight keeps the sum from overflowing.
    let largest = seeds.iter().map(|seed| seed.weight).fold(0.0, f64::max);
    let total: f64 = seeds.iter().map(|seed| seed.weight / largest).sum();
    let weighted = |seed: &'a GraphSeed| {
        let point = match &seed.location {
            SeedLocation::Node(node) => graph.point(*node),
            SeedLocation::Point(matrix) => PointRef::first_of(matrix),
        };
        WeightedPoint { point, weight: seed.weight / largest / total }
    };
    seeds.iter().map(weighted).collect()
}

/// The walk of a query. It follows an edge in proportion to its weight, and ends at a negative seed.
pub(super) struct SeededWalk<'a> {
    pub graph: &'a LiveGraph,
    pub seeds: &'a Seeds<'a>,
}

impl PushGraph for SeededWalk<'_> {
    fn spread(&mut self, node: u32, mut pass: impl FnMut(u32, f64)) {
        let per_weight = f64::from(self.graph.degree(node)).recip();
        for edge in self.graph.base_edges(node) {
            pass(edge.node, f64::from(edge.weight) * per_weight);
        }
        for edge in self.graph.added_edges(node).iter().filter(|edge| edge.weight > 0.0) {
            pass(edge.node, f64::from(edge.weight) * per_weight);
        }
    }

    fn prefetch(&self, node: u32) {
        let edges_per_cache_line = 64 / size_of::<Edge>();
        self.graph.base_edges(node).iter().step_by(edges_per_cache_line).take(4).for_each(|edge| prefetch(edge));
    }

    /// The degree. Scores are divided by it, so this bounds the error of every score alike. A node with an infinite
    /// scale is never pushed, and scores 0.
    fn threshold_scale(&self, node: u32) -> f64 {
        let degree = f64::from(self.graph.degree(node));
        if degree == 0.0 || self.seeds.sinks.binary_search(&node).is_ok() { f64::INFINITY } else { degree }
    }
}
