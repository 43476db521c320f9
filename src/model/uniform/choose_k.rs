//! How many neighbours a cloud needs for its depths to mean something.
//!
//! A walker travels about h/√α, where h is the length of a step. For it to tell the middle of a
//! cloud from its edge, h must be a fixed share of the cloud's width: so in m dimensions k must be
//! a fixed share of the points, which falls quickly with m.

use crate::model::cloud::{Cloud, Context};
use crate::model::options::{PAPER_K, Summary};
use crate::prelude::*;
use crate::table::Labels;

/// Rows that get the same k: a class, the unlabelled rows, or the whole cloud.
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

/// The ratio k/n that suits an intrinsic `dimension`.
fn share_of_points(dimension: f64) -> f64 {
    // Whole dimensions keep the choice steady against the noise of the estimate.
    // The curve is 0.4 on a line, 0.27 in the plane, 0.04 in five dimensions and 0.0004 in ten.
    0.5 * 0.8f64.powf(dimension.round().max(1.0).powf(1.5))
}

fn k_for(size: usize, dimension: f64) -> usize {
    let size = size as f64;
    let share = share_of_points(dimension);
    // A small cloud is noisy, so it gets the k of a thousand points, up to 35% of its points.
    ((share * size).max((share * 1000.0).min(0.35 * size)).round() as usize).max(PAPER_K)
}

/// The least k that keeps a cloud in one piece: in few dimensions, ten neighbours leave gaps.
pub fn for_short_steps(size: usize, dimension: f64) -> usize {
    k_for(size, dimension).min(2 * PAPER_K)
}

/// The k of every point: the `given` one, or one that suits the cloud. Notes the reasons in `summary`.
pub fn choose(given: Option<usize>, labels: &Labels, dimension: f64, summary: &mut Summary) -> Vec<Cohort> {
    let count = summary.points;
    summary.intrinsic_dimension = dimension.is_finite().then_some(dimension);
    let mut cohorts = match given {
        Some(k) => {
            summary.warnings.extend(too_small(k, count, labels, dimension));
            vec![Cohort::of_all(count, k)]
        }
        None => cohorts(count, labels, dimension),
    };
    if count - 1 < given.unwrap_or(PAPER_K) {
        let k = summary.reduce_k(given.unwrap_or(PAPER_K), count - 1, "other points");
        cohorts.iter_mut().for_each(|cohort| cohort.k = k);
    }
    cohorts
}

/// Notes the cohorts' k in `summary`.
pub fn describe(cohorts: &[Cohort], summary: &mut Summary) {
    summary.k = Some(typical_k(cohorts));
    summary.k_range = Some(k_range(cohorts)).filter(|[least, most]| least != most);
}

/// Whether the k in `summary` is the one that would be chosen for its cloud.
pub fn would_choose(summary: &Summary, labels: &Labels) -> bool {
    let mut chosen = Summary { points: summary.points, ..Summary::default() };
    describe(&choose(None, labels, summary.intrinsic_dimension.unwrap_or(f64::INFINITY), &mut chosen), &mut chosen);
    summary.landmarks.is_some() || summary.k_range.is_some() || chosen.k == summary.k
}

/// Each node's k, given `ks` for the cohorts. A node with rows in several cohorts gets the greatest.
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

/// A class is ranked by itself, so its own size sets its k.
fn cohorts(count: usize, labels: &Labels, dimension: f64) -> Vec<Cohort> {
    let cohort = |size: usize, members| Cohort { size, k: k_for(size, dimension), members };
    let of_class = |class| cohort(labels.members(class).len(), CohortRows::Class(class));
    let mut cohorts: Vec<Cohort> = (0..labels.class_count()).map(of_class).collect();
    let unlabelled = count - cohorts.iter().map(|cohort| cohort.size).sum::<usize>();
    cohorts.extend((unlabelled > 0).then(|| cohort(unlabelled, CohortRows::Unlabelled)));
    // Cohorts with similar k share one, so that the graph is the paper's plain kNN graph.
    let typical = typical_k(&cohorts);
    let [least, most] = k_range(&cohorts);
    if 2 * most <= 3 * least {
        cohorts.iter_mut().for_each(|cohort| cohort.k = typical);
    }
    cohorts
}

/// The k of the median point.
fn typical_k(cohorts: &[Cohort]) -> usize {
    let mut sizes: Vec<(usize, usize)> = cohorts.iter().map(|cohort| (cohort.k, cohort.size)).collect();
    sizes.sort_unstable();
    let mut left = sizes.iter().map(|&(_, size)| size).sum::<usize>().div_ceil(2);
    let holds_median = |&(_, size): &(usize, usize)| {
        left = left.saturating_sub(size);
        left == 0
    };
    sizes.into_iter().find(holds_median).map_or(PAPER_K, |(k, _)| k)
}

pub fn k_range(cohorts: &[Cohort]) -> [usize; 2] {
    cohorts.iter().fold([usize::MAX, 0], |[least, most], cohort| [least.min(cohort.k), most.max(cohort.k)])
}

/// The k that the median point would get if none were given.
pub fn needed(count: usize, labels: &Labels, dimension: f64) -> usize {
    typical_k(&cohorts(count, labels, dimension))
}

/// The k that is needed, if steps with `k` neighbours are less than half as long as with that.
fn needed_if_far_larger(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<usize> {
    Some(needed(count, labels, dimension))
        .filter(|&chosen| chosen > PAPER_K && chosen as f64 > k as f64 * dimension.round().max(1.0).exp2())
}

fn too_small(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<Warning> {
    let message = format!(
        "k = {k} is too small for a meaningful order on data of about {} intrinsic \
         dimensions: scores will mostly reflect local noise; omit `k`, or use about {}",
        dimension.round().max(1.0),
        needed_if_far_larger(k, count, labels, dimension)?
    );
    Some(Warning::new("k_too_small", message))
}

/// A warning if the caller's own lists are too short. The shortest get it whatever dimension they suggest.
pub fn too_few_given(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<Warning> {
    let least = (2 * k < PAPER_K && count > 2 * PAPER_K).then_some(PAPER_K);
    let needed = needed_if_far_larger(k, count, labels, dimension).or(least)?;
    let message = format!(
        "k = {k} neighbours a point are too few for a meaningful order: scores will mostly reflect local noise; \
         send about {needed}, or the points themselves"
    );
    Some(Warning::new("k_too_small", message))
}
