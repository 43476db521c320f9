//! Squared distances between quantised points (*codes*), at twice the throughput of `f32` products.
//!
//! A distance is computed as `|a|² + |b|² − 2 a·b`. A code has 7 bits a column, so either operand can be the signed
//! bytes of x86's `pmaddubsw`, and that instruction never saturates. The dot products are summed modulo 2¹⁶, which
//! gives the squared distance modulo 2¹⁷. All codes lie in a ball of radius 181, and (2 · 181)² < 2¹⁷, so the result is
//! exact, and the same on every processor.

use bytemuck::{Pod, Zeroable, cast, cast_slice, cast_slice_mut};

use super::panel::STRIP;
use crate::prelude::*;
use crate::util::simd::{self, Arch};

/// The maximum value of a code in one column.
pub const MAX_CODE: u8 = 127;
/// The radius of a ball that must contain all codes.
pub const RADIUS: f32 = 181.0;
/// Reduces a squared distance modulo 2¹⁷.
const DISTANCE_MASK: u32 = (1 << 17) - 1;

/// One cache line of sixteen *words* of four columns each. In a [`CodeMatrix`] they are 64 columns of one code, and in
/// a [`BytePanel`] the same four columns of sixteen codes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Words([u32; STRIP]);

/// Codes in row-major order, each padded with zeros to whole cache lines.
pub struct CodeMatrix {
    lines: Buffer<Words>,
    norms2: Buffer<u32>,
    /// The length of a row in words, rounded up to an even number.
    words: usize,
    /// The length of a row in cache lines.
    stride: usize,
}

impl CodeMatrix {
    /// Calls `fill` in parallel for each batch of rows, with the index of the batch's first row and the zeroed rows to
    /// write.
    pub fn new(
        rows: usize,
        columns: usize,
        control: &Control,
        fill: impl Fn(usize, std::slice::ChunksExactMut<u8>) + Sync,
    ) -> Result<Self> {
        const BATCH: usize = 64;
        let words = columns.div_ceil(4).next_multiple_of(2);
        let stride = columns.div_ceil(size_of::<Words>());
        let mut lines = Buffer::par_filled(Words::zeroed(), rows * stride, control)?;
        let mut norms2 = Buffer::filled(0, rows, control)?;
        let batches = lines.par_chunks_mut(BATCH * stride).zip(norms2.par_chunks_mut(BATCH)).enumerate();
        batches.par_try_for_each(|(batch, (lines, norms2))| {
            fill(batch * BATCH, cast_slice_mut(lines).chunks_exact_mut(stride * size_of::<Words>()));
            simd::vectorized!(simd::best(), {
                for (norm2, row) in norms2.iter_mut().zip(lines.chunks_exact(stride)) {
                    let squares =
                        cast_slice::<_, u8>(row).iter().map(|&code| u32::from(code).wrapping_mul(code.into()));
                    *norm2 = squares.fold(0, u32::wrapping_add);
                }
            });
            control.check()
        })?;
        Ok(Self { lines, norms2, words, stride })
    }

    pub fn len(&self) -> usize {
        self.norms2.len()
    }

    /// The number of columns, rounded up to a multiple of eight.
    pub fn columns(&self) -> usize {
        4 * self.words
    }

    #[inline(always)]
    fn lines(&self, row: u32) -> &[Words] {
        &self.lines[row as usize * self.stride..][..self.stride]
    }

    #[inline(always)]
    pub fn row(&self, row: u32) -> &[u8] {
        cast_slice(self.lines(row))
    }

    #[inline(always)]
    pub fn prefetch(&self, row: u32) {
        simd::prefetch(&self.norms2[row as usize]);
        self.lines(row).iter().for_each(|line| simd::prefetch(line));
    }

