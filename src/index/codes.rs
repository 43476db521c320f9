//! Scalar quantisation: maps each point to a *code* with 7 bits a column, inside the ball that
//! [`crate::linalg::byte_panel`] requires.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::linalg::byte_panel::{CodeMatrix, MAX_CODE, RADIUS};
use crate::linalg::distance::prefetch_row;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::dot;
use crate::linalg::{Scalar, Subset, with_values};
use crate::prelude::*;
use crate::util::sampling::{draw, quantile};
use crate::util::simd::{self, vectorized};

const MIN_SAMPLE_SIZE: usize = 1024;
/// The scale is chosen so that all but this many rows of the sample fit in the ball. A point that does not fit costs an
/// exact search, so the sample grows with the cloud.
const CLIPPED_SAMPLE_ROWS: f64 = 2.0;
/// The factor by which those rows could grow and still fit.
const RADIUS_MARGIN: f32 = 1.04;
/// A row whose squared norm in the [`Frame`] is at least this (10 times the median norm) is left out of the mean.
const EXTREME_NORM2: f32 = 100.0;
/// The code of a coordinate that equals the centre's.
const ZERO_CODE: f32 = 64.0;

/// The map `code = round((coordinate − centre) · scale) + ZERO_CODE`, with one scale for all columns.
pub struct ScalarQuantizer {
    centre: Vec<f64>,
    /// The number of quantisation steps in one unit of distance.
    pub scale: f64,
}

pub struct Codes {
    pub matrix: CodeMatrix,
    /// Whether each point was clipped to fit the ball or the range of a code, which distorts its distances.
    pub is_clipped: Buffer<bool>,
}

impl ScalarQuantizer {
    pub fn fit(points: Subset, control: &Control) -> Result<Self> {
        let width = points.columns();
        let frame = Frame::fit(points);
        let size = MIN_SAMPLE_SIZE.max(points.len() / 64);
        let rows = points.rows_of(&draw(points.len(), size.min(points.len() / 8 + 64), 7));
        let mut sample = FramedRows::new(points.with_rows(&rows), &frame, control)?;
        // Without the extreme rows, the mean is the centre of a smaller enclosing ball than the median is.
        let inliers =
            sample.values.chunks_exact(width).zip(&sample.norms2).filter(|&(_, &norm2)| norm2 < EXTREME_NORM2);
        let count = inliers.clone().count() as f32;
        let mut mean = vec![0.0; width];
        for (row, _) in inliers {
            for (mean, value) in mean.iter_mut().zip(row) {
                *mean += value / count;
            }
        }
        // The radius that a row needs, for its norm to fit the ball and each coordinate to fit the range of a code.
        let radius = |row: &mut [f32]| {
            for (value, mean) in row.iter_mut().zip(&mean) {
                *value -= mean;
            }
            let max_abs = row.iter().fold(0.0, |max_abs: f32, value| max_abs.max(value.abs()));
            f64::from(RADIUS_MARGIN * dot(row, row).sqrt().max(max_abs * RADIUS / (ZERO_CODE - 1.0)))
        };
        let mut radii: Vec<f64> = sample.values.par_chunks_mut(width).with_min_len(64).map(radius).par_collect();
        let radius = quantile(&mut radii, 1.0 - CLIPPED_SAMPLE_ROWS / size as f64).unwrap_or(0.0).max(1e-6);
        // Rounding adds about 1/12 for each column to a code's squared norm.
        let usable_radius = (f64::from(RADIUS).powi(2) - width as f64 / 10.0).max(1.0).sqrt() - 1.0;
        let centre =
            frame.centre.iter().zip(mean).map(|(centre, mean)| centre + f64::from(mean) / frame.scale).collect();
        Ok(Self { centre, scale: frame.scale * usable_radius / radius })
    }

    pub fn encode(&self, points: Subset, control: &Control) -> Result<Codes> {
        let width = points.columns();
        let is_clipped = (0..points.len()).map(|_| AtomicBool::new(false)).collect_in(control)?;
        let matrix = CodeMatrix::new(points.len(), width, control, |first, out| {
            let mut exact = vec![0.0; width];
            let mut rounded = vec![0.0; width];
            for (point, out) in (first..).zip(out) {
                if let Some(&ahead) = points.rows.get(point + 2) {
                    prefetch_row(points.matrix, ahead);
                }
                let span = points.matrix.span(points.rows[point]);
                let factor = points.matrix.factor(points.rows[point]);
                with_values!(points.matrix.values(), values => {
                    vectorized!(simd::best(), self.to_code_units(&values[span], factor, &mut exact))
                });
                let fits = vectorized!(simd::best(), round(&mut exact, &mut rounded, out));
                is_clipped[point].store(!fits, Relaxed);
            }
        })?;
        Ok(Codes { matrix, is_clipped: is_clipped.iter().map(|flag| flag.load(Relaxed)).collect_in(control)? })
    }

    #[inline(always)]
    fn to_code_units<T: Scalar>(&self, row: &[T], factor: f64, out: &mut [f32]) {
        for ((out, &value), centre) in out.iter_mut().zip(row).zip(&self.centre) {
            *out = (((value.into() * factor - centre) * self.scale) as f32).clamp(-1e12, 1e12);
        }
    }
}

/// Rounds `exact` to a `code`, shrinking it towards the centre until it fits the ball. Returns whether it fitted
/// without clipping. `rounded` is scratch space.
#[inline(always)]
fn round(exact: &mut [f32], rounded: &mut [f32], code: &mut [u8]) -> bool {
    // Adding 1.5 · 2²³ rounds a small number to an integer in the low bits of the mantissa. Unlike a cast, it
    // vectorises.
    const ROUNDING_BIAS: f32 = (3 << 22) as f32;
    let mut fitted = true;
    loop {
        let mut is_clamped = false;
        for ((rounded, &exact), code) in rounded.iter_mut().zip(&*exact).zip(&mut *code) {
            let shifted = (exact + ZERO_CODE).clamp(0.0, MAX_CODE.into()) + ROUNDING_BIAS;
            *code = shifted.to_bits() as u8;
            *rounded = shifted - ROUNDING_BIAS - ZERO_CODE;
            is_clamped |= exact.abs() > ZERO_CODE;
        }
        if dot(rounded, rounded) <= RADIUS * RADIUS {
            return fitted && !is_clamped;
        }
        let shrink = (0.98 * RADIUS / dot(exact, exact).sqrt()).min(0.98);
        exact.iter_mut().for_each(|value| *value *= shrink);
        fitted = false;
    }
}
