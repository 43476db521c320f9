//! A point's distance from the bulk, which is summarised by cells of equal mass, each with a mean and a variance.

use std::array::from_fn;

use bytemuck::{cast_slice, pod_read_unaligned};
use pulp::{Simd, WithSimd};

use crate::linalg::bisect::{bisect, radial_sample};
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::median;
use crate::util::simd;

const MAX_CELLS: usize = 128;
/// The cells are cut from a sample of about this many coordinates, with 16 to 512 points for each cell.
const SAMPLE_VALUES: usize = 1 << 19;
/// The weight of the mean distance to all cells, which gives a cloud of even density a middle.
const WHOLE_WEIGHT: f32 = 0.15;
/// A cell that is over this many times as far out as the median cell is left out of the bulk.
const OUTLYING_CELL_RATIO: f64 = 1.25;

/// Points that are measured at once.
const WIDTH: usize = 16;
type LaneValues = [f32; WIDTH];
/// Cells that are measured at once.
const TILE: usize = 8;

pub struct Bulk {
    frame: Frame,
    /// The share of the cells that count as near a point.
    near_share: f64,
    /// The cells' means, by tile and then by column. The last tile is padded with zeros.
    means: Buffer<[f32; TILE]>,
    variances: Vec<f32>,
    /// The comparisons that sort the cells' distances.
    network: Vec<(u8, u8)>,
}

impl Bulk {
    /// `points` has copies as often as they occur, in the order of their nodes.
    pub fn new(points: Subset, near_share: f64, control: &Control) -> Result<Self> {
        let width = points.columns();
        let wanted = (SAMPLE_VALUES / width).clamp(16 * MAX_CELLS, 512 * MAX_CELLS);
        let mut rows = radial_sample(points, wanted, control)?;
        let len = rows.len();
        let count = len.min(MAX_CELLS);
        bisect(points.matrix, &mut rows, 0..count, &|cell| cell * len / count, control)?;
        let frame = Frame::fit(points.with_rows(&rows));
        let cell = |cell: usize| {
            let members = &rows[cell * len / count..(cell + 1) * len / count];
            Ok(moments(&FramedRows::new(points.with_rows(members), &frame, control)?))
        };
        let cells: Vec<Moments> = (0..count).into_par_iter().map(cell).collect::<Result<_>>()?;

        let mut bulk = Self { frame, near_share, means: Buffer::default(), variances: Vec::new(), network: Vec::new() };
        bulk.set_cells(&cells.iter().collect::<Vec<_>>(), control)?;
        let measure = |cells: &[Moments]| {
            let cell_in = |lane: usize| &cells[lane % cells.len()];
            let columns: Vec<_> = (0..width).map(|column| from_fn(|lane| cell_in(lane).mean[column])).collect();
            let variances = from_fn(|lane| cell_in(lane).variance);
            bulk.measure(&columns, variances, [0.0; WIDTH]).into_iter().take(cells.len()).map(f64::from)
        };
        let distances: Vec<f64> = cells.chunks(WIDTH).flat_map(measure).collect();
        let limit = OUTLYING_CELL_RATIO * median(&mut distances.clone()).unwrap_or(0.0);
        let kept = cells.iter().zip(distances).filter(|&(_, distance)| distance <= limit).map(|(cell, _)| cell);
        bulk.set_cells(&kept.collect::<Vec<_>>(), control)?;
        Ok(bulk)
    }

    fn set_cells(&mut self, cells: &[&Moments], control: &Control) -> Result<()> {
        let tile = |cells: &[&Moments]| -> Vec<[f32; TILE]> {
            let column = |column: usize| from_fn(|at| cells.get(at).map_or(0.0, |cell| cell.mean[column]));
            (0..cells[0].mean.len()).map(column).collect()
        };
        self.means = cells.chunks(TILE).flat_map(tile).collect_in(control)?;
        self.variances = cells.iter().map(|cell| cell.variance).collect();
        self.network = sorting_network(cells.len());
        Ok(())
    }

