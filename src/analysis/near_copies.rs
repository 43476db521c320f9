//! Tells the distance between near-copies in a cloud that mostly consists of them. Its usual distance between neighbours
//! is then that of the copies, and cannot be the measure. Instead, a point's sorted distances leap from its copies to
//! all else.

use crate::linalg::Subset;
use crate::linalg::distance::{distance2, prefetch_row};
use crate::prelude::*;
use crate::util::sampling::{draw, median};
use crate::util::simd;

const PROBES: usize = 64;
/// Among fewer points, leaps are common by chance.
const MIN_POINTS: usize = 20;
/// A group of more than this share of the points is a cluster.
const MAX_GROUP_SHARE: f64 = 0.2;
/// It takes a leap by one of these factors for the share of the probes beside it. Even on a line, chance gives fewer.
const EVIDENCE: [(f64, f64); 2] = [(5.0, 0.5), (20.0, 0.25)];
/// With fewer columns than this, one may be in a unit so small that it passes for noise.
const MANY_COLUMNS: usize = 32;

/// A gap in a probe's sorted distances.
#[derive(Clone, Copy)]
struct Leap {
    probe: u32,
    /// The farthest point before the gap.
    copy: u32,
    from: f64,
    to: f64,
}

/// A distance that parts near-copies from other points, if many of the distinct `points` have such copies.
pub fn near_copy_distance(points: Subset, control: &Control) -> Result<Option<f64>> {
    if points.len() < MIN_POINTS {
        return Ok(None);
    }
    let probes = points.rows_of(&draw(points.len(), PROBES, 5));
    let leaps: Vec<Option<Leap>> =
        probes.par_iter().map(|&probe| widest_leap(points, probe, control)).collect::<Result<_>>()?;
    let with_enough = |&(factor, share): &(f64, f64)| {
        let wide: Vec<Leap> = leaps.iter().flatten().filter(|leap| leap.to >= factor * leap.from).copied().collect();
        (wide.len() as f64 >= share * probes.len() as f64).then_some(wide)
    };
    let Some(wide) = EVIDENCE.iter().find_map(with_enough) else { return Ok(None) };
    if points.columns() < MANY_COLUMNS && differ_in_a_column(points, &wide) {
        return Ok(None);
    }
    Ok(median(&mut wide.iter().map(|leap| leap.from.sqrt() * leap.to.sqrt()).collect::<Vec<_>>()))
}

fn widest_leap(points: Subset, probe: u32, control: &Control) -> Result<Option<Leap>> {
    control.check()?;
    let link = |(at, &row): (usize, &u32)| {
        if let Some(&ahead) = points.rows.get(at + 16) {
            prefetch_row(points.matrix, ahead);
        }
        (distance2(simd::best(), points.matrix, probe, points.matrix, row).sqrt(), row)
    };
    let mut links = points.rows.iter().enumerate().map(link).filter(|link| link.0 > 0.0).collect_in(control)?;
    let most = (MAX_GROUP_SHARE * links.len() as f64) as usize;
    if most == 0 {
        return Ok(None);
    }
    let by_distance = |a: &(f64, u32), b: &(f64, u32)| a.0.total_cmp(&b.0);
    links.select_nth_unstable_by(most, by_distance);
    links[..most].sort_unstable_by(by_distance);
    let leaps = links[..=most].windows(2).map(|pair| Leap { probe, copy: pair[0].1, from: pair[0].0, to: pair[1].0 });
    Ok(leaps.max_by(|a, b| (a.to / a.from).total_cmp(&(b.to / b.from))))
}

/// Whether in some column, the supposed copies differ about as much as unrelated points do.
fn differ_in_a_column(points: Subset, leaps: &[Leap]) -> bool {
    (0..points.columns()).any(|column| {
        let gap = |a: u32, b: u32| (points.matrix.get(a, column) - points.matrix.get(b, column)).abs();
        let from_copies: f64 = leaps.iter().map(|leap| gap(leap.probe, leap.copy)).sum();
        let others = leaps.iter().cycle().skip(leaps.len() / 2);
        let from_others: f64 = leaps.iter().zip(others).map(|(leap, other)| gap(leap.probe, other.probe)).sum();
        from_copies > from_others / 2.0
    })
}