    /// The squared distance between two codes. For many pairs, [`BytePanel::distances`] is much faster.
    pub fn distance2(&self, a: u32, b: u32) -> u32 {
        let a = self.row(a);
        let b = self.row(b);
        simd::vectorized!(simd::best(), {
            let differences = a.iter().zip(b).map(|(&a, &b)| i32::from(i16::from(a).wrapping_sub(b.into())));
            differences.fold(0i32, |sum, difference| sum.wrapping_add(difference.wrapping_mul(difference))) as u32
        })
    }
}

/// Codes packed for a matrix product: transposed word by word, in strips of sixteen codes.
pub struct BytePanel {
    lines: Buffer<Words>,
    norms2: Vec<Words>,
    /// Added to the distances: zero, but infinite in the unused lanes of the last strip.
    padding: Vec<[f32; STRIP]>,
    /// The number of cache lines in a strip.
    stride: usize,
}

/// The maximum number of rows that are multiplied at once.
const TILE: usize = 8;

impl BytePanel {
    pub fn empty(control: &Control) -> Self {
        Self { lines: Buffer::new(control), norms2: Vec::new(), padding: Vec::new(), stride: 0 }
    }

    pub fn new(codes: &CodeMatrix, rows: &[u32], control: &Control) -> Result<Self> {
        let mut panel = Self::empty(control);
        panel.refill(simd::best(), codes, rows)?;
        Ok(panel)
    }

    /// Replaces the panel's contents with the given `rows` of `codes`.
    pub fn refill(&mut self, arch: Arch, codes: &CodeMatrix, rows: &[u32]) -> Result<()> {
        self.stride = codes.stride * STRIP;
        self.lines.resize(self.lines.len().max(rows.len().div_ceil(STRIP) * self.stride), Words::zeroed())?;
        self.norms2.clear();
        self.padding.clear();
        for (rows, lines) in rows.chunks(STRIP).zip(self.lines.chunks_exact_mut(self.stride)) {
            let row = |lane: usize| rows[lane.min(rows.len() - 1)];
            self.norms2.push(Words(std::array::from_fn(|lane| codes.norms2[row(lane) as usize])));
            self.padding.push(std::array::from_fn(|lane| if lane < rows.len() { 0.0 } else { f32::INFINITY }));
            let sources = std::array::from_fn(|lane| codes.lines(row(lane)));
            with_instructions!(arch, instructions => transpose(instructions, &sources, lines));
        }
        Ok(())
    }

    /// Calls `consume` with each index into `rows`, and that row's squared distances from the panel's first `count`
    /// codes, padded to whole strips.
    #[inline(always)]
    pub fn distances(
        &self,
        arch: Arch,
        codes: &CodeMatrix,
        rows: &[u32],
        count: usize,
        scratch: &mut Vec<f32>,
        mut consume: impl FnMut(usize, &[f32]),
    ) {
        if count == 0 {
            return;
        }
        let width = count.next_multiple_of(STRIP);
        scratch.resize(scratch.len().max(TILE * width), 0.0);
        simd::vectorized!(arch, {
            for (tile, members) in rows.chunks(TILE).enumerate() {
                let next = rows[tile * TILE + members.len()..].chunks(TILE).next().unwrap_or_default();
                self.tile(arch, codes, members, next, scratch[..TILE * width].as_chunks_mut().0);
                for (index, distances) in scratch.chunks_exact(width).take(members.len()).enumerate() {
                    consume(tile * TILE + index, distances);
                }
            }
        });
    }

