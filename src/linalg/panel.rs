//! The `f32` matrix product that every dense search uses.
//!
//! A BLAS library would need the rows to be contiguous, and would write the whole product to memory. Here rows are
//! passed by reference, and their results are consumed while they are still in the L1 cache. Each sum is taken in
//! column order, so the result depends neither on the vector width nor on how the work is split.

use bytemuck::{Pod, Zeroable};
use pulp::{Simd, WithSimd};

use super::masks::{singles_at_most, strips_at_most};
use crate::prelude::*;
use crate::util::simd::{Arch, vectorized};

/// The number of points in a *strip*. One column of a strip fills a cache line.
pub const STRIP: usize = 16;
/// The number of rows that are multiplied at once. Six rows times two to four vectors fill the registers.
const TILE: usize = 6;

/// One column of a strip.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([f32; STRIP]);

/// Points packed for a matrix product: column by column, in strips. Each point also has a bias, which is added to its
/// scores.
pub struct Panel {
    lines: Buffer<Line>,
    /// The unused lanes of the last strip have an infinite bias.
    biases: Vec<Line>,
    width: usize,
}

impl Panel {
    pub fn empty(control: &Control) -> Self {
        Self { lines: Buffer::new(control), biases: Vec::new(), width: 0 }
    }

    /// Packs `−rows / 2` with zero biases, so that the scores are the dot products with `rows`.
    pub fn for_products(rows: &[f32], width: usize, control: &Control) -> Result<Self> {
        let load = |row: usize, out: &mut [f32]| {
            out.iter_mut().zip(&rows[row * width..]).for_each(|(out, value)| *out = -0.5 * value);
            0.0
        };
        let mut panel = Self::empty(control);
        panel.refill(rows.len() / width, width, load)?;
        Ok(panel)
    }

    /// Replaces the panel's contents with `count` points. `load` writes a point's coordinates and returns its bias.
    pub fn refill(&mut self, count: usize, width: usize, mut load: impl FnMut(usize, &mut [f32]) -> f32) -> Result<()> {
        let strips = count.div_ceil(STRIP);
        self.width = width;
        self.lines.resize(strips * width, Line::zeroed())?;
        self.biases.clear();
        let mut points = vec![0.0; STRIP * width];
        for (strip, lines) in self.lines.chunks_exact_mut(width).enumerate() {
            let mut biases = [f32::INFINITY; STRIP];
            for (lane, point) in points.chunks_exact_mut(width).enumerate().take(count - strip * STRIP) {
                biases[lane] = load(strip * STRIP + lane, point);
            }
            self.biases.push(Line(biases));
            let points: [&[f32]; STRIP] = std::array::from_fn(|lane| &points[lane * width..][..lines.len()]);
            for (column, line) in lines.iter_mut().enumerate() {
                line.0 = std::array::from_fn(|lane| points[lane][column]);
            }
        }
        Ok(())
    }

    /// Scores each row against each point as `bias − 2 row·point`. If the biases are the points' squared norms, a score
    /// is `|row − point|² − |row|²`.
    ///
    /// Calls `consume` with each row's index and its scores, padded to whole strips.
    pub fn score(&self, arch: Arch, rows: &[&[f32]], mut consume: impl FnMut(usize, &[f32])) {
        let strips = self.biases.len();
        let mut scores = vec![Line::zeroed(); TILE * strips];
        for (tile, rows) in rows.chunks(TILE).enumerate() {
            self.score_tile(arch, rows, &mut scores);
            vectorized!(arch, {
                for row in 0..rows.len() {
                    consume(tile * TILE + row, bytemuck::cast_slice(&scores[row * strips..][..strips]));
                }
            });
        }
    }

    /// Scores one tile of rows. It is not generic, so that its unrolled loops are compiled once and not for every
    /// caller.
    #[inline(never)]
    fn score_tile(&self, arch: Arch, rows: &[&[f32]], scores: &mut [Line]) {
        match *rows {
            [a] => arch.dispatch(RowTile { panel: self, rows: [a, a], scores }),
            [a, b] => arch.dispatch(RowTile { panel: self, rows: [a, b], scores }),
            _ => {
                // A short tile repeats its last row.
                let rows = std::array::from_fn(|row| rows[row.min(rows.len() - 1)]);
                arch.dispatch(RowTile::<TILE> { panel: self, rows, scores });
            }
        }
    }
}

