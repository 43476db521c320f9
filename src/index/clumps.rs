//! Finds large clumps of near-copies. Beside the distances between clumps, no code or `f32` tells their points apart, so
//! each is better searched as a cloud of its own.

use super::exact::exact_among;
use super::task::GroundTruth;
use crate::linalg::Subset;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::sampling::median;
use crate::util::simd;

/// A clump lies within this share of the usual distance between any two points.
const RADIUS_SHARE: f64 = 0.05;
/// With no other point within this many radii of its centre, a clump's points have their neighbours in it.
const ISOLATION: f64 = 3.0;
/// Clumps are only looked for if this share of the sample seems to lie in some.
const MIN_SHARE: f64 = 0.1;

/// The points of each clump that has over `k`, and in the last list all others. `None` if there is no clump.
pub fn find_clumps(points: Subset, sample: &GroundTruth, k: usize, control: &Control) -> Result<Option<Lists>> {
    let rows = points.rows_of(&sample.queries);
    let between = |one: u32, other: u32| distance2(simd::best(), points.matrix, one, points.matrix, other).sqrt();
    let opposite = rows.iter().cycle().skip(rows.len() / 2);
    let mut distances: Vec<f64> = rows.iter().zip(opposite).map(|(&one, &other)| between(one, other)).collect();
    let radius = RADIUS_SHARE * median(&mut distances).unwrap_or(0.0);

    let is_crowded = |&(at, _): &(usize, &u32)| sample.kth_distance2(at).sqrt() < radius;
    let mut centres: Vec<u32> = Vec::new();
    let mut sampled_members = 0;
    for (_, &row) in rows.iter().enumerate().filter(is_crowded) {
        let is_in_gap = |&other: &u32| (radius..ISOLATION * radius).contains(&between(row, other));
        if centres.iter().any(|&centre| between(centre, row) <= radius) {
            sampled_members += 1;
        } else if !rows.iter().any(is_in_gap) {
            centres.push(row);
        }
    }
    if f64::from(sampled_members) < MIN_SHARE * rows.len() as f64 {
        return Ok(None);
    }

    // A centre is not its own neighbour, so the search gives it the next centre.
    let nearest = exact_among(points, points.with_rows(&centres), 1, &control.quiet())?;
    let home = |point: u32| match centres.iter().position(|&centre| centre == points.row_of(point)) {
        Some(own) => (0.0, own as u32),
        None => nearest.pairs(point as usize).next().map_or((f64::MAX, 0), |(distance2, own)| (distance2.sqrt(), own)),
    };
    let homes = (0..points.len() as u32).into_par_iter().map(home).par_collect_in(control)?;
    let mut sizes = vec![0; centres.len()];
    let mut is_isolated = vec![true; centres.len()];
    for &(distance, clump) in &homes {
        sizes[clump as usize] += usize::from(distance <= radius);
        is_isolated[clump as usize] &= distance <= radius || distance > ISOLATION * radius;
    }
    let is_apart = |clump: usize| {
        let mut others = centres.iter().filter(|&&other| other != centres[clump]);
        others.all(|&other| between(centres[clump], other) > 2.0 * ISOLATION * radius)
    };
    let kept: Vec<u32> = (0..centres.len())
        .filter(|&clump| sizes[clump] > k && is_isolated[clump] && is_apart(clump))
        .map(|clump| clump as u32)
        .collect();
    let list_of = |&(distance, clump): &(f64, u32)| {
        kept.binary_search(&clump).ok().filter(|_| distance <= radius).unwrap_or(kept.len()) as u32
    };
    let lists = Lists::grouped(kept.len() + 1, homes.iter().map(list_of).zip(0..), control)?;
    Ok((!kept.is_empty() && lists.get(0).len() < points.len()).then_some(lists))
}
