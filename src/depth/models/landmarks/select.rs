//! How many landmarks each class gets, and which.

use rayon::prelude::*;

use crate::cloud::{Matrix, Sites, Space, Subset};
use crate::depth::choose_k::{Cohort, PAPER_K, k_range};
use crate::linalg::bisect::{bisect, radial_sample};
use crate::sampling::evenly_spaced;

/// A graph over all points may have this many edges, or twice as many as the paper's.
const AFFORDABLE_EDGES: usize = 1 << 20;
/// More neighbours among the landmarks no longer make the scores smoother.
const MOST_NEIGHBORS: f64 = 192.0;
/// Per cohort. In many dimensions every point has to look at nearly every landmark.
const MOST_LANDMARKS: f64 = 4096.0;
/// Per cohort, however many share the edges. Fewer cannot show a class's shape.
const LEAST_LANDMARKS: f64 = 160.0;
/// Landmarks are spread evenly over a sample this many times as large.
const OVERSAMPLING: usize = 16;

pub fn are_needed(cohorts: &[Cohort], sites: &Sites) -> bool {
    let k = k_range(cohorts)[1].min(sites.len());
    k > 2 * PAPER_K && k * sites.len() > AFFORDABLE_EDGES
}

/// The landmarks of one cohort.
pub struct Selection {
    pub rows: Vec<u32>,
    /// Their number of neighbours among each other.
    pub k: usize,
    /// How many points each stands for.
    pub mass: f64,
}

/// Each cohort's k becomes the one that its landmarks stand for.
pub fn select(space: &Space, cohorts: &mut [Cohort]) -> Vec<Selection> {
    let edges_per_cohort = AFFORDABLE_EDGES.max(PAPER_K * space.sites.len() / 2) as f64 / cohorts.len() as f64;
    let choose = |cohort: &mut Cohort| {
        let (size, share) = (cohort.rows.len() as f64, cohort.k as f64 / cohort.rows.len() as f64);
        let affordable = (edges_per_cohort / share).sqrt().max(PAPER_K as f64 / share).max(LEAST_LANDMARKS);
        let count = affordable.min(MOST_NEIGHBORS / share).min(MOST_LANDMARKS).min(size).round();
        let k = (share * count).round().max(PAPER_K as f64);
        cohort.k = (k * size / count).round() as usize;
        let rows = spread_evenly(&space.matrix, &space.sites, &cohort.rows, count as usize);
        Selection { rows, k: k as usize, mass: size / count }
    };
    cohorts.par_iter_mut().map(choose).collect()
}

/// `count` of `rows`, following their density more closely than a random sample would. The choice
/// rests on distances alone, so it moves and turns with the cloud.
fn spread_evenly(matrix: &Matrix, sites: &Sites, rows: &[u32], count: usize) -> Vec<u32> {
    if count == rows.len() {
        return rows.to_vec();
    }
    let mut rows = rows.to_vec();
    rows.sort_unstable_by_key(|&row| sites.of_row[row as usize]);
    let mut sample = radial_sample(Subset { matrix, rows: &rows }, OVERSAMPLING * count);
    let run = (sample.len() / count / 2).max(1);
    bisect(matrix, &mut sample, run);
    evenly_spaced(sample.len(), count).map(|at| sample[at]).collect()
}
