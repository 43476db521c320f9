//! The steps that follow the encoding: dividing each dimension, scaling rows to unit length, and wrapping onto a torus.

use super::options::Metric;
use crate::linalg::{Matrix, Scalar, Values};
use crate::prelude::*;
use crate::util::sampling::draw;

/// Coordinates are clamped to this magnitude, so that a sum of squared differences stays finite. In `f64`, a point so
/// far out is equally far from every ordinary point anyway.
const MAX_COORDINATE: f64 = 1e140;

/// Maps a row x by these steps, each of which is optional:
///
/// ```text
/// xⱼ ← xⱼ / divisorⱼ
/// x  ← x / ‖x‖          under the cosine metric
/// xⱼ ← xⱼ mod periodⱼ
/// ```
pub struct Normalization<'a> {
    pub divisors: Option<&'a [f64]>,
    pub metric: Metric,
    pub period: Option<&'a [f64]>,
}

impl Normalization<'_> {
    pub fn only_scales_rows(&self) -> bool {
        self.metric == Metric::Cosine && self.divisors.is_none() && self.period.is_none()
    }

    /// Like [`Self::apply`], but under the cosine metric `f32` embeddings are kept as they are, with the factor 1 / ‖x‖
    /// for each row. That halves their memory. Rounding the unit vectors to `f32` would too, but it would change which
    /// points are sampled.
    pub fn apply_with_row_factors(&self, matrix: Matrix, control: &Control) -> Result<Matrix> {
        if let Values::Single(values) = matrix.values()
            && self.only_scales_rows()
            && !matrix.is_sparse()
            && are_mostly_distinct(values)
        {
            let factors = values.par_chunks(matrix.columns()).map(inverse_length).par_collect_in(control)?;
            if factors.iter().all(|factor| factor.is_finite()) {
                return Ok(matrix.with_factors(factors));
            }
        }
        self.apply(matrix, control)
    }

    /// Normalises every row. An `f64` matrix is changed in place, and any matrix is returned as it is if no step
    /// applies.
    pub fn apply(&self, matrix: Matrix, control: &Control) -> Result<Matrix> {
        let has_no_steps = self.metric == Metric::Euclidean && self.divisors.is_none() && self.period.is_none();
        if has_no_steps && is_in_range(&matrix) {
            return Ok(matrix);
        }
        let columns = matrix.columns();
        let sparse_starts =
            matrix.sparse_layout().map(|layout| Buffer::copied(layout.starts(), control)).transpose()?;
        let normalize = |values: Values| {
            let mut values = values.into_doubles(control)?;
            let zero_row = match &sparse_starts {
                Some(starts) => starts.windows(2).position(|span| !self.apply_to_row(&mut values[span[0]..span[1]])),
                None => values.par_chunks_mut(columns).position_first(|row| !self.apply_to_row(row)),
            };
            if let Some(row) = zero_row {
                let row = control.input_row(row);
                let detail = format!(
                    "row {row} is all zeros, which has no direction under `metric` cosine; `missing=skip` leaves out such rows"
                );
                return Err(Code::InvalidData.because(detail).suggesting(SKIP_MISSING));
            }
            Ok(Values::Double(values.into()))
        };
        matrix.map_values(normalize, control)
    }

    /// Returns false if the metric is cosine and the row is all zeros.
    fn apply_to_row(&self, row: &mut [f64]) -> bool {
        // An infinity is a missing value, so it must not be clamped to a finite number.
        row.iter_mut().filter(|value| value.is_infinite()).for_each(|value| *value = f64::NAN);
        for (value, divisor) in row.iter_mut().zip(self.divisors.unwrap_or_default()) {
            *value = (*value / divisor).clamp(f64::MIN, f64::MAX);
        }
        if self.metric == Metric::Cosine {
            let largest = row.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
            if largest == 0.0 {
                return false;
            }
            // Dividing by the largest magnitude first maps exact multiples of a vector to identical points.
            row.iter_mut().for_each(|value| *value /= largest);
            let length = row.iter().map(|value| value * value).sum::<f64>().sqrt();
            row.iter_mut().for_each(|value| *value /= length);
        }
        row.iter_mut().for_each(|value| *value = value.clamp(-MAX_COORDINATE, MAX_COORDINATE));
        for (value, side) in row.iter_mut().zip(self.period.unwrap_or_default()) {
            *value = value.rem_euclid(*side);
        }
        true
    }
}

/// Scales rows to unit length with exactly the rounding of a row factor, so that a copy of a stored row is at distance 0 from it.
/// Returns `None` if a row's length is 0 or out of range, or a value is missing.
pub fn normalize_as_by_factors(matrix: &Matrix, control: &Control) -> Result<Option<Matrix>> {
    let columns = matrix.columns();
    let mut values = Buffer::filled(0.0, matrix.rows() * columns, control)?;
    let normalize = |(index, row): (usize, &mut [f64])| {
        matrix.read_row(index as u32, row);
        let factor = inverse_length(row);
        row.iter_mut().for_each(|value| *value *= factor);
        (MAX_COORDINATE.recip()..MAX_COORDINATE).contains(&factor)
    };
    if !values.par_chunks_mut(columns).enumerate().par_all(normalize) {
        return Ok(None);
    }
    Matrix::with_missing_values(Values::Double(values.into()), columns).map(Some)
}

fn inverse_length<T: Scalar>(row: &[T]) -> f64 {
    row.iter().map(|&value| value.into().powi(2)).sum::<f64>().sqrt().recip()
}

fn is_in_range(matrix: &Matrix) -> bool {
    let Values::Double(values) = matrix.values() else { return true };
    values.par_iter().par_all(|value| value.abs() <= MAX_COORDINATE)
}

/// Whether more than 3/4 of a sample of the values are distinct. This tells embeddings from counts, whose tied
/// distances would be reordered by a change in rounding.
fn are_mostly_distinct(values: &[f32]) -> bool {
    const SAMPLE_SIZE: usize = 1024;
    let sample = draw(values.len(), SAMPLE_SIZE, 0);
    let distinct: foldhash::HashSet<u32> = sample.iter().map(|&index| values[index as usize].to_bits()).collect();
    4 * distinct.len() > 3 * sample.len()
}
