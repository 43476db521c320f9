//! Estimates the distance between near-copies in a cloud that consists mostly of them.
//!
//! In such a cloud the median k-th distance is itself a distance between copies, so it cannot serve as the reference.
//! Instead, this looks for a large gap in the sorted distances from a probe point, between its copies and all other
//! points.

use crate::linalg::Subset;
use crate::linalg::distance::{distance2, prefetch_row};
use crate::prelude::*;
use crate::util::sampling::{draw, median};
use crate::util::simd;

/// The number of points whose distances to all others are examined.
const PROBE_COUNT: usize = 64;
const PROBE_SEED: u64 = 5;
/// Among fewer points, large gaps are common by chance.
const MIN_POINTS: usize = 20;
/// A group with more than this fraction of the points is a cluster, and not a set of copies.
const MAX_GROUP_FRACTION: f64 = 0.2;
/// Either of these is evidence of near-copies. Chance gives fewer such gaps, even for points on a line.
const CRITERIA: [GapCriterion; 2] =
    [GapCriterion { min_ratio: 5.0, min_fraction: 0.5 }, GapCriterion { min_ratio: 20.0, min_fraction: 0.25 }];
/// With fewer columns than this, one of them may be in a unit so small that real differences look like noise.
const MANY_COLUMNS: usize = 32;
/// While distances are measured, the row this far ahead is prefetched.
const PREFETCH_DISTANCE: usize = 16;

/// Requires at least `min_fraction` of the probes to have a gap with `to / from ≥ min_ratio`.
struct GapCriterion {
    min_ratio: f64,
    min_fraction: f64,
}

/// A gap between two consecutive sorted distances from a probe.
#[derive(Clone, Copy)]
struct DistanceGap {
    probe: u32,
    /// The farthest point before the gap.
    copy: u32,
    from: f64,
    to: f64,
}

/// Returns a distance that separates near-copies from other points, if many of the distinct `points` have such copies.
/// It is the median of √(from · to) over the large gaps.
pub fn near_copy_distance(points: Subset, control: &Control) -> Result<Option<f64>> {
    if points.len() < MIN_POINTS {
        return Ok(None);
    }
    let probes = points.rows_of(&draw(points.len(), PROBE_COUNT, PROBE_SEED));
    let gaps: Vec<Option<DistanceGap>> =
        probes.par_iter().map(|&probe| widest_gap(points, probe, control)).par_try_collect()?;
    let wide_gaps = |criterion: &GapCriterion| {
        let wide: Vec<DistanceGap> =
            gaps.iter().flatten().filter(|gap| gap.to >= criterion.min_ratio * gap.from).copied().collect();
        (wide.len() as f64 >= criterion.min_fraction * probes.len() as f64).then_some(wide)
    };
    let Some(wide) = CRITERIA.iter().find_map(wide_gaps) else { return Ok(None) };
    if points.columns() < MANY_COLUMNS && differ_in_a_column(points, &wide) {
        return Ok(None);
    }
    Ok(median(&mut wide.iter().map(|gap| gap.from.sqrt() * gap.to.sqrt()).collect::<Vec<_>>()))
}

/// Returns the gap with the largest ratio `to / from` among the nearest points of `probe`.
fn widest_gap(points: Subset, probe: u32, control: &Control) -> Result<Option<DistanceGap>> {
    control.check()?;
    let link = |(index, &row): (usize, &u32)| {
        if let Some(&ahead) = points.rows.get(index + PREFETCH_DISTANCE) {
            prefetch_row(points.matrix, ahead);
        }
        (distance2(simd::best(), points.matrix, probe, points.matrix, row).sqrt(), row)
    };
    let mut links =
        points.rows.iter().enumerate().map(link).filter(|&(distance, _)| distance > 0.0).collect_in(control)?;
    let max_group_size = (MAX_GROUP_FRACTION * links.len() as f64) as usize;
    if max_group_size == 0 {
        return Ok(None);
    }
    let by_distance = |(a, _): &(f64, u32), (b, _): &(f64, u32)| a.total_cmp(b);
    links.select_nth_unstable_by(max_group_size, by_distance);
    links[..max_group_size].sort_unstable_by(by_distance);
    let pairs = links.iter().zip(&links[1..=max_group_size]);
    let gaps = pairs.map(|(&(from, copy), &(to, _))| DistanceGap { probe, copy, from, to });
    Ok(gaps.max_by(|a, b| (a.to / a.from).total_cmp(&(b.to / b.from))))
}

/// Whether there is a column in which the supposed copies differ over half as much as unrelated points do.
fn differ_in_a_column(points: Subset, gaps: &[DistanceGap]) -> bool {
    (0..points.columns()).any(|column| {
        let difference = |a: u32, b: u32| (points.matrix.get(a, column) - points.matrix.get(b, column)).abs();
        let from_copies: f64 = gaps.iter().map(|gap| difference(gap.probe, gap.copy)).sum();
        let others = gaps.iter().cycle().skip(gaps.len() / 2);
        let from_others: f64 = gaps.iter().zip(others).map(|(gap, other)| difference(gap.probe, other.probe)).sum();
        from_copies > from_others / 2.0
    })
}
