//! Several solves side by side, and the loops over them.

use std::ops::{Add, Div, Mul, Range, Sub};

use bytemuck::{Pod, Zeroable};

use crate::graph::Walk;
use crate::simd::{self, vectorized};

/// One number for each solve of a block.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Lanes<const L: usize>(pub [f64; L]);

impl<const L: usize> Lanes<L> {
    pub const ZERO: Self = Self([0.0; L]);

    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Self([value; L])
    }

    #[inline(always)]
    pub fn combine(mut self, other: Self, operation: impl Fn(f64, f64) -> f64) -> Self {
        for lane in 0..L {
            self.0[lane] = operation(self.0[lane], other.0[lane]);
        }
        self
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        self.combine(self, |value, _| value.abs())
    }

    /// Negative and undefined values become zero.
    #[inline(always)]
    pub fn positive_part(self) -> Self {
        self.combine(self, |value, _| if value > 0.0 { value } else { 0.0 })
    }

    pub fn all_at_most(self, limits: Self) -> bool {
        self.0.iter().zip(limits.0).all(|(&value, limit)| value <= limit)
    }
}

macro_rules! lanewise {
    ($($trait:ident $method:ident),+) => {$(
        impl<const L: usize> $trait for Lanes<L> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.combine(other, f64::$method)
            }
        }
    )+};
}
lanewise!(Add add, Sub sub, Mul mul, Div div);

/// The rows of Pᵀ as plain slices.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub starts: &'a [usize],
    pub sources: &'a [u32],
    pub probabilities: &'a [f64],
}

impl<'a> Rows<'a> {
    pub fn of(walk: &'a Walk) -> Self {
        let matrix = &walk.incoming;
        Self { starts: matrix.indptr().into_raw_storage(), sources: matrix.indices(), probabilities: matrix.data() }
    }

    #[inline(always)]
    pub fn edges(&self, place: usize) -> Range<usize> {
        self.starts[place]..self.starts[place + 1]
    }

    /// The sum over `edges` of the probability times the `value` of the source.
    #[inline(always)]
    pub fn gather<const L: usize>(&self, edges: Range<usize>, value: impl Fn(usize) -> Lanes<L>) -> Lanes<L> {
        let (mut sources, mut probabilities) = (&self.sources[edges.clone()], &self.probabilities[edges]);
        let mut sum = Lanes::ZERO;
        // In a long row a single running sum would wait on itself.
        if sources.len() >= 32 {
            let (source_fours, probability_fours);
            (source_fours, sources) = sources.as_chunks::<4>();
            (probability_fours, probabilities) = probabilities.as_chunks::<4>();
            for (sources, probabilities) in source_fours.iter().zip(probability_fours) {
                let term = |at: usize| Lanes::splat(probabilities[at]) * value(sources[at] as usize);
                sum = sum + ((term(0) + term(1)) + (term(2) + term(3)));
            }
        }
        for (&source, &probability) in sources.iter().zip(probabilities) {
            sum = sum + Lanes::splat(probability) * value(source as usize);
        }
        sum
    }
}

/// A fixed way of cutting vectors into chunks for the threads, so that sums always round alike.
#[derive(Clone, Copy)]
pub struct Chunks {
    size: usize,
}

impl Chunks {
    /// Chunks are large, because each cut slows Gauss-Seidel a little. They are larger still for
    /// several solves at once, whose blocks already run side by side.
    pub fn new(nodes: usize, edges: usize, lanes: usize) -> Self {
        let count = 1 << (edges >> if lanes > 2 { 19 } else { 18 }).clamp(1, 64).ilog2();
        Self { size: nodes.div_ceil(count).max(1) }
    }

    /// Runs `work` on each chunk of `vectors`, with the chunk's offset, and adds up its results.
    pub fn each<const L: usize, const N: usize, const SUMS: usize>(
        self,
        vectors: [&mut [Lanes<L>]; N],
        work: impl Fn(usize, [&mut [Lanes<L>]; N]) -> [Lanes<L>; SUMS] + Sync,
    ) -> [Lanes<L>; SUMS] {
        self.split(0, vectors, &work)
    }

    fn split<const L: usize, const N: usize, const SUMS: usize>(
        self,
        offset: usize,
        mut vectors: [&mut [Lanes<L>]; N],
        work: &(impl Fn(usize, [&mut [Lanes<L>]; N]) -> [Lanes<L>; SUMS] + Sync),
    ) -> [Lanes<L>; SUMS] {
        let half = vectors[0].len().div_ceil(self.size) / 2 * self.size;
        if half == 0 {
            return vectorized!(simd::best(), work(offset, vectors));
        }
        let left = vectors.each_mut().map(|vector| vector.split_off_mut(..half).unwrap_or_default());
        let (left, right) = rayon::join(|| self.split(offset, left, work), || self.split(offset + half, vectors, work));
        std::array::from_fn(|sum| left[sum] + right[sum])
    }
}