struct RowTile<'a, const ROWS: usize> {
    panel: &'a Panel,
    rows: [&'a [f32]; ROWS],
    scores: &'a mut [Line],
}

impl<const ROWS: usize> WithSimd for RowTile<'_, ROWS> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { panel, rows, scores } = self;
        let vectors = panel.biases.len() * STRIP / S::F32_LANES;
        let out = bytemuck::cast_slice_mut(scores);
        let mut first = 0;
        while first < vectors {
            first += match vectors - first {
                4 | 7.. if S::REGISTER_COUNT >= 32 => multiply::<S, ROWS, 4>(simd, panel, &rows, first, out),
                3.. if S::REGISTER_COUNT >= 32 => multiply::<S, ROWS, 3>(simd, panel, &rows, first, out),
                2.. => multiply::<S, ROWS, 2>(simd, panel, &rows, first, out),
                _ => multiply::<S, ROWS, 1>(simd, panel, &rows, first, out),
            };
        }
    }
}

/// Scores a tile of rows against `V` SIMD vectors of points, starting at vector `first`. Returns `V`.
#[inline(always)]
fn multiply<S: Simd, const ROWS: usize, const V: usize>(
    simd: S,
    panel: &Panel,
    rows: &[&[f32]; ROWS],
    first: usize,
    out: &mut [S::f32s],
) -> usize {
    let width = panel.width;
    let per_line = STRIP / S::F32_LANES;
    let mut rows = *rows;
    for row in &mut rows {
        *row = &row[..width];
    }
    let mut strips = [&panel.lines[..width]; V];
    for (vector, strip) in strips.iter_mut().enumerate() {
        *strip = &panel.lines[(first + vector) / per_line * width..][..width];
    }

    let mut sums = [[simd.splat_f32s(0.0); V]; ROWS];
    for column in 0..width {
        let mut points = [simd.splat_f32s(0.0); V];
        for vector in 0..V {
            let line: &[S::f32s] = bytemuck::cast_slice(std::slice::from_ref(&strips[vector][column]));
            points[vector] = line[(first + vector) % per_line];
        }
        for row in 0..ROWS {
            let coordinate = simd.splat_f32s(rows[row][column]);
            for vector in 0..V {
                sums[row][vector] = simd.mul_add_e_f32s(coordinate, points[vector], sums[row][vector]);
            }
        }
    }

    let biases: &[S::f32s] = bytemuck::cast_slice(&panel.biases);
    for (row, sums) in sums.iter().enumerate() {
        let out = &mut out[row * biases.len() + first..][..V];
        for vector in 0..V {
            out[vector] = simd.mul_add_e_f32s(simd.splat_f32s(-2.0), sums[vector], biases[first + vector]);
        }
    }
    V
}

/// Calls `found` with the index and value of each score that is at most `limit`.
#[inline(always)]
pub fn each_at_most(scores: &[f32], limit: f32, mut found: impl FnMut(usize, f32)) {
    let arch = crate::util::simd::best();
    // Padding is infinite, and must be excluded even if the limit is infinite too.
    let limit = limit.min(f32::MAX);
    for (group, strips) in scores.as_chunks::<STRIP>().0.chunks(4).enumerate() {
        for lane in strips_at_most(arch, strips, limit) {
            found(4 * STRIP * group + lane, strips.as_flattened()[lane]);
        }
    }
}

/// Computes `value` for each of `points`, and lays the results out in strips like their scores. Unused lanes hold 0.
pub fn in_strips(points: &[u32], value: impl Fn(&u32) -> f32) -> impl Iterator<Item = [f32; STRIP]> {
    points.chunks(STRIP).map(move |points| std::array::from_fn(|lane| points.get(lane).map_or(0.0, &value)))
}

