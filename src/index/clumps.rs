//! Finds large clumps of near-copies.
//!
//! Distances within a clump are so small, relative to those between clumps, that neither quantised codes nor `f32` can
//! resolve them. Each clump is therefore searched as a separate cloud, at its own scale.

use super::exact::exact_knn;
use super::task::GroundTruth;
use crate::linalg::Subset;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::sampling::median;
use crate::util::simd;

/// The radius of a clump, as a fraction of the median distance between two points.
const RELATIVE_RADIUS: f64 = 0.05;
/// A clump must have no outside point within this many radii of its centre. By the triangle inequality, its members are
/// then nearer to each other than to any outside point.
const ISOLATION_RADII: f64 = 3.0;
/// Clumps are looked for only if at least this fraction of the sample appears to lie in one.
const MIN_CLUMPED_FRACTION: f64 = 0.1;

/// Returns one list for each clump of more than `k` points, followed by a list of all other points. Returns `None` if
/// there is no such clump, or if one clump holds every point.
pub fn find_clumps(points: Subset, sample: &GroundTruth, k: usize, control: &Control) -> Result<Option<Lists>> {
    let rows = points.rows_of(&sample.queries);
    let distance_between =
        |one: u32, other: u32| distance2(simd::best(), points.matrix, one, points.matrix, other).sqrt();
    let opposite = rows.iter().cycle().skip(rows.len() / 2);
    let mut distances: Vec<f64> =
        rows.iter().zip(opposite).map(|(&one, &other)| distance_between(one, other)).collect();
    let radius = RELATIVE_RADIUS * median(&mut distances).unwrap_or(0.0);

    let is_dense = |&(index, _): &(usize, &u32)| sample.kth_distance2(index).sqrt() < radius;
    let mut centres: Vec<u32> = Vec::new();
    let mut sampled_members = 0;
    for (_, &row) in rows.iter().enumerate().filter(is_dense) {
        let breaks_isolation =
            |&other: &u32| (radius..ISOLATION_RADII * radius).contains(&distance_between(row, other));
        if centres.iter().any(|&centre| distance_between(centre, row) <= radius) {
            sampled_members += 1;
        } else if !rows.iter().any(breaks_isolation) {
            centres.push(row);
        }
    }
    if f64::from(sampled_members) < MIN_CLUMPED_FRACTION * rows.len() as f64 {
        return Ok(None);
    }

    // A search never returns the query itself, so the centres are assigned to their clumps separately.
    let nearest = exact_knn(points, points.with_rows(&centres), 1, &control.quiet())?;
    // A point's distance to the nearest centre, and the index of that centre.
    let assign = |point: u32| {
        if let Some(clump) = centres.iter().position(|&centre| centre == points.row_of(point)) {
            return (0.0, clump as u32);
        }
        nearest.pairs(point as usize).next().map_or((f64::MAX, 0), |(distance2, clump)| (distance2.sqrt(), clump))
    };
    let assignments = (0..points.len() as u32).into_par_iter().map(assign).par_collect_in(control)?;
    let mut sizes = vec![0; centres.len()];
    let mut is_isolated = vec![true; centres.len()];
    for &(distance, clump) in &assignments {
        sizes[clump as usize] += usize::from(distance <= radius);
        is_isolated[clump as usize] &= distance <= radius || distance > ISOLATION_RADII * radius;
    }
    let is_far_from_other_centres = |clump: usize| {
        let mut others = centres.iter().filter(|&&other| other != centres[clump]);
        others.all(|&other| distance_between(centres[clump], other) > 2.0 * ISOLATION_RADII * radius)
    };
    let kept: Vec<u32> = (0..centres.len())
        .filter(|&clump| sizes[clump] > k && is_isolated[clump] && is_far_from_other_centres(clump))
        .map(|clump| clump as u32)
        .collect();
    let list_of = |&(distance, clump): &(f64, u32)| match kept.binary_search(&clump) {
        Ok(list) if distance <= radius => list as u32,
        _ => kept.len() as u32,
    };
    let lists = Lists::grouped(kept.len() + 1, assignments.iter().map(list_of).zip(0..), control)?;
    if kept.is_empty() || lists.get(0).len() == points.len() {
        return Ok(None);
    }
    Ok(Some(lists))
}
