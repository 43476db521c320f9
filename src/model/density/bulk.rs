//! The distance from the bulk, B(x): the mean distance from a point to the nearest part of its class.
//!
//! The *bulk* summarises the m points of a class by C = min(m, `MAX_CELLS`) *cells* with equally many points each. Cell c
//! has the mean μ_c, and the variance V_c, which is the mean of ‖y − μ_c‖² over its points y. So the root mean square
//! distance from x to the points of a cell is sqrt(‖x − μ_c‖² + V_c).
//!
//! ```text
//! dist(x, c) = max(d_min(x), sqrt(‖x − μ_c‖² + V_c))
//! near       = min(C, max(MIN_NEAR_CELLS, round(φ · C)))
//! B(x)       = (the mean of the `near` smallest dist(x, c) + ALL_CELLS_WEIGHT · the mean of all) / (1 + ALL_CELLS_WEIGHT)
//! ```
//!
//! The caller gives the fraction φ, and d_min(x), which is the distance to the nearest neighbour of x. Without that
//! floor, a point of the class would have its distance understated by its own cell. C counts only the cells that
//! [`Bulk::fit`] keeps.

use std::array::from_fn;

use bytemuck::{cast_slice, pod_read_unaligned};
use pulp::{Simd, WithSimd};

use crate::linalg::bisect::{bisect, radial_sample};
use crate::linalg::distance::prefetch_row;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::median;
use crate::util::simd;

/// The maximum of C. Hand-set; the sorting network allows up to 256.
const MAX_CELLS: usize = 128;
/// The minimum of `near` in B(x). Hand-set.
const MIN_NEAR_CELLS: usize = 2;
/// The weight in B(x) of the mean distance to all cells, which gives a cloud of uniform density a centre. Hand-set.
pub(super) const ALL_CELLS_WEIGHT: f32 = 0.15;
/// A cell is dropped if its own distance from the bulk exceeds this multiple of the median cell's. Hand-set.
pub(super) const OUTLYING_CELL_RATIO: f64 = 1.25;

/// The cells are cut from at most clamp(this / D, `MIN_SAMPLE_SIZE`, `MAX_SAMPLE_SIZE`) points. Hand-set, to bound the time
/// of a fit.
const SAMPLE_COORDINATES: usize = 1 << 19;
/// The minimum of that limit: 16 points for each cell. Hand-set.
const MIN_SAMPLE_SIZE: usize = 16 * MAX_CELLS;
/// The maximum of that limit: 512 points for each cell. Hand-set.
const MAX_SAMPLE_SIZE: usize = 512 * MAX_CELLS;
/// The cap on d_min(x) in the units of the frame. Hand-set, well within the range of `f32`.
const MAX_FRAMED_FLOOR: f64 = 1e18;

/// The number of points that are measured at once. Derived: the `f32` lanes of the widest SIMD vector.
const LANES: usize = 16;
/// One value for each of those points.
type LaneValues = [f32; LANES];
/// The number of cells that are measured at once. Speed only.
const CELLS_PER_TILE: usize = 8;
/// A row is prefetched this many rows before it is read. Speed only.
const PREFETCH_DISTANCE: usize = 8;

/// The cells of one class.
pub struct Bulk {
    /// The shift and scale under which the points fit `f32`. Means and variances are in this frame.
    frame: Frame,
    /// φ.
    near_fraction: f64,
    /// μ_c, by tile of cells and then by dimension. The last tile is padded with zeros.
    means: Buffer<[f32; CELLS_PER_TILE]>,
    /// V_c.
    variances: Vec<f32>,
    /// The sorting network for the distances to the cells.
    network: Vec<(u8, u8)>,
}

