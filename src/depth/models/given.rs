//! The graph of the caller's own neighbour lists.

use std::sync::Arc;

use super::model::{Linker, Model, Walk};
use crate::cloud::Sites;
use crate::control::Control;
use crate::depth::input::GraphOptions;
use crate::depth::summary::Summary;
use crate::error::{Result, refuse};
use crate::graph::{self, KnnLinks};
use crate::index::Neighbors;

pub struct Given(pub(super) Walk);

impl Given {
    pub fn build(neighbors: &Neighbors, count: usize, options: &GraphOptions, control: &Control) -> Result<Self> {
        let mut summary = Summary { points: count, search: "given".into(), ..Summary::default() };
        let k = summary.reduce_k(options.k.unwrap_or(neighbors.k), neighbors.k, "other points in the longest list");
        summary.k = Some(k);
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
