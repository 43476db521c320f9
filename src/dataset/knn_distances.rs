//! The distances from each row to its nearest other rows, for other programs to use.

use super::fitted::Dataset;
use crate::index::{self, SearchTask};
use crate::model::PAPER_K;
use crate::prelude::*;

#[derive(Clone, Copy)]
pub struct ExportOptions {
    /// The number of other rows. The default is the dataset's k, or else 10.
    pub k: Option<usize>,
    /// Whether each row first lists itself.
    pub include_self: bool,
}

/// Lists of equal length, one for each row, nearest first. Distances are in the metric space.
pub struct KnnDistances {
    /// The length of each list.
    pub width: usize,
    pub rows: Buffer<u32>,
    pub distances: Buffer<f64>,
    pub warnings: Vec<Warning>,
}

impl Dataset {
    /// Searches among all rows, whatever their labels. A row's copies are its first neighbours, at distance 0.
    pub fn knn_distances(&self, export: ExportOptions, control: &Control) -> Result<KnnDistances> {
        let Some(points) = &self.cloud.points else {
            refuse!(InvalidData, "this dataset has no points to link; it is empty, or was stored from `neighbors`");
        };
        if self.is_on_torus() {
            refuse!(InvalidData, "nearest neighbours are not searched on a torus, which `period` made this dataset");
        }
        let count = self.cloud.len();
        let mut summary = self.cloud.blank_summary();
        let k = summary.reduce_k(export.k.or(self.options.k).unwrap_or(PAPER_K), count - 1, "other points");
        control.limits.check_k(k)?;
        let task = SearchTask::new(points.distinct(), self.options.recall, control);
        let found = index::all_neighbors(task, k, self.options.search)?;
        summary.record_search(&found.search, &found.neighbors, found.recall, &self.options);

        let rows_by_node = points.nodes.rows_by_node(control)?;
        let width = k + usize::from(export.include_self);
        let mut rows = Buffer::with_capacity(count * width, control)?;
        let mut distances = Buffer::with_capacity(count * width, control)?;
        for row in 0..count as u32 {
            let node = points.nodes.node_of(row);
            let nodes = [(0.0, node as u32)].into_iter().chain(found.neighbors.pairs(node));
            let others = nodes.flat_map(|(distance2, node)| {
                let copies = rows_by_node.get(node as usize).iter().filter(|&&other| other != row);
                copies.map(move |&other| (distance2.sqrt(), other))
            });
            for (distance, other) in export.include_self.then_some((0.0, row)).into_iter().chain(others.take(k)) {
                rows.push(other)?;
                distances.push(self.options.metric.reported_distance(distance))?;
            }
            if rows.len() < (row as usize + 1) * width {
                refuse!(InvalidData, "the search found fewer than {k} neighbours of a point; use `search` exact");
            }
            control.check()?;
        }
        Ok(KnnDistances { width, rows, distances, warnings: summary.warnings })
    }
}
