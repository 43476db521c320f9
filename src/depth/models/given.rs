//! The graph of the caller's own neighbour lists.

use std::sync::Arc;

use super::model::{Linker, Model, Walk};
use crate::cloud::{Cloud, Labels, Matrix, Sites};
use crate::control::Control;
use crate::depth::choose_k::{self, PAPER_K};
use crate::depth::input::GraphOptions;
use crate::depth::summary::Summary;
use crate::error::{Result, refuse};
use crate::graph::{self, KnnLinks};
use crate::index::{Neighbors, estimate_dimension};

const MOST_EDGES: usize = 1 << 23;

pub struct Given(pub(super) Walk);

impl Given {
    /// Of a full matrix, only the nearest are kept: `k`, or as many as the cloud needs and can afford.
    pub fn lists(
        indices: Option<&Matrix>,
        distances: &Matrix,
        labels: &Labels,
        k: Option<usize>,
        control: &Control,
    ) -> Result<Neighbors> {
        let (count, nearest) = (distances.rows(), |most| graph::from_lists(indices, distances, most, control));
        match (indices, k) {
            (_, Some(k)) => nearest(k.max(PAPER_K)),
            (Some(_), None) => nearest(usize::MAX),
            (None, None) => {
                let needed = choose_k::needed(count, labels, estimate_dimension(&nearest(PAPER_K)?));
                nearest(needed.min(MOST_EDGES / count).max(PAPER_K))
            }
        }
    }

    pub fn build(neighbors: &Neighbors, cloud: &Cloud, options: &GraphOptions, control: &Control) -> Result<Self> {
        let count = cloud.len();
        let mut summary = Summary { points: count, search: "given".into(), ..Summary::default() };
        let k = summary.reduce_k(options.k.unwrap_or(neighbors.k), neighbors.k, "other points in the longest list");
        summary.k = Some(k);
        summary.warnings.extend(choose_k::too_few_given(k, count, &cloud.labels, estimate_dimension(neighbors)));
        let links = KnnLinks { neighbors, k: &|_| k, kernel: options.kernel, masses: None };
        let mut graph = graph::knn(&links, Arc::new(Sites::one_per_row(count, control)?), control)?;
        for (distance2, _) in
            graph.kth_distances2.iter_mut().zip(&graph.transitions.degrees).filter(|pair| *pair.1 == 0.0)
        {
            *distance2 = f64::INFINITY;
        }
        Ok(Self(Walk::new(graph, summary)))
    }
}

impl Model for Given {
    fn walk(&self) -> &Walk {
        &self.0
    }

    fn linker(&self, _: &GraphOptions, _: &Control) -> Result<Box<dyn Linker>> {
        refuse!(InvalidData, "a graph from `neighbors` has no points to link new ones to")
    }
}
