//! The inner loops. Each is compiled for several instruction sets and tested against plain sums.

pub mod distance;
pub mod leaf;
pub mod masks;
pub mod panel;

use crate::cloud::{Matrix, with_values};

/// Asks the processor to start loading a row, which will be read soon.
#[inline(always)]
pub fn prefetch_row(matrix: &Matrix, row: u32) {
    let bytes: &[u8] = with_values!(matrix.values(), values => bytemuck::cast_slice(&values[matrix.span(row)]));
    bytes.iter().step_by(64).take(16).for_each(|byte| crate::simd::prefetch(byte));
}