    /// Computes the distances of one tile of rows. It is not generic, so that its unrolled loops are compiled once and
    /// not for every caller. The `next` rows are prefetched a few at a time, because prefetching all at once would
    /// stall the products.
    #[inline(never)]
    fn tile(&self, arch: Arch, codes: &CodeMatrix, rows: &[u32], next: &[u32], out: &mut [[f32; STRIP]]) {
        let strips = out.len() / TILE;
        with_instructions!(arch, instructions => {
            // AVX2 has half as many registers as AVX-512, and needs two for a strip, so it uses smaller tiles.
            let is_wide = instructions.has_wide_registers();
            let mut first_strip = 0;
            let mut next = next.chunks(TILE.div_ceil(strips.div_ceil(1 + usize::from(is_wide))));
            while first_strip < strips {
                for &row in next.next().unwrap_or_default() {
                    codes.prefetch(row);
                }
                if is_wide && first_strip + 1 < strips {
                    if rows.len() > 4 {
                        self.multiply::<_, 8, 2>(instructions, codes, rows, 0, first_strip, out);
                    } else {
                        self.multiply::<_, 4, 2>(instructions, codes, rows, 0, first_strip, out);
                    }
                    first_strip += 2;
                } else {
                    if is_wide && rows.len() > 4 {
                        self.multiply::<_, 8, 1>(instructions, codes, rows, 0, first_strip, out);
                    } else {
                        for first_row in (0..rows.len()).step_by(4) {
                            self.multiply::<_, 4, 1>(instructions, codes, rows, first_row, first_strip, out);
                        }
                    }
                    first_strip += 1;
                }
            }
        });
    }

    /// Multiplies `R` rows, starting at `first_row`, by `S` strips, starting at `first_strip`. A short tile repeats its
    /// last row.
    #[inline(always)]
    fn multiply<I: Instructions, const R: usize, const S: usize>(
        &self,
        instructions: I,
        codes: &CodeMatrix,
        rows: &[u32],
        first_row: usize,
        first_strip: usize,
        out: &mut [[f32; STRIP]],
    ) {
        // The number of words is already even. Making that visible lets the compiler drop the bounds checks.
        let words = codes.words / 2 * 2;
        let strips = out.len() / TILE;
        let mut left: [&[u32]; R] = [&[]; R];
        let mut right: [&[Words]; S] = [&[]; S];
        for (index, left) in left.iter_mut().enumerate() {
            *left = &cast_slice(codes.lines(rows[(first_row + index).min(rows.len() - 1)]))[..words];
        }
        for (index, right) in right.iter_mut().enumerate() {
            *right = &self.lines[(first_strip + index) * self.stride..][..words];
        }
        let mut sums = [[I::Sums::zeroed(); S]; R];
        for pair in 0..words / 2 {
            for word in [2 * pair, 2 * pair + 1] {
                for row in 0..R {
                    for strip in 0..S {
                        sums[row][strip] =
                            instructions.multiply_add(sums[row][strip], left[row][word], right[strip][word]);
                    }
                }
            }
        }
        for (row, sums) in sums.into_iter().enumerate() {
            let row_norm2 = codes.norms2[rows[(first_row + row).min(rows.len() - 1)] as usize];
            for (strip, sums) in (first_strip..).zip(sums) {
                out[(first_row + row) * strips + strip] =
                    instructions.finish(sums, row_norm2, self.norms2[strip], self.padding[strip]);
            }
        }
    }
}

/// Transposes sixteen codes into one strip, in blocks of 16 × 16 words.
#[inline(always)]
fn transpose(instructions: impl Instructions, sources: &[&[Words]; STRIP], lines: &mut [Words]) {
    for (index, lines) in lines.as_chunks_mut::<STRIP>().0.iter_mut().enumerate() {
        let mut block = [Words::zeroed(); STRIP];
        for lane in 0..STRIP {
            block[lane] = sources[lane][index];
        }
        // Four perfect shuffles transpose a 16 × 16 block.
        for _ in 0..STRIP.ilog2() {
            let before = block;
            for pair in 0..STRIP / 2 {
                [block[2 * pair], block[2 * pair + 1]] =
                    instructions.interleave(before[pair], before[pair + STRIP / 2]);
            }
        }
        *lines = block;
    }
}

/// The operations that are written out for each instruction set, because the compiler does not vectorise them well.
trait Instructions: Copy {
    /// Sixteen dot products, each correct modulo 2¹⁶.
    type Sums: Pod;

