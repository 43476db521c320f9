//! Chooses the number of neighbours k that a cloud needs for a meaningful depth.
//!
//! A walker travels a distance of about h/√α, where h is the length of a step. To distinguish the centre of a cloud
//! from its edge, h must be a fixed fraction of the cloud's width. So k must be a fixed fraction f of the n points, and
//! that fraction falls quickly with the intrinsic dimension m:
//!
//! ```text
//! f = FRACTION_SCALE · FRACTION_BASE^(m^DIMENSION_EXPONENT)
//! k = max(f · n, min(f · SMALL_CLOUD_SIZE, MAX_SMALL_CLOUD_FRACTION · n), PAPER_K)
//! ```
//!
//! That gives f = 0.4 on a line, 0.27 in the plane, 0.04 in five dimensions and 0.0004 in ten. Only the trend is
//! derived. The constants are heuristic, and no fit of them is recorded.

use std::ops::RangeInclusive;

use crate::model::cloud::{Cloud, Context};
use crate::model::options::{PAPER_K, Summary};
use crate::prelude::*;
use crate::table::Labels;

/// The leading factor of f.
const FRACTION_SCALE: f64 = 0.5;
/// The base of the power in f.
const FRACTION_BASE: f64 = 0.8;
/// The exponent of m in f.
const DIMENSION_EXPONENT: f64 = 1.5;
/// A smaller cloud is noisy, so it gets the k of a cloud of this size.
const SMALL_CLOUD_SIZE: f64 = 1000.0;
/// The upper bound on k/n when k is raised for a small cloud.
const MAX_SMALL_CLOUD_FRACTION: f64 = 0.35;
/// Cohorts share one k if `max k ≤ MAX_SHARED_K_RATIO · min k`. It is a round value with no recorded tuning.
const MAX_SHARED_K_RATIO: f64 = 1.5;

/// A set of rows that get the same k: a class, the unlabelled rows, or the whole cloud.
pub struct Cohort {
    pub size: usize,
    pub k: usize,
    members: CohortRows,
}

enum CohortRows {
    All,
    Class(usize),
    Unlabelled,
}

impl Cohort {
    pub fn of_all(size: usize, k: usize) -> Self {
        Self { size, k, members: CohortRows::All }
    }

    pub fn rows<'a>(&self, cloud: &'a Cloud) -> Box<dyn Iterator<Item = u32> + 'a> {
        let all = 0..cloud.len() as u32;
        match self.members {
            CohortRows::All => Box::new(all),
            CohortRows::Class(class) => Box::new(cloud.labels.members(class).iter().copied()),
            CohortRows::Unlabelled => Box::new(all.filter(|&row| cloud.labels.class_of(row).is_none())),
        }
    }
}

/// Returns m, the estimated intrinsic dimension rounded to a whole number, which keeps k stable against noise in the
/// estimate.
fn whole_dimension(dimension: f64) -> f64 {
    dimension.round().max(1.0)
}

/// Returns k for `size` points, by the formula in the module's documentation.
fn k_for(size: usize, dimension: f64) -> usize {
    let size = size as f64;
    let fraction = FRACTION_SCALE * FRACTION_BASE.powf(whole_dimension(dimension).powf(DIMENSION_EXPONENT));
    let small_cloud_k = (fraction * SMALL_CLOUD_SIZE).min(MAX_SMALL_CLOUD_FRACTION * size);
    ((fraction * size).max(small_cloud_k).round() as usize).max(PAPER_K)
}

/// Returns the k of a local graph, from 10 to 20. In low dimensions, ten neighbours can leave a cloud disconnected.
pub fn local_k(size: usize, dimension: f64) -> usize {
    k_for(size, dimension).min(2 * PAPER_K)
}

/// Returns the cohorts with their k, which is the `given` one or else the recommended one. Records the dimension and
/// any warnings in `summary`.
pub fn choose(given: Option<usize>, labels: &Labels, dimension: f64, summary: &mut Summary) -> Vec<Cohort> {
    let count = summary.points;
    summary.intrinsic_dimension = dimension.is_finite().then_some(dimension);
    let mut cohorts = match given {
        Some(k) => {
            summary.warnings.extend(warn_if_too_small(k, count, labels, dimension));
            vec![Cohort::of_all(count, k)]
        }
        None => cohorts(count, labels, dimension),
    };
    if count - 1 < given.unwrap_or(PAPER_K) {
        let k = summary.reduce_k(given.unwrap_or(PAPER_K), count - 1, "other points");
        for cohort in &mut cohorts {
            cohort.k = k;
        }
    }
    cohorts
}

/// Records the median and the range of the cohorts' k in `summary`.
pub fn describe(cohorts: &[Cohort], summary: &mut Summary) {
    summary.k = Some(median_k(cohorts));
    let (min, max) = k_range(cohorts).into_inner();
    summary.k_range = if min == max { None } else { Some([min, max]) };
}

