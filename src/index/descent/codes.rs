//! Scalar quantisation of a cloud into the ball that [`crate::linalg::byte_panel`] works in.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::linalg::byte_panel::{CodeMatrix, LARGEST_CODE, RADIUS};
use crate::linalg::distance::prefetch_row;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::dot;
use crate::linalg::{Scalar, Subset, with_values};
use crate::prelude::*;
use crate::util::sampling::{draw, quantile};
use crate::util::simd::{self, vectorized};

const MIN_SAMPLE: usize = 1024;
/// All but `MISFITS` rows of the sample must fit the ball, by a factor of `SPARE`. A point that does not fit costs an
/// exact search, so the sample grows with the cloud.
const MISFITS: f64 = 2.0;
const SPARE: f32 = 1.04;
/// The code of a coordinate at the centre.
const MIDDLE: f32 = 64.0;

pub struct Encoder {
    centre: Vec<f64>,
    /// The length in codes of a true length of 1.
    pub scale: f64,
}

pub struct Codes {
    pub matrix: CodeMatrix,
    /// Whether each point had to be pulled into the ball, which shortens its distances.
    pub is_clipped: Buffer<bool>,
}

impl Encoder {
    pub fn fit(points: Subset, control: &Control) -> Result<Self> {
        let width = points.columns();
        let frame = Frame::fit(points);
        let size = MIN_SAMPLE.max(points.len() / 64);
        let rows = points.rows_of(&draw(points.len(), size.min(points.len() / 8 + 64), 7));
        let mut sample = FramedRows::new(points.with_rows(&rows), &frame, control)?;
        // The mean is the middle of a smaller ball than the median, once extreme rows are left out.
        let usual = sample.values.chunks_exact(width).zip(&sample.bases).filter(|row| *row.1 < 100.0);
        let count = usual.clone().count() as f32;
        let mut mean = vec![0.0; width];
        usual.for_each(|(row, _)| mean.iter_mut().zip(row).for_each(|(mean, value)| *mean += value / count));
        let radius = |row: &mut [f32]| {
            row.iter_mut().zip(&mean).for_each(|(value, mean)| *value -= mean);
            let widest = row.iter().fold(0.0, |widest: f32, value| widest.max(value.abs()));
            f64::from(SPARE * dot(row, row).sqrt().max(widest * RADIUS / (MIDDLE - 1.0)))
        };
        let mut radii: Vec<f64> = sample.values.par_chunks_mut(width).with_min_len(64).map(radius).collect();
        let radius = quantile(&mut radii, 1.0 - MISFITS / size as f64).unwrap_or(0.0).max(1e-6);
        // Rounding lengthens a code.
        let room = (f64::from(RADIUS).powi(2) - width as f64 / 10.0).max(1.0).sqrt() - 1.0;
        let centre =
            frame.centre.iter().zip(mean).map(|(centre, mean)| centre + f64::from(mean) / frame.scale).collect();
        Ok(Self { centre, scale: frame.scale * room / radius })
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
                is_clipped[point].store(!vectorized!(simd::best(), round(&mut exact, &mut rounded, out)), Relaxed);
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

/// Writes the code of `exact`, pulled in until it fits. Returns whether it fitted unchanged.
#[inline(always)]
fn round(exact: &mut [f32], rounded: &mut [f32], code: &mut [u8]) -> bool {
    // Added to this, a small number is rounded into the last bits. Unlike a cast, that vectorises.
    const UNITS: f32 = (3 << 22) as f32;
    let mut fitted = true;
    loop {
        let mut is_cut = false;
        for ((rounded, &exact), code) in rounded.iter_mut().zip(&*exact).zip(&mut *code) {
            let shifted = (exact + MIDDLE).clamp(0.0, LARGEST_CODE.into()) + UNITS;
            *code = shifted.to_bits() as u8;
            *rounded = shifted - UNITS - MIDDLE;
            is_cut |= exact.abs() > MIDDLE;
        }
        if dot(rounded, rounded) <= RADIUS * RADIUS {
            return fitted && !is_cut;
        }
        let shrink = (0.98 * RADIUS / dot(exact, exact).sqrt()).min(0.98);
        exact.iter_mut().for_each(|value| *value *= shrink);
        fitted = false;
    }
}
