//! SQ8, scalar quantisation: a copy of a cloud in bytes. Its distances cost a fraction of the memory traffic of true ones,
//! and rule out most candidates for certain.

use rayon::prelude::*;

use crate::cloud::{Matrix, Subset, Values};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::distance::{distance2, prefetch_row};
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::dot;
use crate::memory::Lease;
use crate::sampling::{draw, median};
use crate::simd::{self, Arch, vectorized};

const BATCH: usize = 64;
/// Rows asked for before they are read.
const AHEAD: usize = 4;
/// Covers the rounding of the frame and of the bounds, in steps, for each root of a column.
const ROUNDING: f32 = 1e-3;

pub struct Sq8 {
    /// One row a point. Larger coordinates are clamped, which only shortens distances.
    bytes: Matrix,
    /// How far rounding to bytes moved each point, in steps.
    errors: Vec<f32>,
    /// The length in the frame of a difference of one.
    step: f32,
    _memory: Lease,
}

impl Sq8 {
    /// `None` if the points are bytes already.
    pub fn new(points: Subset, frame: &Frame, control: &Control) -> Result<Option<Self>> {
        if points.matrix.values().width() == 1 {
            return Ok(None);
        }
        let width = points.columns();
        let _memory = control.lease(points.len() * (width + 4) + 1024 * width)?;
        let sample = FramedRows::new(points.with_rows(&points.rows_of(&draw(points.len(), 255, 6))), frame).values;
        let largest = |row: &[f32]| f64::from(row.iter().fold(0.0, |largest: f32, value| largest.max(value.abs())));
        let typical = median(&mut sample.chunks_exact(width).map(largest).collect::<Vec<_>>()).unwrap_or(0.0);
        let step = (1.5 * typical as f32 / 127.0).max(1e-9);

        let (mut bytes, mut errors) = (vec![0; points.len() * width], vec![0.0; points.len()]);
        let batches = bytes.par_chunks_mut(BATCH * width).zip(errors.par_chunks_mut(BATCH));
        batches.zip(points.rows.par_chunks(BATCH)).try_for_each(|((bytes, errors), rows)| {
            let mut values = vec![0.0; width];
            for ((bytes, error), &row) in bytes.chunks_exact_mut(width).zip(errors).zip(rows) {
                frame.load(points.matrix, row, &mut values);
                *error = vectorized!(simd::best(), round(&mut values, step, bytes)) + ROUNDING * (width as f32).sqrt();
            }
            control.check()
        })?;
        Ok(Some(Self { bytes: Matrix::new(Values::Bytes(bytes), width)?, errors, step, _memory }))
    }

    /// On the squared distances in the frame from `query` to `points`.
    pub fn lower_bounds(&self, arch: Arch, query: u32, points: &[u32]) -> Vec<f32> {
        points.iter().take(AHEAD).for_each(|&point| prefetch_row(&self.bytes, point));
        let bound = |(at, &point): (usize, &u32)| {
            if let Some(&ahead) = points.get(at + AHEAD) {
                prefetch_row(&self.bytes, ahead);
            }
            let distance = (distance2(arch, &self.bytes, query, &self.bytes, point) as f32).sqrt();
            ((distance - self.errors[query as usize] - self.errors[point as usize]).max(0.0) * self.step).powi(2)
        };
        points.iter().enumerate().map(bound).collect()
    }
}

/// Rounds `values` to `bytes`, and returns the length of what that changed, in steps.
#[inline(always)]
fn round(values: &mut [f32], step: f32, bytes: &mut [u8]) -> f32 {
    // Added to this, a small number is rounded into the last bits. Unlike a cast, that vectorises.
    const UNITS: f32 = (1 << 23) as f32;
    for (value, byte) in values.iter_mut().zip(bytes) {
        let exact = (*value / step + 128.0).clamp(0.0, 255.0);
        (*byte, *value) = ((exact + UNITS).to_bits() as u8, exact - (exact + UNITS - UNITS));
    }
    dot(values, values).sqrt()
}