    fn has_wide_registers(self) -> bool {
        false
    }

    /// Adds the dot product of `word` with each of `words` to `sums`.
    fn multiply_add(self, sums: Self::Sums, word: u32, words: Words) -> Self::Sums;

    /// Turns dot products into squared distances: `(row_norm2 + norms2 − 2 · sums) mod 2¹⁷ + padding`.
    fn finish(self, sums: Self::Sums, row_norm2: u32, norms2: Words, padding: [f32; STRIP]) -> [f32; STRIP];

    /// Returns `a[0], b[0], a[1], b[1], …`, in two halves.
    fn interleave(self, a: Words, b: Words) -> [Words; 2];
}

#[derive(Clone, Copy)]
struct Portable;

impl Instructions for Portable {
    type Sums = [u32; STRIP];

    #[inline(always)]
    fn multiply_add(self, mut sums: Self::Sums, word: u32, words: Words) -> Self::Sums {
        for (sum, other) in sums.iter_mut().zip(words.0) {
            for shift in [0, 8, 16, 24] {
                *sum = sum.wrapping_add((word >> shift & 255).wrapping_mul(other >> shift & 255));
            }
        }
        sums
    }

    #[inline(always)]
    fn finish(self, sums: Self::Sums, row_norm2: u32, norms2: Words, mut padding: [f32; STRIP]) -> [f32; STRIP] {
        for lane in 0..STRIP {
            let distance2 = row_norm2.wrapping_add(norms2.0[lane]).wrapping_sub(sums[lane] << 1);
            padding[lane] += (distance2 & DISTANCE_MASK) as i32 as f32;
        }
        padding
    }

