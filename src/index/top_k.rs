//! The k nearest points that one query has met so far, by exact distances.

use super::neighbors::Neighborhood;
use crate::linalg::distance::{distance2, distance2_in_order, prefetch_row, relative_slack};
use crate::linalg::{Matrix, Subset};
use crate::util::simd::{self, Arch};

/// The `k` nearest points offered so far. Of equally near ones the lower numbered wins, and nodes
/// are numbered by their coordinates.
pub struct TopK {
    k: usize,
    /// A squared distance in the high bits and a point in the low ones: one comparison orders by both.
    /// Once there are `k`, they form a heap with the farthest first.
    heap: Vec<u128>,
    bound: f64,
}

fn unpack(key: u128) -> (f64, u32) {
    (f64::from_bits((key >> 64) as u64), key as u32)
}

impl TopK {
    pub fn new(k: usize) -> Self {
        Self { k, heap: Vec::with_capacity(k), bound: f64::INFINITY }
    }

    /// No point farther than this can get in.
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
        self.bound = unpack(self.heap[0]).0;
    }

    #[inline(always)]
    fn replace_farthest(&mut self, key: u128) {
        let heap = &mut self.heap[..];
        let mut at = 0;
        // A short heap is kept fully sorted, which mispredicts fewer branches.
        let is_short = heap.len() <= 32;
        loop {
            let mut child = if is_short { at + 1 } else { 2 * at + 1 };
            if !is_short && child + 1 < heap.len() {
                child += usize::from(heap[child + 1] > heap[child]);
            }
            match heap.get(child) {
                Some(&farther) if farther > key => (heap[at], at) = (farther, child),
                _ => break heap[at] = key,
            }
        }
    }

    /// Removes the points and gives them, nearest first.
    pub fn take(&mut self) -> impl Iterator<Item = (f64, u32)> + use<> {
        let mut keys = std::mem::replace(self, Self::new(self.k)).heap;
        keys.sort_unstable();
        keys.into_iter().map(unpack)
    }
}

/// Measures true distances from one query, and keeps the nearest.
pub struct Reranker<'a> {
    matrix: &'a Matrix,
    row: u32,
    points: Subset<'a>,
    /// The relative difference that there can be between the SIMD sum and the sum in column order.
    slack: f64,
    summing_in_order: bool,
    pub nearest: TopK,
}

impl<'a> Reranker<'a> {
    pub fn new(matrix: &'a Matrix, row: u32, points: Subset<'a>, k: usize) -> Self {
        let slack = relative_slack(matrix, points.matrix);
        Self { matrix, row, points, slack, summing_in_order: false, nearest: TopK::new(k) }
    }

    pub fn rerank(&mut self, arch: Arch, points: impl Iterator<Item = u32> + Clone) {
        let stored = self.points;
        let mut ahead = points.clone().map(|point| prefetch_row(stored.matrix, stored.row_of(point)));
        ahead.nth(1);
        for point in points {
            ahead.next();
            self.verify(arch, point);
        }
    }

    /// The nearest points so far, and those `candidates` that are reverse neighbours by exact distance.
    pub fn neighborhood(&mut self, mut candidates: Vec<u32>, radii2: &[f64]) -> Neighborhood {
        let Self { matrix, row, points, .. } = *self;
        candidates.sort_unstable();
        candidates.iter().for_each(|&point| prefetch_row(points.matrix, points.row_of(point)));
        let measure = |point| (distance2(simd::best(), matrix, row, points.matrix, points.row_of(point)), point);
        let is_reverse = |&(distance2, point): &(f64, u32)| distance2 <= radii2[point as usize];
        let reverse = candidates.into_iter().map(measure).filter(is_reverse).collect();
        Neighborhood { nearest: self.nearest.take().collect(), reverse }
    }

    /// Offers a point, unless it is the query itself.
    fn verify(&mut self, arch: Arch, point: u32) {
        let row = self.points.row_of(point);
        if row == self.row && std::ptr::eq(self.matrix, self.points.matrix) {
            return;
        }
        let distance2 = distance2(arch, self.matrix, self.row, self.points.matrix, row);
        let before = self.nearest.bound();
        if distance2 > before * (1.0 + self.slack) {
            return;
        }
        // Rounding must not decide which point is the k-th. From the first near tie on, this
        // query's distances are summed in column order.
        let near_tie = before * (1.0 - self.slack);
        if self.slack > 0.0 && !self.summing_in_order && distance2 >= near_tie {
            self.sum_in_order(None);
        }
        if self.summing_in_order {
            return self.nearest.offer(self.in_order(point), point);
        }
        let evicted = self.nearest.heap.first().map(|&key| unpack(key).1);
        self.nearest.offer(distance2, point);
        if self.slack > 0.0 && before.is_finite() && self.nearest.bound() >= near_tie {
            self.sum_in_order(evicted);
        }
    }

    fn in_order(&self, point: u32) -> f64 {
        distance2_in_order(self.matrix, self.row, self.points.matrix, self.points.row_of(point))
    }

    #[cold]
    fn sum_in_order(&mut self, evicted: Option<u32>) {
        self.summing_in_order = true;
        for point in self.nearest.take().map(|(_, point)| point).chain(evicted) {
            self.nearest.offer(self.in_order(point), point);
        }
    }
}