    /// The mean distance from each of `rows` to the near cells. No cell counts as nearer than the row's entry of
    /// `floors`, the distance to its nearest neighbour. Otherwise a stored point would gain from being part of a cell.
    pub fn distances(&self, matrix: &Matrix, rows: &[u32], floors: &[f64]) -> Vec<f64> {
        let mut values = vec![0.0; matrix.columns()];
        let mut columns = vec![[0.0; WIDTH]; matrix.columns()];
        let mut distances = Vec::with_capacity(rows.len());
        for (rows, floors) in rows.chunks(WIDTH).zip(floors.chunks(WIDTH)) {
            let mut framed = [0.0; WIDTH];
            for (lane, (&row, floor)) in rows.iter().zip(floors).enumerate() {
                self.frame.load(matrix, row, &mut values);
                columns.iter_mut().zip(&values).for_each(|(column, &value)| column[lane] = value);
                framed[lane] = (floor * self.frame.scale).min(1e18) as f32;
            }
            let measured = self.measure(&columns, [0.0; WIDTH], framed);
            let unframed = measured.map(|distance| f64::from(distance) / self.frame.scale);
            distances.extend(floors.iter().zip(unframed).map(|(floor, distance)| floor.max(distance)));
        }
        distances
    }

    fn measure(&self, columns: &[LaneValues], variances: LaneValues, floors: LaneValues) -> LaneValues {
        simd::best().dispatch(Measure { bulk: self, columns, variances, floors })
    }
}

/// The mean distance to the near cells, for [`WIDTH`] points at once. `columns` has their coordinates.
struct Measure<'a> {
    bulk: &'a Bulk,
    columns: &'a [LaneValues],
    variances: LaneValues,
    floors: LaneValues,
}

impl WithSimd for Measure<'_> {
    type Output = LaneValues;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> LaneValues {
        let Bulk { means, variances, network, .. } = self.bulk;
        let count = variances.len();
        let mut totals = [0.0; WIDTH];
        let near = ((self.bulk.near_share * count as f64).round() as usize).max(2).min(count);
        for first in (0..WIDTH).step_by(S::F32_LANES) {
            let load =
                |row: &LaneValues| -> S::f32s { pod_read_unaligned(cast_slice(&row[first..first + S::F32_LANES])) };
            // With 256 entries, the `u8` indices of the network need no bounds checks.
            let mut cells = [simd.splat_f32s(0.0); 256];
            for (means, cells) in means.chunks_exact(self.columns.len()).zip(cells.as_chunks_mut::<TILE>().0) {
                let mut sums = [load(&self.variances); TILE];
                for (column, means) in self.columns.iter().zip(means) {
                    for at in 0..TILE {
                        // By differences, because products would lose a tight cluster far from the middle.
                        let difference = simd.sub_f32s(load(column), simd.splat_f32s(means[at]));
                        sums[at] = simd.mul_add_e_f32s(difference, difference, sums[at]);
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
                let weight = f32::from(rank < near) / near as f32 + WHOLE_WEIGHT / count as f32;
                total = simd.mul_add_e_f32s(simd.splat_f32s(weight / (1.0 + WHOLE_WEIGHT)), cell, total);
            }
            totals[first..first + S::F32_LANES].copy_from_slice(cast_slice(&[total]));
        }
        totals
    }
}

struct Moments {
    mean: Vec<f32>,
    /// The mean squared distance from the mean.
    variance: f32,
}

fn moments(rows: &FramedRows) -> Moments {
    let mut sums = vec![0.0; rows.width];
    let count = rows.bases.len() as f64;
    for row in rows.rows() {
        sums.iter_mut().zip(row).for_each(|(sum, &value)| *sum += f64::from(value));
    }
    let mean: Vec<f32> = sums.into_iter().map(|sum| (sum / count) as f32).collect();
    let squares = rows.values.iter().zip(mean.iter().cycle()).map(|(value, mean)| f64::from(value - mean).powi(2));
    let variance = (squares.sum::<f64>() / count) as f32;
    Moments { mean, variance }
}

/// Batcher's odd-even merge sort: the same comparisons for any values, so each SIMD lane is sorted separately.
fn sorting_network(count: usize) -> Vec<(u8, u8)> {
    let mut network = Vec::new();
    for run in (0..).map(|power| 1usize << power).take_while(|&run| run < count) {
        for gap in (0..=run.ilog2()).rev().map(|power| 1 << power) {
            let lows = (gap % run..count - gap).filter(|low| (low - gap % run) / gap % 2 == 0);
            let within_merge = lows.filter(|low| low / (2 * run) == (low + gap) / (2 * run));
            network.extend(within_merge.map(|low| (low as u8, (low + gap) as u8)));
        }
    }
    network
}

#[cfg(test)]
mod tests {
    use super::*;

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
