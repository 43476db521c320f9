//! Chooses a way to find every point's neighbours, and measures what it found.

use super::lists::Neighbors;
use super::sample::{Sample, draw};
use super::tree::Tree;
use super::{blocks, cells, dimension, hnsw};
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Method {
    #[default]
    Auto,
    Hnsw,
    Exact,
}

pub struct Found {
    pub neighbors: Neighbors,
    /// The search that ran: `exact`, `hnsw` or `cells`.
    pub search: &'static str,
    pub recall: f64,
}

/// Up to this many points the sample is the whole cloud.
const SAMPLE_ALL: usize = 2048;
/// An approximate search only pays on a cloud this many times the size of its sample.
const POINTS_PER_SAMPLED: usize = 16;
/// Each further attempt allows a quarter of the misses of the one before.
const ATTEMPTS: i32 = 3;
/// In multiples of a list's length. Past this a walk through the index costs more than an exact search.
const WIDEST_HNSW: usize = 27;

pub struct Search<'a> {
    points: Subset<'a>,
    method: Method,
    recall: f64,
    control: &'a Control,
    tree: Option<Tree>,
    sample: Option<Sample>,
    dimension: Option<f64>,
}

impl<'a> Search<'a> {
    pub fn new(points: Subset<'a>, method: Method, recall: f64, control: &'a Control) -> Self {
        Self { points, method, recall, control, tree: None, sample: None, dimension: None }
    }

    /// The intrinsic dimension: infinite where it cannot be told.
    pub fn dimension(&mut self) -> Result<f64> {
        if self.points.len() <= dimension::NEIGHBORS {
            return Ok(f64::INFINITY);
        }
        if let Some(known) = self.dimension {
            return Ok(known);
        }
        let mut estimate = dimension::estimate(&self.sample(dimension::NEIGHBORS)?.truth);
        if self.points.len() > SAMPLE_ALL && estimate > 4.0 {
            // Close up, a noisy sheet fills its whole space; in a thin sample it is a sheet again.
            let rows = self.points.rows_of(&draw(self.points.len(), 1024, 1));
            let thin = self.points.with_rows(&rows);
            let queries: Vec<u32> = rows.iter().step_by(4).copied().collect();
            let lists = blocks::search(thin.with_rows(&queries), thin, dimension::NEIGHBORS, self.control)?;
            let from_afar = dimension::estimate_ignoring_jumps(&lists);
            if from_afar < estimate / 2.0 {
                estimate = from_afar;
            }
        }
        Ok(*self.dimension.insert(estimate.min(self.points.columns() as f64)))
    }

    /// Each point's `k` nearest others, or all others if there are fewer.
    pub fn neighbors(mut self, k: usize) -> Result<Found> {
        let (points, control) = (self.points, self.control);
        let k = k.min(points.len() - 1);
        let exact = |neighbors| Ok(Found { neighbors, search: "exact", recall: 1.0 });
        if k == 0 {
            return exact(Neighbors::empty(points.len(), 0));
        }
        if self.method == Method::Hnsw {
            return self.by_hnsw(k);
        }
        if let Some(sample) = self.sample.take_if(|sample| sample.queries.len() == points.len() && sample.truth.k == k)
        {
            return exact(sample.truth);
        }
        let large = points.len() / POINTS_PER_SAMPLED >= Sample::size(self.recall);
        if !self.suits_tree()? && self.method == Method::Auto && large {
            let sample = self.sample(k)?;
            for attempt in 0..ATTEMPTS {
                let misses = allowed_misses(self.recall, attempt);
                let Some(neighbors) = cells::search(points, &sample, misses, control)? else { break };
                let found = self.measure(neighbors, &sample, "cells")?;
                if self.is_enough(&found, &sample) {
                    return Ok(found);
                }
            }
        }
        exact(self.exact(None, k, Step::Search)?)
    }

    fn by_hnsw(&mut self, k: usize) -> Result<Found> {
        let sample = self.sample(k)?;
        let index = hnsw::Index::new(self.points, self.control)?;
        // Longer lists than are wanted give the refinement more to go by.
        let mut lists = index.links((2 * k).max(20).min(self.points.len() - 1), self.control)?;
        let (mut breadth, mut misses, mut before) = (lists.k, 1.0, None);
        loop {
            let refined = index.refine(&lists, before.as_ref(), self.control)?;
            before = Some(std::mem::replace(&mut lists, refined));
            let found = self.measure(lists.shortened(k), &sample, "hnsw")?;
            if self.is_enough(&found, &sample) {
                return Ok(found);
            }
            // Refining goes on while it pays; then a wider search of the index brings new leads.
            if 1.0 - found.recall >= 0.75 * std::mem::replace(&mut misses, 1.0 - found.recall) {
                if breadth >= (WIDEST_HNSW * lists.k).min(self.points.len()) {
                    return Ok(found);
                }
                breadth *= 3;
                lists = index.search(&lists, breadth, self.control)?;
            }
        }
    }

