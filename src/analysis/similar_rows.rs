//! Finds the rows that are most similar to a given one when one of its columns is left out.

use std::ops::Range;

use crate::linalg::Matrix;
use crate::prelude::*;
use crate::transform::TableEncoding;
use crate::util::sampling::evenly_spaced;

/// The number of rows that count as similar. It is not even, so their median is one of their values.
const SIMILAR_COUNT: usize = 11;
/// If the nearest rows are all tied, as in a table of one column, up to this many of the tied rows count.
const MAX_TIED: usize = 255;
/// Squared distances that differ by less than this count as tied.
const TIE_TOLERANCE: f64 = 1e-6;
/// Similar rows are sought in a sample of `SAMPLE_VALUES / dimensions` rows, clamped to [`SAMPLE_ROWS`].
const SAMPLE_VALUES: usize = 1 << 19;
const SAMPLE_ROWS: Range<usize> = 2048..32_768;

/// A sample of rows to compare with. The coordinates are stored in column-major order.
pub struct Reference<'a> {
    encoding: &'a TableEncoding,
    rows: Vec<u32>,
    whitened: Buffer<f64>,
    /// The part of each coordinate that the other columns do not explain. Without a column, the squared distance is `|Δ
    /// whitened|² − |Δ unexplained|²`, with the second term over that column's dimensions.
    unexplained: Buffer<f64>,
}

pub struct SimilarRows {
    /// The feature column that was left out.
    pub column: usize,
    pub rows: Vec<u32>,
    /// The mean distance to `rows`, without that column.
    pub distance: f64,
}

impl<'a> Reference<'a> {
    /// Samples from the given `rows` of `features`. There must be at least one.
    pub fn new(encoding: &'a TableEncoding, features: &Matrix, rows: &[u32], control: &Control) -> Result<Self> {
        let width = encoding.number_dimensions().end;
        let size = (SAMPLE_VALUES / width).clamp(SAMPLE_ROWS.start, SAMPLE_ROWS.end);
        let mut rows: Vec<u32> = evenly_spaced(rows.len(), size).map(|index| rows[index]).collect();
        // Ties go to the first rows, so shuffling makes that a random choice.
        fastrand::Rng::with_seed(0).shuffle(&mut rows);
        let mut whitened = Buffer::zeroed(rows.len() * width, control)?;
        let mut unexplained = Buffer::zeroed(rows.len() * width, control)?;
        for (index, &row) in rows.iter().enumerate() {
            let points = whitened_and_unexplained(encoding, encoding.scaled_row(features, row));
            for (coordinates, point) in [&mut whitened, &mut unexplained].into_iter().zip(points) {
                for (slot, value) in coordinates[index..].iter_mut().step_by(rows.len()).zip(point) {
                    *slot = value;
                }
            }
            control.check()?;
        }
        Ok(Self { encoding, rows, whitened, unexplained })
    }

    /// For each column, returns the rows nearest to a `scaled` point without that column, other than `excluded_row`.
    pub fn without_each_column(&self, scaled: &[f64], excluded_row: Option<u32>) -> Vec<SimilarRows> {
        let [whitened, unexplained] = whitened_and_unexplained(self.encoding, scaled.to_vec());
        let mut full_distances2 = vec![0.0; self.rows.len()];
        if let Some(index) = self.rows.iter().position(|&row| Some(row) == excluded_row) {
            full_distances2[index] = f64::INFINITY;
        }
        for (coordinates, value) in self.whitened.chunks(self.rows.len()).zip(whitened) {
            for (sum, other) in full_distances2.iter_mut().zip(coordinates) {
                *sum += (value - other).powi(2);
            }
        }
        let columns: Vec<usize> = self.encoding.dimension_columns().collect();
        let mut dimensions = self.unexplained.chunks(self.rows.len()).zip(unexplained);
        let mut reduced_distances2 = full_distances2.clone();
        let without = |column_dimensions: &[usize]| {
            reduced_distances2.copy_from_slice(&full_distances2);
            for (coordinates, value) in dimensions.by_ref().take(column_dimensions.len()) {
                for (sum, other) in reduced_distances2.iter_mut().zip(coordinates) {
                    *sum -= (value - other).powi(2);
                }
            }
            let nearest = smallest_indices(&reduced_distances2);
            let distance = nearest.iter().map(|&index| reduced_distances2[index].max(0.0).sqrt()).sum::<f64>()
                / nearest.len() as f64;
            SimilarRows {
                column: column_dimensions[0],
                rows: nearest.iter().map(|&index| self.rows[index]).collect(),
                distance,
            }
        };
        columns.chunk_by(PartialEq::eq).map(without).filter(|similar| !similar.rows.is_empty()).collect()
    }
}

/// Returns a scaled point after whitening, and with each number replaced by its unexplained part.
fn whitened_and_unexplained(encoding: &TableEncoding, scaled: Vec<f64>) -> [Vec<f64>; 2] {
    let mut points = [scaled.clone(), scaled];
    encoding.whiten_point(&mut points[0]);
    encoding.replace_with_residuals(&mut points[1]);
    points
}

/// Returns the indices of the [`SIMILAR_COUNT`] smallest finite `distances2`. If those are all tied, it returns up to
/// [`MAX_TIED`] tied indices.
fn smallest_indices(distances2: &[f64]) -> Vec<usize> {
    let mut nearest: Vec<usize> = Vec::with_capacity(SIMILAR_COUNT + 1);
    let mut bound = f64::INFINITY;
    for (index, &distance2) in distances2.iter().enumerate() {
        if distance2 < bound {
            nearest.insert(nearest.partition_point(|&other| distances2[other] <= distance2), index);
            nearest.truncate(SIMILAR_COUNT);
            bound = nearest.get(SIMILAR_COUNT - 1).map_or(bound, |&last| distances2[last] - TIE_TOLERANCE);
        }
    }
    if nearest.len() == SIMILAR_COUNT && bound < distances2[nearest[0]] {
        return (0..distances2.len())
            .filter(|&index| distances2[index] < bound + 2.0 * TIE_TOLERANCE)
            .take(MAX_TIED)
            .collect();
    }
    nearest
}
