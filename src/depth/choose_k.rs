//! How many neighbours a cloud needs for its depths to mean something.
//!
//! A walk reaches about h/√α, where h is the length of a step. For it to tell the middle of a
//! cloud from its edge, h must be a fixed share of the cloud's width: so in m dimensions k must be
//! a fixed share of the points, which falls quickly with m.

use super::summary::Summary;
use crate::cloud::{Labels, Sites};
use crate::error::Warning;

pub const PAPER_K: usize = 10;

/// Points that get the same k: a class, the unlabelled points, or the whole cloud.
pub struct Cohort {
    pub rows: Vec<u32>,
    pub k: usize,
}

fn share_of_points(dimension: f64) -> f64 {
    // Whole dimensions keep the choice steady against the noise of the estimate.
    // The curve is 0.4 on a line, 0.27 in the plane, 0.04 in five dimensions and 0.0004 in ten.
    0.5 * 0.8f64.powf(dimension.round().max(1.0).powf(1.5))
}

fn k_for(size: usize, dimension: f64) -> usize {
    let (size, share) = (size as f64, share_of_points(dimension));
    // A small cloud is noisy, so it gets the k of a thousand points, as far as it can afford that.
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
            vec![Cohort { rows: (0..count as u32).collect(), k }]
        }
        None => cohorts(count, labels, dimension),
    };
    if count - 1 < given.unwrap_or(PAPER_K) {
        let k = summary.reduce_k(given.unwrap_or(PAPER_K), count - 1, "other points");
        cohorts.iter_mut().for_each(|cohort| cohort.k = k);
    }
    cohorts
}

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

/// The greatest of `ks`, one for each cohort, among the rows on each site.
pub fn by_site(cohorts: &[Cohort], ks: impl Iterator<Item = usize>, sites: &Sites) -> Vec<u32> {
    let mut by_site = vec![0; sites.len()];
    for (cohort, k) in cohorts.iter().zip(ks) {
        for site in cohort.rows.iter().map(|&row| sites.of_row[row as usize] as usize) {
            by_site[site] = by_site[site].max(k as u32);
        }
    }
    by_site
}

/// A class is ranked by itself, so its own size sets its k.
fn cohorts(count: usize, labels: &Labels, dimension: f64) -> Vec<Cohort> {
    let unlabelled = (0..count as u32).filter(|&row| labels.class_of(row).is_none()).collect();
    let members = (0..labels.class_count()).map(|class| labels.members(class).to_vec()).chain([unlabelled]);
    let cohort = |rows: Vec<u32>| Cohort { k: k_for(rows.len(), dimension), rows };
    let mut cohorts: Vec<Cohort> = members.filter(|rows| !rows.is_empty()).map(cohort).collect();
    // Where one k will do, the graph stays the paper's.
    let (typical, [least, most]) = (typical_k(&cohorts), k_range(&cohorts));
    if 2 * most <= 3 * least {
        cohorts.iter_mut().for_each(|cohort| cohort.k = typical);
    }
    cohorts
}

/// The k of the median point.
fn typical_k(cohorts: &[Cohort]) -> usize {
    let mut sizes: Vec<(usize, usize)> = cohorts.iter().map(|cohort| (cohort.k, cohort.rows.len())).collect();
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

/// The k of the median point, were it chosen.
pub fn needed(count: usize, labels: &Labels, dimension: f64) -> usize {
    typical_k(&cohorts(count, labels, dimension))
}

/// The k that is needed, if steps with `k` neighbours are less than half as long as with that.
fn far_larger(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<usize> {
    Some(needed(count, labels, dimension))
        .filter(|&chosen| chosen > PAPER_K && chosen as f64 > k as f64 * dimension.round().max(1.0).exp2())
}

fn too_small(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<Warning> {
    let message = format!(
        "k = {k} is too small for a meaningful order on data of about {} intrinsic \
         dimensions: scores will mostly reflect local noise; omit `k`, or use about {}",
        dimension.round().max(1.0),
        far_larger(k, count, labels, dimension)?
    );
    Some(Warning::new("k_too_small", message))
}

/// For the caller's own lists. Very short ones cannot even tell the dimension.
pub fn too_few_given(k: usize, count: usize, labels: &Labels, dimension: f64) -> Option<Warning> {
    let needed =
        far_larger(k, count, labels, dimension).or((2 * k < PAPER_K && count > 2 * PAPER_K).then_some(PAPER_K))?;
    let message = format!(
        "k = {k} neighbours a point are too few for a meaningful order: scores will mostly reflect local noise; \
         send about {needed}, or the points themselves"
    );
    Some(Warning::new("k_too_small", message))
}
