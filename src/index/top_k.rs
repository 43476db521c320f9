//! Keeps the k nearest points that a query has seen so far, by exact distance.

use super::neighbors::Neighborhood;
use crate::linalg::distance::{distance2, distance2_in_order, prefetch_row, relative_tolerance};
use crate::linalg::{Matrix, Subset};
use crate::util::simd::{self, Arch};

/// A heap of up to this many keys is kept fully sorted, which causes fewer branch mispredictions.
const MAX_SORTED_LEN: usize = 32;

/// The `k` nearest points offered so far. Ties go to the lower point. Nodes are numbered by their coordinates, so the
/// result does not depend on the order of the input rows.
pub struct TopK {
    k: usize,
    /// Each key has a squared distance in its high bits and a point in its low bits, so one comparison orders by both.
    /// Once there are `k` keys, they form a max-heap.
    heap: Vec<u128>,
    bound: f64,
}

/// Splits a key into its `(distance2, point)` pair.
fn unpack(key: u128) -> (f64, u32) {
    (f64::from_bits((key >> 64) as u64), key as u32)
}

impl TopK {
    pub fn new(k: usize) -> Self {
        Self { k, heap: Vec::with_capacity(k), bound: f64::INFINITY }
    }

    /// The k-th smallest squared distance so far, or infinity until there are `k` points. A farther point is rejected.
    #[inline(always)]
    pub fn bound(&self) -> f64 {
        self.bound
    }

    #[inline(always)]
    pub fn offer(&mut self, distance2: f64, point: u32) {
        let key = u128::from(distance2.to_bits()) << 64 | u128::from(point);
        if self.heap.len() < self.k {
            self.heap.push(key);
            if self.heap.len() < self.k {
                return;
            }
            self.heap.sort_unstable_by(|a, b| b.cmp(a));
        } else if key < self.heap[0] {
            self.replace_farthest(key);
        }
        (self.bound, _) = unpack(self.heap[0]);
    }

    #[inline(always)]
    fn replace_farthest(&mut self, key: u128) {
        let heap = &mut self.heap[..];
        let mut hole = 0;
        let is_short = heap.len() <= MAX_SORTED_LEN;
        loop {
            let mut child = if is_short { hole + 1 } else { 2 * hole + 1 };
            if !is_short && child + 1 < heap.len() {
                child += usize::from(heap[child + 1] > heap[child]);
            }
            match heap.get(child) {
                Some(&farther) if farther > key => (heap[hole], hole) = (farther, child),
                _ => break heap[hole] = key,
            }
        }
    }

    /// The points so far, in any order.
    pub fn points(&self) -> impl Iterator<Item = u32> {
        self.heap.iter().map(|&key| unpack(key)).map(|(_, point)| point)
    }

    /// Removes all points, and returns their `(distance2, point)` pairs, nearest first.
    pub fn take(&mut self) -> impl Iterator<Item = (f64, u32)> + use<> {
        let mut keys = std::mem::replace(self, Self::new(self.k)).heap;
        keys.sort_unstable();
        keys.into_iter().map(unpack)
    }
}

/// Computes exact distances from one query to candidate points, and keeps the nearest.
pub struct Reranker<'a> {
    /// The query is row `row` of this matrix.
    matrix: &'a Matrix,
    row: u32,
    points: Subset<'a>,
    /// The maximum relative difference between a distance summed in SIMD lanes and one summed in column order.
    tolerance: f64,
    summing_in_order: bool,
    pub nearest: TopK,
}

impl<'a> Reranker<'a> {
    pub fn new(matrix: &'a Matrix, row: u32, points: Subset<'a>, k: usize) -> Self {
        let tolerance = relative_tolerance(matrix, points.matrix);
        Self { matrix, row, points, tolerance, summing_in_order: false, nearest: TopK::new(k) }
    }

    /// Evaluates each of `points`, and prefetches the rows of those that come next.
    pub fn rerank(&mut self, arch: Arch, points: impl Iterator<Item = u32> + Clone) {
        let stored = self.points;
        let mut prefetches = points.clone().map(|point| prefetch_row(stored.matrix, stored.row_of(point)));
        prefetches.nth(1);
        for point in points {
            prefetches.next();
            self.evaluate(arch, point);
        }
    }

    /// Takes the nearest points so far, and keeps those `candidates` that are reverse neighbours by exact distance.
    pub fn neighborhood(&mut self, mut candidates: Vec<u32>, radii2: &[f64]) -> Neighborhood {
        let Self { matrix, row, points, .. } = *self;
        candidates.sort_unstable();
        for &point in &candidates {
            prefetch_row(points.matrix, points.row_of(point));
        }
        let measure = |point| (distance2(simd::best(), matrix, row, points.matrix, points.row_of(point)), point);
        let is_reverse = |&(distance2, point): &(f64, u32)| distance2 <= radii2[point as usize];
        let reverse = candidates.into_iter().map(measure).filter(is_reverse).collect();
        Neighborhood { nearest: self.nearest.take().collect(), reverse }
    }

    /// Computes the distance to a point and offers it, unless the point is the query itself.
    fn evaluate(&mut self, arch: Arch, point: u32) {
        let row = self.points.row_of(point);
        if row == self.row && std::ptr::eq(self.matrix, self.points.matrix) {
            return;
        }
        let distance2 = distance2(arch, self.matrix, self.row, self.points.matrix, row);
        let previous_bound = self.nearest.bound();
        if distance2 > previous_bound * (1.0 + self.tolerance) {
            return;
        }
        // Rounding must not decide which point is the k-th neighbour. After the first near tie, all of this query's
        // distances are summed in column order.
        let tie_threshold = previous_bound * (1.0 - self.tolerance);
        if self.tolerance > 0.0 && !self.summing_in_order && distance2 >= tie_threshold {
            self.switch_to_ordered_sums(None);
        }
        if self.summing_in_order {
            return self.nearest.offer(self.distance2_in_order(point), point);
        }
        let evicted = self.nearest.heap.first().map(|&key| unpack(key)).map(|(_, farthest)| farthest);
        self.nearest.offer(distance2, point);
        if self.tolerance > 0.0 && previous_bound.is_finite() && self.nearest.bound() >= tie_threshold {
            self.switch_to_ordered_sums(evicted);
        }
    }

    fn distance2_in_order(&self, point: u32) -> f64 {
        distance2_in_order(self.matrix, self.row, self.points.matrix, self.points.row_of(point))
    }

    /// Recomputes the distances of the kept points, and of the point just `evicted`, by summing in column order.
    #[cold]
    fn switch_to_ordered_sums(&mut self, evicted: Option<u32>) {
        self.summing_in_order = true;
        for point in self.nearest.take().map(|(_, point)| point).chain(evicted) {
            self.nearest.offer(self.distance2_in_order(point), point);
        }
    }
}
