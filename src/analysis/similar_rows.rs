//! The rows that are most like a given one if one of its columns is left out.

use std::ops::Range;

use crate::linalg::Matrix;
use crate::prelude::*;
use crate::transform::TableEncoding;
use crate::util::sampling::evenly_spaced;

/// How many rows count as similar. It is odd, so that their median is one of their values.
const SIMILAR: usize = 11;
/// If they are all equally near, as in a table of one column, up to so many of those count.
const MAX_TIED: usize = 255;
/// Squared distances that differ by less than this are equal but for rounding.
const ROUNDING: f64 = 1e-6;
/// They are sought in a sample of about this many coordinates, within [`SAMPLE_ROWS`].
const SAMPLE_VALUES: usize = 1 << 19;
const SAMPLE_ROWS: Range<usize> = 2048..32_768;

/// A sample of rows, by dimension.
pub struct Reference<'a> {
    encoding: &'a TableEncoding,
    rows: Vec<u32>,
    whitened: Buffer<f64>,
    /// Leaving out a column takes its squared differences in these coordinates off a squared whitened distance.
    unexplained: Buffer<f64>,
}

pub struct SimilarRows {
    /// The column of features that is left out.
    pub column: usize,
    pub rows: Vec<u32>,
    /// Their mean distance, without the column.
    pub distance: f64,
}

impl<'a> Reference<'a> {
    /// Draws from these `rows` of `features`, of which there is at least one.
    pub fn new(encoding: &'a TableEncoding, features: &Matrix, rows: &[u32], control: &Control) -> Result<Self> {
        let width = encoding.number_dimensions().end;
        let size = (SAMPLE_VALUES / width).clamp(SAMPLE_ROWS.start, SAMPLE_ROWS.end);
        let mut rows: Vec<u32> = evenly_spaced(rows.len(), size).map(|at| rows[at]).collect();
        // Where many rows are equally near, the first are taken, and those should be a fair draw.
        fastrand::Rng::with_seed(0).shuffle(&mut rows);
        let mut whitened = Buffer::zeroed(rows.len() * width, control)?;
        let mut unexplained = Buffer::zeroed(rows.len() * width, control)?;
        for (at, &row) in rows.iter().enumerate() {
            let points = both_ways(encoding, encoding.scaled_row(features, row));
            for (coordinates, point) in [&mut whitened, &mut unexplained].into_iter().zip(points) {
                coordinates[at..].iter_mut().step_by(rows.len()).zip(point).for_each(|(out, value)| *out = value);
            }
            control.check()?;
        }
        Ok(Self { encoding, rows, whitened, unexplained })
    }

    /// For each column, the rows nearest to a `scaled` point without it. The point's `own_row` is not among them.
    pub fn without_each_column(&self, scaled: &[f64], own_row: Option<u32>) -> Vec<SimilarRows> {
        let [whitened, unexplained] = both_ways(self.encoding, scaled.to_vec());
        let own = self.rows.iter().position(|&row| Some(row) == own_row);
        let mut whole = vec![0.0; self.rows.len()];
        own.into_iter().for_each(|own| whole[own] = f64::INFINITY);
        for (coordinates, value) in self.whitened.chunks(self.rows.len()).zip(whitened) {
            whole.iter_mut().zip(coordinates).for_each(|(sum, other)| *sum += (value - other).powi(2));
        }
        let columns: Vec<usize> = self.encoding.each_dimension().collect();
        let mut dimensions = self.unexplained.chunks(self.rows.len()).zip(unexplained);
        let mut rest = whole.clone();
        let without = |own_dimensions: &[usize]| {
            rest.copy_from_slice(&whole);
            for (coordinates, value) in dimensions.by_ref().take(own_dimensions.len()) {
                rest.iter_mut().zip(coordinates).for_each(|(sum, other)| *sum -= (value - other).powi(2));
            }
            let nearest = least(&rest);
            let distance = nearest.iter().map(|&at| rest[at].max(0.0).sqrt()).sum::<f64>() / nearest.len() as f64;
            SimilarRows { column: own_dimensions[0], rows: nearest.iter().map(|&at| self.rows[at]).collect(), distance }
        };
        columns.chunk_by(PartialEq::eq).map(without).filter(|similar| !similar.rows.is_empty()).collect()
    }
}

/// A scaled point as it is whitened, and with only what is unexplained of each number.
fn both_ways(encoding: &TableEncoding, scaled: Vec<f64>) -> [Vec<f64>; 2] {
    let mut points = [scaled.clone(), scaled];
    encoding.whiten_point(&mut points[0]);
    encoding.keep_unexplained(&mut points[1]);
    points
}

/// The indices of the [`SIMILAR`] least finite `distances2`.
fn least(distances2: &[f64]) -> Vec<usize> {
    let mut least: Vec<usize> = Vec::with_capacity(SIMILAR + 1);
    let mut bound = f64::INFINITY;
    for (at, &distance2) in distances2.iter().enumerate() {
        if distance2 < bound {
            least.insert(least.partition_point(|&other| distances2[other] <= distance2), at);
            least.truncate(SIMILAR);
            bound = least.get(SIMILAR - 1).map_or(bound, |&last| distances2[last] - ROUNDING);
        }
    }
    if least.len() == SIMILAR && bound < distances2[least[0]] {
        return (0..distances2.len()).filter(|&at| distances2[at] < bound + 2.0 * ROUNDING).take(MAX_TIED).collect();
    }
    least
}
