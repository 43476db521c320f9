//! Plans an IVF search from the sample, and widens it until it reaches the recall.

use std::sync::Arc;

use super::probes;
use super::quantizer::Quantizer;
use super::scan::Scan;
use super::sketch::Sketch;
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::index::neighbors::Neighbors;
use crate::index::recall::GroundTruth;
use crate::index::search::Search;
use crate::index::task::SearchTask;

/// Each further attempt allows a quarter of the misses of the one before.
const ATTEMPTS: i32 = 3;
/// What a pair costs beyond its product, counted in columns.
const PAIR_OVERHEAD: f64 = 8.0;
/// How much more a pair costs in scattered cells than in the long blocks of exact search.
const SCATTER_COST: f64 = 1.5;

pub struct Ivf;

impl Search for Ivf {
    fn name(&self) -> &'static str {
        "cells"
    }

    /// Each point's place in its inverted list. The sketches, probes and packed lists depend on the data.
    fn bytes(&self, points: Subset, _: usize) -> usize {
        24 * points.len()
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        let sample = Arc::new(task.tuning_truth(k)?);
        for attempt in 0..ATTEMPTS {
            // Aiming well below the allowed misses leaves room for the error of the sample.
            let misses = 0.7 * (1.0 - task.recall) * 0.25f64.powi(attempt);
            let Some(mut found) = search(task.points, &sample, misses, task.control)? else { break };
            if task.accept(&mut found)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

/// Finds all but about the share `misses` of the neighbours; `None` if exact search is as fast.
fn search(points: Subset, sample: &Arc<GroundTruth>, misses: f64, control: &Control) -> Result<Option<Neighbors>> {
    control.begin(Step::Index, points.len())?;
    let sketch = Sketch::new(points, sample, control)?;
    // A projection loses neighbours too, and its losses add to the routing's.
    let misses = if sketch.is_projected() { misses / 2.0 } else { misses };
    let centres = Quantizer::train(&sketch, control)?;
    let (margin, share) = centres.calibrate(&sketch, sample, misses, control)?;

    let pairs = share * points.len() as f64 + centres.len() as f64;
    let cost = SCATTER_COST * pairs * (sketch.width() as f64 + PAIR_OVERHEAD);
    let exact_cost = points.len() as f64 * (points.columns() as f64 + PAIR_OVERHEAD);
    tracing::debug!(width = sketch.width(), cells = centres.len(), margin, pairs, "planned cells");
    if cost >= exact_cost {
        return Ok(None);
    }
    control.begin(Step::Route, points.len())?;
    let probes = probes::choose(&centres, &sketch, sample, margin, control)?;
    control.begin(Step::Search, points.len())?;
    let cells = Scan::new(&sketch, &probes, centres.len());
    let shortlist = sketch.is_projected().then(|| cells.shortlist_length(sample, misses, control)).transpose()?;
    tracing::debug!(shortlist, "planned cells");
    cells.scan(sample.neighbors.k, shortlist, control).map(Some)
}