impl Bulk {
    /// Cuts the `points` of a class into cells, and drops the outlying ones. The points are in node order, with each copy
    /// repeated.
    ///
    /// 1. The m points, or an evenly spaced sample of them, are sorted by their distance from the mean. Cell c will hold the
    ///    indices ⌊c·m/C⌋ to ⌊(c + 1)·m/C⌋ − 1.
    /// 2. [`bisect`] splits them recursively, as in a ball tree. With a the point farthest from the first one and b the point
    ///    farthest from a, it sorts by ‖x − a‖² − ‖x − b‖², and then does the same for each half of the cells.
    /// 3. Each cell e gets its own distance from the bulk, with dist(e, c) = sqrt(‖μ_e − μ_c‖² + V_e + V_c). It is kept if
    ///    that is at most `OUTLYING_CELL_RATIO` times the median over the cells.
    pub fn fit(points: Subset, near_fraction: f64, control: &Control) -> Result<Self> {
        let dimensions = points.columns();
        let members = cut_into_cells(points, control)?;
        let frame = Frame::fit(points.with_rows(&members.items));
        let moments_of_cell =
            |cell: usize| Ok(moments(&FramedRows::new(points.with_rows(members.get(cell)), &frame, control)?));
        let cells: Vec<Moments> = (0..members.len()).into_par_iter().map(moments_of_cell).par_try_collect()?;

        let mut bulk =
            Self { frame, near_fraction, means: Buffer::default(), variances: Vec::new(), network: Vec::new() };
        bulk.set_cells(&cells.iter().collect::<Vec<_>>(), control)?;
        let measure_cells = |cells: &[Moments]| {
            // A short last chunk repeats its cells to fill the lanes.
            let cell_in = |lane: usize| &cells[lane % cells.len()];
            let columns: Vec<_> = (0..dimensions).map(|column| from_fn(|lane| cell_in(lane).mean[column])).collect();
            let variances = from_fn(|lane| cell_in(lane).variance);
            bulk.measure(&columns, variances, [0.0; LANES]).into_iter().take(cells.len()).map(f64::from)
        };
        let distances: Vec<f64> = cells.chunks(LANES).flat_map(measure_cells).collect();
        let threshold = OUTLYING_CELL_RATIO * median(&mut distances.clone()).unwrap_or(0.0);
        let kept = cells.iter().zip(distances).filter(|&(_, distance)| distance <= threshold).map(|(cell, _)| cell);
        bulk.set_cells(&kept.collect::<Vec<_>>(), control)?;
        Ok(bulk)
    }

    /// Replaces the cells, and lays them out for the SIMD kernel.
    fn set_cells(&mut self, cells: &[&Moments], control: &Control) -> Result<()> {
        let tile = |cells: &[&Moments]| -> Vec<[f32; CELLS_PER_TILE]> {
            let column = |column: usize| from_fn(|index| cells.get(index).map_or(0.0, |cell| cell.mean[column]));
            (0..cells[0].mean.len()).map(column).collect()
        };
        self.means = cells.chunks(CELLS_PER_TILE).flat_map(tile).collect_in(control)?;
        self.variances = cells.iter().map(|cell| cell.variance).collect();
        self.network = sorting_network(cells.len());
        Ok(())
    }

    /// Returns B(x) for each of the `rows` of `matrix`. `floors` has d_min(x) for each.
    pub fn distances(&self, matrix: &Matrix, rows: &[u32], floors: &[f64]) -> Vec<f64> {
        let mut values = vec![0.0; matrix.columns()];
        let mut columns = vec![[0.0; LANES]; matrix.columns()];
        let mut distances = Vec::with_capacity(rows.len());
        let mut upcoming = rows.iter().skip(PREFETCH_DISTANCE);
        for (rows, floors) in rows.chunks(LANES).zip(floors.chunks(LANES)) {
            let mut framed_floors = [0.0; LANES];
            for (lane, (&row, floor)) in rows.iter().zip(floors).enumerate() {
                if let Some(&ahead) = upcoming.next() {
                    prefetch_row(matrix, ahead);
                }
                self.frame.load(matrix, row, &mut values);
                for (column, &value) in columns.iter_mut().zip(&values) {
                    column[lane] = value;
                }
                framed_floors[lane] = (floor * self.frame.scale).min(MAX_FRAMED_FLOOR) as f32;
            }
            let measured = self.measure(&columns, [0.0; LANES], framed_floors);
            let unframed = measured.map(|distance| f64::from(distance) / self.frame.scale);
            // The frame clamps extreme coordinates, so the floor is applied again in true units.
            distances.extend(floors.iter().zip(unframed).map(|(floor, distance)| floor.max(distance)));
        }
        distances
    }

