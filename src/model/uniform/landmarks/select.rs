//! How many landmarks each class gets, and which.

use crate::graph::Nodes;
use crate::linalg::Subset;
use crate::linalg::bisect::{bisect_to_length, radial_sample};
use crate::model::cloud::{Cloud, PointSet};
use crate::model::options::PAPER_K;
use crate::model::uniform::choose_k::{Cohort, k_range};
use crate::prelude::*;
use crate::sampling::evenly_spaced;

/// A graph over all points may have this many edges, or twice as many as the paper's.
const AFFORDABLE_EDGES: usize = 1 << 20;
/// More neighbours among the landmarks no longer make the scores smoother.
const MOST_NEIGHBORS: f64 = 192.0;
/// The cap for each cohort, since in many dimensions every point is compared with nearly every landmark.
const MOST_LANDMARKS: f64 = 4096.0;
/// The floor for each cohort, however many cohorts share the edges. Fewer landmarks cannot show a class's shape.
const LEAST_LANDMARKS: f64 = 160.0;
/// Landmarks are spread evenly over a sample this many times as large.
const OVERSAMPLING: usize = 16;

pub fn needs_landmarks(cohorts: &[Cohort], nodes: &Nodes) -> bool {
    let k = k_range(cohorts)[1].min(nodes.len());
    k > 2 * PAPER_K && k * nodes.len() > AFFORDABLE_EDGES
}

/// The landmarks of one cohort.
pub struct Selection {
    pub rows: Vec<u32>,
    /// Their number of neighbours among each other.
    pub k: usize,
    /// How many points each stands for.
    pub mass: f64,
}

/// Selects each cohort's landmarks, and changes its k to the one that they stand for.
pub fn select(cloud: &Cloud, cohorts: &mut [Cohort], control: &Control) -> Result<Vec<Selection>> {
    let points = cloud.points()?;
    let edges_per_cohort = AFFORDABLE_EDGES.max(PAPER_K * points.nodes.len() / 2) as f64 / cohorts.len() as f64;
    let choose = |cohort: &mut Cohort| {
        let size = cohort.size as f64;
        let share = cohort.k as f64 / cohort.size as f64;
        let affordable = (edges_per_cohort / share).sqrt().max(PAPER_K as f64 / share).max(LEAST_LANDMARKS);
        let count = affordable.min(MOST_NEIGHBORS / share).min(MOST_LANDMARKS).min(size).round();
        let k = (share * count).round().max(PAPER_K as f64);
        cohort.k = (k * size / count).round() as usize;
        let rows = spread_evenly(points, cohort.rows(cloud).collect_in(control)?, count as usize, control)?;
        Ok(Selection { rows, k: k as usize, mass: size / count })
    };
    cohorts.par_iter_mut().map(choose).collect()
}

/// Picks `count` of `rows`, following their density more closely than a random sample would. The choice
/// rests on distances alone, so it moves and turns with the cloud.
fn spread_evenly(points: &PointSet, mut rows: Buffer<u32>, count: usize, control: &Control) -> Result<Vec<u32>> {
    if count == rows.len() {
        return Ok(rows.to_vec());
    }
    let PointSet { matrix, nodes, .. } = points;
    rows.sort_unstable_by_key(|&row| nodes.of_row[row as usize]);
    let mut sample = radial_sample(Subset { matrix, rows: &rows }, OVERSAMPLING * count, control)?;
    let run = (sample.len() / count / 2).max(1);
    bisect_to_length(matrix, &mut sample, run, control)?;
    Ok(evenly_spaced(sample.len(), count).map(|at| sample[at]).collect())
}