    /// A sample must show more than is asked for, to leave room for its own error.
    fn is_enough(&self, found: &Found, sample: &Sample) -> bool {
        let margin = if sample.queries.len() < self.points.len() { 0.15 * (1.0 - self.recall) } else { 0.0 };
        found.recall >= self.recall + margin
    }

    /// Redoes doubtful lists exactly, then measures the recall. A list is doubtful if it is short,
    /// or if its points are all so equally far that the search had nothing to steer by.
    fn measure(&mut self, mut neighbors: Neighbors, sample: &Sample, search: &'static str) -> Result<Found> {
        let is_doubtful = |&point: &u32| match neighbors.of(point as usize).1 {
            list if list.len() < neighbors.k => true,
            [first, _, .., last] => *last <= first * (1.0 + 1e-5),
            _ => false,
        };
        let doubtful: Vec<u32> = (0..self.points.len() as u32).filter(is_doubtful).collect();
        if !doubtful.is_empty() {
            let completed = self.exact(Some(&doubtful), neighbors.k, Step::Search)?;
            neighbors.fill_from(doubtful, &completed);
        }
        let recall = sample.recall_of(&neighbors);
        tracing::debug!(search, recall, "measured");
        Ok(Found { recall, neighbors, search })
    }

    fn sample(&mut self, k: usize) -> Result<Sample> {
        if let Some(sample) = self.sample.as_ref().filter(|sample| sample.truth.k == k) {
            return Ok(sample.clone());
        }
        let count = self.points.len();
        let size = if count <= SAMPLE_ALL { count } else { Sample::size(self.recall).min(count / 8).max(512) };
        let queries = draw(count, size, 0);
        let truth = self.exact(Some(&queries), k, Step::Sample)?;
        Ok(self.sample.insert(Sample { queries, truth }).clone())
    }

    /// A tree wins when there are many more points than corners of the space that they fill.
    fn suits_tree(&mut self) -> Result<bool> {
        let (count, columns) = (self.points.len(), self.points.columns());
        if few_columns(self.points) || count <= SAMPLE_ALL || columns > 128 {
            return Ok(few_columns(self.points));
        }
        let most = if self.method == Method::Exact { (count as f64).log2() - 9.0 } else { 3.5 };
        Ok(self.dimension()? <= most)
    }

    /// Exact neighbours of some points, or of all.
    fn exact(&mut self, queries: Option<&[u32]>, k: usize, step: Step) -> Result<Neighbors> {
        let (points, control) = (self.points, self.control);
        if self.tree.is_none() && (few_columns(points) || queries.is_none() && self.suits_tree()?) {
            control.begin(Step::Index, points.len())?;
            self.tree = Some(Tree::new(points, control)?);
        }
        let rows = queries.map(|queries| points.rows_of(queries));
        let subset = rows.as_ref().map_or(points, |rows| points.with_rows(rows));
        control.begin(step, subset.len())?;
        match &self.tree {
            Some(tree) if queries.is_none() => tree.search(points, points, tree.order(), k, control),
            Some(tree) => tree.search(points, subset, &(0..subset.len() as u32).collect::<Vec<_>>(), k, control),
            None => blocks::search(subset, points, k, control),
        }
    }
}

/// Aiming well below the allowed misses leaves room for the error of the sample.
fn allowed_misses(recall: f64, attempt: i32) -> f64 {
    0.7 * (1.0 - recall) * 0.25f64.powi(attempt)
}

fn few_columns(points: Subset) -> bool {
    points.columns() <= 6
}

/// The `k` nearest of `points` to each of `queries`, exactly. A row is never its own neighbour.
pub fn exact_among(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    if few_columns(points) && queries.len() >= 256 {
        let order: Vec<u32> = (0..queries.len() as u32).collect();
        return Tree::new(points, control)?.search(points, queries, &order, k, control);
    }
    blocks::search(queries, points, k, control)
}