/// Whether the k in `summary` is the one that the automatic choice gives for its cloud.
pub fn has_automatic_k(summary: &Summary, labels: &Labels) -> bool {
    let mut chosen = Summary { points: summary.points, ..Summary::default() };
    describe(&choose(None, labels, summary.intrinsic_dimension.unwrap_or(f64::INFINITY), &mut chosen), &mut chosen);
    summary.landmarks.is_some() || summary.k_range.is_some() || chosen.k == summary.k
}

/// Returns each node's k, given one of `ks` for each cohort. A node with rows in several cohorts gets the maximum.
pub fn by_node(context: Context, cohorts: &[Cohort], ks: impl Iterator<Item = usize>) -> Result<Buffer<u32>> {
    let Context { cloud, control, .. } = context;
    let nodes = &cloud.points()?.nodes;
    let mut by_node = Buffer::filled(0, nodes.len(), control)?;
    for (cohort, k) in cohorts.iter().zip(ks) {
        for node in cohort.rows(cloud).map(|row| nodes.node_of(row)) {
            by_node[node] = by_node[node].max(k as u32);
        }
    }
    Ok(by_node)
}

/// Makes a cohort of each class, and one of the unlabelled rows. A class is ranked on its own, so its k depends on its
/// own size.
fn cohorts(count: usize, labels: &Labels, dimension: f64) -> Vec<Cohort> {
    let cohort = |size: usize, members| Cohort { size, k: k_for(size, dimension), members };
    let of_class = |class| cohort(labels.members(class).len(), CohortRows::Class(class));
    let mut cohorts: Vec<Cohort> = (0..labels.class_count()).map(of_class).collect();
    let unlabelled = count - cohorts.iter().map(|cohort| cohort.size).sum::<usize>();
    if unlabelled > 0 {
        cohorts.push(cohort(unlabelled, CohortRows::Unlabelled));
    }
    // Cohorts with similar k share one, so that the graph is the paper's plain kNN graph.
    let median = median_k(&cohorts);
    let (min, max) = k_range(&cohorts).into_inner();
    if max as f64 <= MAX_SHARED_K_RATIO * min as f64 {
        for cohort in &mut cohorts {
            cohort.k = median;
        }
    }
    cohorts
}

/// Returns the median k over all points.
fn median_k(cohorts: &[Cohort]) -> usize {
    let mut sizes: Vec<(usize, usize)> = cohorts.iter().map(|cohort| (cohort.k, cohort.size)).collect();
    sizes.sort_unstable();
    let mut remaining = sizes.iter().map(|&(_, size)| size).sum::<usize>().div_ceil(2);
    for (k, size) in sizes {
        if size >= remaining {
            return k;
        }
        remaining -= size;
    }
    PAPER_K
}

pub fn k_range(cohorts: &[Cohort]) -> RangeInclusive<usize> {
    let ks = || cohorts.iter().map(|cohort| cohort.k);
    ks().min().unwrap_or(usize::MAX)..=ks().max().unwrap_or(0)
}

/// Returns the median k that the automatic choice would give.
pub fn recommended_k(count: usize, labels: &Labels, dimension: f64) -> usize {
    median_k(&cohorts(count, labels, dimension))
}

/// Returns the recommended k if it exceeds `k · 2^m`. Step length grows as k^(1/m), so steps with `k` neighbours are
/// then less than half as long as recommended.
fn recommended_if_much_larger(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<usize> {
    let recommended = recommended_k(count, labels, dimension);
    let is_much_larger = recommended > PAPER_K && recommended as f64 > k as f64 * whole_dimension(dimension).exp2();
    is_much_larger.then_some(recommended)
}

fn warn_if_too_small(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<Warning> {
    let message = format!(
        "k = {k} is too small for a meaningful order on data of about {} intrinsic \
         dimensions: scores will mostly reflect local noise; omit `k`, or use about {}",
        whole_dimension(dimension),
        recommended_if_much_larger(k, count, labels, dimension)?
    );
    Some(Warning::new("k_too_small", message))
}

/// Returns a warning if the caller's neighbour lists are too short. Lists of fewer than five get it at any estimated
/// dimension, unless the cloud is tiny.
pub fn warn_if_given_lists_too_short(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<Warning> {
    let recommended = match recommended_if_much_larger(k, count, labels, dimension) {
        Some(recommended) => recommended,
        None if 2 * k < PAPER_K && count > 2 * PAPER_K => PAPER_K,
        None => return None,
    };
    let message = format!(
        "k = {k} neighbours a point are too few for a meaningful order: scores will mostly reflect local noise; \
         send about {recommended}, or the points themselves"
    );
    Some(Warning::new("k_too_small", message))
}
