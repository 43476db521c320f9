//! The result of a search, and the running best-so-far of one query.

use crate::cloud::{Matrix, Subset};
use crate::neighbors::kernels::distance::{distance2, distance2_in_order, relative_slack};
use crate::neighbors::kernels::prefetch_row;
use crate::simd::Arch;

/// Marks the unused end of a short list.
pub const NONE: u32 = u32::MAX;

/// For each query its `k` nearest points, nearest first, with true squared distances.
#[derive(Clone, Debug, PartialEq)]
pub struct Neighbors {
    pub k: usize,
    pub points: Vec<u32>,
    pub distances2: Vec<f64>,
    /// The queries with near ones near each other, if the search came by such an order.
    pub locality: Option<Vec<u32>>,
}

impl Neighbors {
    pub fn empty(queries: usize, k: usize) -> Self {
        Self { k, points: vec![NONE; queries * k], distances2: vec![0.0; queries * k], locality: None }
    }

    pub fn of(&self, query: usize) -> (&[u32], &[f64]) {
        let span = query * self.k..(query + 1) * self.k;
        let len = self.points[span.clone()].partition_point(|&point| point != NONE);
        (&self.points[span.clone()][..len], &self.distances2[span][..len])
    }

    pub fn set(&mut self, query: usize, nearest_first: impl IntoIterator<Item = (f64, u32)>) {
        for (at, (distance2, point)) in (query * self.k..(query + 1) * self.k).zip(nearest_first) {
            (self.distances2[at], self.points[at]) = (distance2, point);
        }
    }

    /// The first `k` of each list.
    pub fn shortened(&self, k: usize) -> Self {
        let queries = self.points.len() / self.k;
        let mut short = Self { locality: self.locality.clone(), ..Self::empty(queries, k) };
        short.fill_from(0..queries as u32, self);
        short
    }

    /// Takes the lists of `part` as those of `queries`.
    pub fn fill_from(&mut self, queries: impl IntoIterator<Item = u32>, part: &Self) {
        for (index, query) in queries.into_iter().enumerate() {
            let (points, distances2) = part.of(index);
            self.set(query as usize, distances2.iter().copied().zip(points.iter().copied()));
        }
    }
}

/// The `k` nearest points offered so far. Of equally near ones the lower numbered wins, and sites
/// are numbered by their coordinates.
pub struct Nearest {
    k: usize,
    /// A distance's bits above a point's number: one comparison orders by both.
    /// Once there are `k`, they form a heap with the farthest first.
    heap: Vec<u128>,
    bound: f64,
}

fn unpack(key: u128) -> (f64, u32) {
    (f64::from_bits((key >> 64) as u64), key as u32)
}

impl Nearest {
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
        let (heap, mut at) = (&mut self.heap[..], 0);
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

    /// Empties itself, nearest first.
    pub fn take(&mut self) -> impl Iterator<Item = (f64, u32)> + use<> {
        let mut keys = std::mem::replace(self, Self::new(self.k)).heap;
        keys.sort_unstable();
        keys.into_iter().map(unpack)
    }
}

/// Measures true distances from one query, and keeps the nearest.
pub struct Verifier<'a> {
    matrix: &'a Matrix,
    row: u32,
    points: Subset<'a>,
    /// How far the fast sum can be from the sum in order.
    slack: f64,
    summing_in_order: bool,
    pub nearest: Nearest,
}

impl<'a> Verifier<'a> {
    pub fn new(matrix: &'a Matrix, row: u32, points: Subset<'a>, k: usize) -> Self {
        Self {
            matrix,
            row,
            points,
            slack: relative_slack(matrix, points.matrix),
            summing_in_order: false,
            nearest: Nearest::new(k),
        }
    }

    pub fn verify_all(&mut self, arch: Arch, points: impl Iterator<Item = u32> + Clone) {
        let stored = self.points;
        let mut ahead = points.clone().map(|point| prefetch_row(stored.matrix, stored.row_of(point)));
        ahead.nth(1);
        for point in points {
            ahead.next();
            self.verify(arch, point);
        }
    }

    /// Offers a point, unless it is the query itself.
    fn verify(&mut self, arch: Arch, point: u32) {
        let row = self.points.row_of(point);
        if row == self.row && std::ptr::eq(self.matrix, self.points.matrix) {
            return;
        }
        let (distance2, before) =
            (distance2(arch, self.matrix, self.row, self.points.matrix, row), self.nearest.bound());
        if distance2 > before * (1.0 + self.slack) {
            return;
        }
        // Rounding must not decide who gets the last place. From the first close call on, this
        // query's distances are summed in order.
        let close_call = before * (1.0 - self.slack);
        if self.slack > 0.0 && !self.summing_in_order && distance2 >= close_call {
            self.sum_in_order(None);
        }
        if self.summing_in_order {
            return self.nearest.offer(self.in_order(point), point);
        }
        let evicted = self.nearest.heap.first().map(|&key| unpack(key).1);
        self.nearest.offer(distance2, point);
        if self.slack > 0.0 && before.is_finite() && self.nearest.bound() >= close_call {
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