/// Calls `found` with each index at which `score − radius2 ≤ margin`.
#[inline(always)]
pub fn each_within_radius(
    arch: Arch,
    scores: &[f32],
    radii2: &[[f32; STRIP]],
    margin: f32,
    mut found: impl FnMut(usize),
) {
    for (strip, (&(mut excess), radii2)) in scores.as_chunks::<STRIP>().0.iter().zip(radii2).enumerate() {
        excess.iter_mut().zip(radii2).for_each(|(excess, radius2)| *excess -= radius2);
        for lane in singles_at_most(arch, &excess, margin) {
            found(strip * STRIP + lane);
        }
    }
}

/// The minimum score in each lane, over all strips.
#[inline(always)]
pub fn lane_minima(scores: &[f32]) -> [f32; STRIP] {
    let mut minima = [f32::INFINITY; STRIP];
    for scores in scores.as_chunks::<STRIP>().0 {
        for lane in 0..STRIP {
            minima[lane] = if scores[lane] < minima[lane] { scores[lane] } else { minima[lane] };
        }
    }
    minima
}

/// A limit that at least `count` of the scores, and usually few more, do not exceed. It is the `count`-th smallest of
/// the lane minima, found without sorting, or infinity if `count` exceeds the number of lanes.
#[inline(always)]
pub fn limit_for_count(scores: &[f32], count: usize) -> f32 {
    let minima = lane_minima(scores);
    let mut passing = [0; STRIP];
    for other in minima {
        for lane in 0..STRIP {
            passing[lane] += u32::from(other <= minima[lane]);
        }
    }
    let mut limit = f32::INFINITY;
    for lane in 0..STRIP {
        let candidate = if passing[lane] as usize >= count { minima[lane] } else { f32::INFINITY };
        limit = if candidate < limit { candidate } else { limit };
    }
    limit
}

/// The index and value of the minimum score. Ties go to the lowest index.
#[inline(always)]
pub fn argmin(scores: &[f32]) -> (usize, f32) {
    let value = lane_minima(scores).into_iter().fold(f32::INFINITY, f32::min);
    let mut index = usize::MAX;
    each_at_most(scores, value, |tied, _| index = index.min(tied));
    (index, value)
}

/// The dot product, summed in sixteen lanes whatever the instruction set.
#[inline(always)]
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    let (a, a_rest) = a.as_chunks::<STRIP>();
    let (b, b_rest) = b.as_chunks::<STRIP>();
    let mut sums = [0.0; STRIP];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..STRIP {
            sums[lane] += a[lane] * b[lane];
        }
    }
    sums.iter().sum::<f32>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f32>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_agrees_with_the_scalar_product() {
        let mut random = fastrand::Rng::with_seed(3);
        for (count, width, row_count) in [(1, 1, 1), (17, 5, 7), (48, 33, 6), (80, 16, 2), (150, 129, 13)] {
            let mut draw = |rows| (0..rows * width).map(|_| random.f32() - 0.5).collect::<Vec<f32>>();
            let points = draw(count);
            let rows = draw(row_count);
            let rows: Vec<&[f32]> = rows.chunks(width).collect();
            let load = |point: usize, out: &mut [f32]| {
                out.copy_from_slice(&points[point * width..][..width]);
                point as f32 / 8.0
            };
            let mut panel = Panel::empty(&Control::default());
            panel.refill(count, width, load).unwrap();
            for arch in crate::util::simd::available() {
                let mut seen = 0;
                panel.score(arch, &rows, |row, scores| {
                    each_at_most(scores, f32::INFINITY, |point, score| {
                        let expected: f32 = rows[row].iter().zip(&points[point * width..]).map(|(a, b)| a * b).sum();
                        assert!((score - (point as f32 / 8.0 - 2.0 * expected)).abs() < 1e-4, "{arch:?}");
                        let (_, minimum) = argmin(scores);
                        assert!(score >= minimum);
                        seen += 1;
                    });
                });
                assert_eq!(seen, count * row_count);
            }
        }
    }
}