    #[inline(always)]
    fn interleave(self, a: Words, b: Words) -> [Words; 2] {
        [0, STRIP / 2].map(|first| Words(std::array::from_fn(|lane| [a, b][lane % 2].0[first + lane / 2])))
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{__m256i, __m512i};

    use pulp::x86::{V3, V4};

    use super::*;

    impl Instructions for V4 {
        type Sums = __m512i;

        #[inline(always)]
        fn has_wide_registers(self) -> bool {
            true
        }

        #[inline(always)]
        fn multiply_add(self, sums: __m512i, word: u32, words: Words) -> __m512i {
            let products = self.avx512bw._mm512_maddubs_epi16(self.avx512f._mm512_set1_epi32(word as i32), cast(words));
            self.avx512bw._mm512_add_epi16(sums, products)
        }

        #[inline(always)]
        fn finish(self, sums: __m512i, row_norm2: u32, norms2: Words, padding: [f32; STRIP]) -> [f32; STRIP] {
            let f = self.avx512f;
            let doubled_products = self.avx512bw._mm512_madd_epi16(sums, cast([2i16; 32]));
            let norms2 = f._mm512_add_epi32(f._mm512_set1_epi32(row_norm2 as i32), cast(norms2));
            let distances2 =
                f._mm512_and_si512(f._mm512_sub_epi32(norms2, doubled_products), cast([DISTANCE_MASK; STRIP]));
            cast(f._mm512_add_ps(f._mm512_cvtepi32_ps(distances2), cast(padding)))
        }

        #[inline(always)]
        fn interleave(self, a: Words, b: Words) -> [Words; 2] {
            const LOW: [u32; STRIP] = [0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23];
            const HIGH: [u32; STRIP] = [8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31];
            let f = self.avx512f;
            let a = cast(a);
            let b = cast(b);
            cast([f._mm512_permutex2var_epi32(a, cast(LOW), b), f._mm512_permutex2var_epi32(a, cast(HIGH), b)])
        }
    }

    impl Instructions for V3 {
        type Sums = [__m256i; 2];

        #[inline(always)]
        fn multiply_add(self, sums: Self::Sums, word: u32, words: Words) -> Self::Sums {
            let avx2 = self.avx2;
            let word = self.avx._mm256_set1_epi32(word as i32);
            let [low, high] = cast::<_, Self::Sums>(words);
            [
                avx2._mm256_add_epi16(sums[0], avx2._mm256_maddubs_epi16(word, low)),
                avx2._mm256_add_epi16(sums[1], avx2._mm256_maddubs_epi16(word, high)),
            ]
        }

        #[inline(always)]
        fn finish(self, sums: Self::Sums, row_norm2: u32, norms2: Words, padding: [f32; STRIP]) -> [f32; STRIP] {
            let avx2 = self.avx2;
            let ones = cast([1i16; 16]);
            let products = [avx2._mm256_madd_epi16(sums[0], ones), avx2._mm256_madd_epi16(sums[1], ones)];
            Portable.finish(cast(products), row_norm2, norms2, padding)
        }

        #[inline(always)]
        fn interleave(self, a: Words, b: Words) -> [Words; 2] {
            let avx2 = self.avx2;
            let a: Self::Sums = cast(a);
            let b: Self::Sums = cast(b);
            let mut out = [[a[0]; 2]; 2];
            for half in 0..2 {
                let low = avx2._mm256_unpacklo_epi32(a[half], b[half]);
                let high = avx2._mm256_unpackhi_epi32(a[half], b[half]);
                out[half] = [
                    avx2._mm256_permute2x128_si256::<0x20>(low, high),
                    avx2._mm256_permute2x128_si256::<0x31>(low, high),
                ];
            }
            cast(out)
        }
    }
}

/// Compiles `$body` once for each set of [`Instructions`], and runs the one for `$arch`.
macro_rules! with_instructions {
    ($arch:expr, $instructions:ident => $body:expr) => {
        match $arch {
            #[cfg(target_arch = "x86_64")]
            Arch::V4($instructions) => $instructions.vectorize(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            Arch::V3($instructions) => $instructions.vectorize(
                #[inline(always)]
                || $body,
            ),
            _ => {
                let $instructions = Portable;
                $body
            }
        }
    };
}
use with_instructions;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_gives_exact_distances_although_the_sums_wrap() {
        let mut random = fastrand::Rng::with_seed(14);
        for (count, columns) in [(1, 1), (17, 7), (45, 64), (70, 300)] {
            // The codes are near the maximum value, and as far apart as the ball allows.
            let spread = ((2.0 * RADIUS / (columns as f32).sqrt()) as u8).min(MAX_CODE);
            let mut code = |row| MAX_CODE - if row < 2 { row * spread } else { random.u8(..=spread) };
            let rows: Vec<Vec<u8>> = (0..count).map(|row| (0..columns).map(|_| code(row)).collect()).collect();
            let fill = |first: usize, out: std::slice::ChunksExactMut<u8>| {
                for (out, row) in out.zip(&rows[first..]) {
                    out[..columns].copy_from_slice(row);
                }
            };
            let codes = CodeMatrix::new(rows.len(), columns, &Control::default(), fill).unwrap();
            let all = (0..count.into()).collect::<Vec<u32>>();
            for arch in simd::available() {
                let mut panel = BytePanel::empty(&Control::default());
                let mut seen = 0;
                panel.refill(arch, &codes, &all).unwrap();
                panel.distances(arch, &codes, &all, all.len(), &mut Vec::new(), |a, distances| {
                    for (b, &distance2) in distances.iter().enumerate().filter(|(_, distance2)| distance2.is_finite()) {
                        let expected: u32 =
                            rows[a].iter().zip(&rows[b]).map(|(a, b)| u32::from(a.abs_diff(*b)).pow(2)).sum();
                        assert_eq!(
                            (distance2, codes.distance2(a as u32, b as u32)),
                            (expected as f32, expected),
                            "{arch:?}"
                        );
                        seen += 1;
                    }
                });
                assert_eq!(seen, all.len().pow(2));
            }
        }
    }
}
