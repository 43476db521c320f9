//! How far out a point lies: the inverse of density that the teleport is made from.

use rayon::prelude::*;

use super::cells::Cells;
use super::residual::residual;
use crate::cloud::{Matrix, Sites, Subset};
use crate::control::Control;
use crate::depth::choose_k::PAPER_K;
use crate::error::Result;
use crate::index::Neighbors;
use crate::sampling::quantile;

/// A point is isolated from where its neighbours are so many times as far as the upper quartile's.
const ISOLATED: f64 = 1.5;
/// Isolation adds at most so many middle distances, so that a lone point in the tail stays ahead of a far clump.
const MOST_ISOLATION: f64 = 1.2;
/// The residual's weight at so many columns and more. With few, any neighbours span every direction.
const RESIDUAL_WEIGHT: f64 = 6.0;
const WIDE: f64 = 512.0;
const NARROWEST: usize = 32;
const RIDGE: f64 = 0.02;
const BATCH: usize = 256;

/// What one class's remoteness is measured against.
pub struct Yardstick {
    cells: Cells,
    residual_weight: f64,
    /// A low quantile of the residual's ratio to the distance from the bulk. Near-copies explain each
    /// other wholly, and get this instead.
    least_ratio: f64,
    /// The upper quartile of the mean distance to the neighbours.
    usual_near: f64,
    /// The middle point's distance from the bulk.
    middle: f64,
}

/// The terms of one point.
#[derive(Clone, Copy, Default)]
struct Terms {
    far: f64,
    near: f64,
    residual: f64,
}

/// Some points' nearest sites, after their squared distances, and how many other copies each has.
type Surroundings<'a> = dyn Fn(usize) -> (Vec<(f64, u32)>, u32) + Sync + 'a;

impl Yardstick {
    /// Also returns the logarithm of each site's remoteness. `is_whole` is false for one class of
    /// several: what is foreign to a class comes in groups, which the residual would excuse.
    pub fn fit(
        matrix: &Matrix,
        sites: &Sites,
        neighbors: &Neighbors,
        is_whole: bool,
        control: &Control,
    ) -> Result<(Self, Vec<f64>)> {
        let _memory = control.lease(4 * sites.of_row.len() + 48 * sites.len())?;
        let copies =
            sites.rows.iter().zip(&sites.copies).flat_map(|(&row, &copies)| std::iter::repeat_n(row, copies as usize));
        let cells = Cells::new(Subset { matrix, rows: &copies.collect::<Vec<_>>() }, control)?;
        let width = (matrix.columns() as f64 / WIDE).min(1.0);
        let residual_weight =
            if is_whole && matrix.columns() >= NARROWEST { RESIDUAL_WEIGHT * width * width } else { 0.0 };
        let mut yardstick = Self { cells, residual_weight, least_ratio: 0.0, usual_near: 0.0, middle: 0.0 };

        let around = |site: usize| (neighbors.pairs(site).take(PAPER_K).collect(), sites.copies[site] - 1);
        let terms = yardstick.terms(sites.within(matrix), matrix, sites, &around, control)?;
        let positive =
            |term: fn(&Terms) -> f64| terms.iter().map(term).filter(|value| value.is_normal()).collect::<Vec<_>>();
        // A single site has no spread, and only its own size tells the unit.
        let size = || {
            let largest =
                (0..matrix.columns()).map(|column| matrix.get(sites.rows[0], column).abs()).fold(0.0, f64::max);
            if largest.is_normal() { largest } else { 1.0 }
        };
        yardstick.middle = quantile(&mut positive(|terms| terms.far), 0.5).unwrap_or_else(size);
        yardstick.least_ratio = quantile(&mut positive(|terms| terms.residual / terms.far), 0.1).unwrap_or(0.0);
        yardstick.usual_near =
            quantile(&mut terms.iter().map(|terms| terms.near).collect::<Vec<_>>(), 0.75).unwrap_or(0.0);
        let logs = terms.par_iter().with_min_len(4096).map(|&terms| yardstick.combine(terms)).collect();
        Ok((yardstick, logs))
    }

    /// The logarithms for new points, given their `nearest` among the `sites` of `stored`.
    pub fn of_new(
        &self,
        new: Subset,
        stored: &Matrix,
        sites: &Sites,
        nearest: &[&[(f64, u32)]],
        control: &Control,
    ) -> Result<Vec<f64>> {
        let around = |at: usize| (nearest[at].iter().copied().take(PAPER_K).collect(), 0);
        Ok(self.terms(new, stored, sites, &around, control)?.into_iter().map(|terms| self.combine(terms)).collect())
    }

    /// The logarithms by the distance from the bulk alone, for points whose neighbours here are unknown.
    pub fn of_strangers(&self, points: Subset, control: &Control) -> Result<Vec<f64>> {
        let batch = |rows: &[u32]| {
            control.check().map(|()| self.cells.distances(points.matrix, rows, &[self.least(); BATCH][..rows.len()]))
        };
        let batches: Vec<Vec<f64>> = points.rows.par_chunks(BATCH).map(batch).collect::<Result<_>>()?;
        Ok(batches.into_iter().flatten().map(f64::ln).collect())
    }

    fn terms(
        &self,
        points: Subset,
        stored: &Matrix,
        sites: &Sites,
        around: &Surroundings,
        control: &Control,
    ) -> Result<Vec<Terms>> {
        let mut terms = vec![Terms::default(); points.len()];
        terms.par_chunks_mut(BATCH).zip(points.rows.par_chunks(BATCH)).enumerate().try_for_each(
            |(batch, (terms, rows))| {
                let _memory = control.lease(128 * points.columns())?;
                let mut floors = Vec::with_capacity(rows.len());
                for (at, (terms, &row)) in terms.iter_mut().zip(rows).enumerate() {
                    let (nearest, copies) = around(batch * BATCH + at);
                    floors.push(nearest.first().filter(|_| copies == 0).map_or(0.0, |first| first.0.sqrt()));
                    terms.near = mean_distance(&nearest, copies, sites);
                    if self.residual_weight > 0.0 {
                        terms.residual = residual(points.matrix, row, sites.within(stored), &nearest, RIDGE);
                    }
                }
                terms
                    .iter_mut()
                    .zip(self.cells.distances(points.matrix, rows, &floors))
                    .for_each(|(terms, far)| terms.far = far);
                control.check()
            },
        )?;
        Ok(terms)
    }

    /// The distance of points that coincide with the whole bulk.
    fn least(&self) -> f64 {
        self.middle / 100.0
    }

    fn combine(&self, Terms { far, near, residual }: Terms) -> f64 {
        let far = far.max(self.least()).min(f64::MAX);
        let excess = if self.usual_near > 0.0 { near / (ISOLATED * self.usual_near) } else { 0.0 };
        let isolation = (excess * excess.sqrt() - 1.0).clamp(0.0, MOST_ISOLATION);
        ((far + isolation * self.middle) * (1.0 + self.residual_weight * (residual / far).max(self.least_ratio))).ln()
    }
}

/// To the nearest points, of which the first are a point's own `copies`.
fn mean_distance(nearest: &[(f64, u32)], copies: u32, sites: &Sites) -> f64 {
    let (mut taken, mut sum) = (PAPER_K.min(copies as usize), 0.0);
    for &(distance2, site) in nearest {
        let has_copies = sites.len() < sites.of_row.len();
        let places = (PAPER_K - taken).min(if has_copies { sites.copies[site as usize] as usize } else { 1 });
        (taken, sum) = (taken + places, sum + places as f64 * distance2.sqrt());
    }
    sum / taken.max(1) as f64
}