    fn measure(&self, columns: &[LaneValues], variances: LaneValues, floors: LaneValues) -> LaneValues {
        simd::best().dispatch(BulkDistanceKernel { bulk: self, columns, variances, floors })
    }
}

/// Steps 1 and 2 of [`Bulk::fit`]. Returns the rows of each cell.
pub(super) fn cut_into_cells(points: Subset, control: &Control) -> Result<Lists> {
    let max_sample_size = (SAMPLE_COORDINATES / points.columns()).clamp(MIN_SAMPLE_SIZE, MAX_SAMPLE_SIZE);
    let mut rows = radial_sample(points, max_sample_size, control)?;
    let sample_size = rows.len();
    let cell_count = sample_size.min(MAX_CELLS);
    let cell_start = |cell: usize| cell * sample_size / cell_count;
    bisect(points.matrix, &mut rows, 0..cell_count, &cell_start, control)?;
    Ok(Lists { starts: (0..=cell_count).map(cell_start).collect_in(control)?, items: Buffer::unleased(rows) })
}

/// `near` in B(x), for C = `count` cells.
#[inline(always)]
pub(super) fn near_cell_count(near_fraction: f64, count: usize) -> usize {
    ((near_fraction * count as f64).round() as usize).max(MIN_NEAR_CELLS).min(count)
}

/// Computes B(x) in the frame, for [`LANES`] points at once.
struct BulkDistanceKernel<'a> {
    bulk: &'a Bulk,
    /// The coordinates of the points, by dimension.
    columns: &'a [LaneValues],
    /// V_e if the points are cells themselves, and otherwise 0.
    variances: LaneValues,
    floors: LaneValues,
}

impl WithSimd for BulkDistanceKernel<'_> {
    type Output = LaneValues;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> LaneValues {
        let Bulk { means, variances, network, .. } = self.bulk;
        let count = variances.len();
        let mut totals = [0.0; LANES];
        let near = near_cell_count(self.bulk.near_fraction, count);
        for first in (0..LANES).step_by(S::F32_LANES) {
            let load =
                |row: &LaneValues| -> S::f32s { pod_read_unaligned(cast_slice(&row[first..first + S::F32_LANES])) };
            // The distance to each cell. With 256 entries, the `u8` indices of the network need no bounds checks.
            let mut cells = [simd.splat_f32s(0.0); 256];
            for (means, cells) in means.chunks_exact(self.columns.len()).zip(cells.as_chunks_mut::<CELLS_PER_TILE>().0)
            {
                let mut sums = [load(&self.variances); CELLS_PER_TILE];
                for (column, means) in self.columns.iter().zip(means) {
                    for cell in 0..CELLS_PER_TILE {
                        // Expanding the square into products would lose a tight cluster far from the origin to rounding.
                        let difference = simd.sub_f32s(load(column), simd.splat_f32s(means[cell]));
                        sums[cell] = simd.mul_add_e_f32s(difference, difference, sums[cell]);
                    }
                }
                *cells = sums;
            }
            for (cell, &variance) in cells.iter_mut().zip(variances) {
                *cell =
                    simd.max_f32s(simd.sqrt_f32s(simd.add_f32s(*cell, simd.splat_f32s(variance))), load(&self.floors));
            }
            for &(low, high) in network {
                let a = cells[usize::from(low)];
                let b = cells[usize::from(high)];
                cells[usize::from(low)] = simd.min_f32s(a, b);
                cells[usize::from(high)] = simd.max_f32s(a, b);
            }
            let mut total = simd.splat_f32s(0.0);
            for (rank, &cell) in cells[..count].iter().enumerate() {
                let weight = f32::from(rank < near) / near as f32 + ALL_CELLS_WEIGHT / count as f32;
                total = simd.mul_add_e_f32s(simd.splat_f32s(weight / (1.0 + ALL_CELLS_WEIGHT)), cell, total);
            }
            totals[first..first + S::F32_LANES].copy_from_slice(cast_slice(&[total]));
        }
        totals
    }
}

/// μ_c and V_c of one cell.
struct Moments {
    mean: Vec<f32>,
    /// The mean squared distance from the mean.
    variance: f32,
}

fn moments(rows: &FramedRows) -> Moments {
    let mut sums = vec![0.0; rows.width];
    let count = rows.norms2.len() as f64;
    for row in rows.rows() {
        for (sum, &value) in sums.iter_mut().zip(row) {
            *sum += f64::from(value);
        }
    }
    let mean: Vec<f32> = sums.into_iter().map(|sum| (sum / count) as f32).collect();
    let squares = rows.values.iter().zip(mean.iter().cycle()).map(|(value, mean)| f64::from(value - mean).powi(2));
    let variance = (squares.sum::<f64>() / count) as f32;
    Moments { mean, variance }
}

/// Batcher's odd-even merge sort, as the pairs of indices to compare and swap. The comparisons do not depend on the values,
/// so every SIMD lane is sorted by the same instructions.
fn sorting_network(count: usize) -> Vec<(u8, u8)> {
    let mut network = Vec::new();
    for run_length in (0..).map(|power| 1usize << power).take_while(|&run_length| run_length < count) {
        for stride in (0..=run_length.ilog2()).rev().map(|power| 1 << power) {
            let start = stride % run_length;
            let lows = (start..count - stride).filter(|low| (low - start) / stride % 2 == 0);
            let within_merge = lows.filter(|low| low / (2 * run_length) == (low + stride) / (2 * run_length));
            network.extend(within_merge.map(|low| (low as u8, (low + stride) as u8)));
        }
    }
    network
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::Values;

    #[test]
    fn the_distance_averages_the_near_cells_and_ignores_an_outlying_one() {
        // The corners of a square, a far point, and the centre of the square, which is not in the class.
        let points = vec![0.0, 0.0, 2.0, 0.0, 0.0, 2.0, 2.0, 2.0, 100.0, 100.0, 1.0, 1.0];
        let matrix = Matrix::new(Values::Double(Buffer::unleased(points).into()), 2).unwrap();
        let bulk = Bulk::fit(Subset { matrix: &matrix, rows: &[0, 1, 2, 3, 4] }, 0.25, &Control::default()).unwrap();
        let distances = bulk.distances(&matrix, &[5, 0], &[0.0, 1.0]);
        assert!((distances[0] - 2f64.sqrt()).abs() < 1e-5);
        // From a corner, the cells lie at the floor of 1, and at 2, 2 and √8.
        assert!((distances[1] - (1.5 + 0.15 * (5.0 + 8f64.sqrt()) / 4.0) / 1.15).abs() < 1e-5);
    }

    #[test]
    fn the_network_sorts_any_number_of_values() {
        let mut random = fastrand::Rng::with_seed(13);
        for count in (1..=MAX_CELLS).flat_map(|count| [count; 5]) {
            let mut values: Vec<u32> = (0..count).map(|_| random.u32(..)).collect();
            for (low, high) in sorting_network(count) {
                if values[usize::from(low)] > values[usize::from(high)] {
                    values.swap(low.into(), high.into());
                }
            }
            assert!(values.is_sorted(), "{count}");
        }
    }
}
