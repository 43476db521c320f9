//! Compares a batch of queries with blocks of points by `f32` matrix products. The products give lower bounds on the
//! distances, and exact distances are computed only for the points that those bounds do not rule out.

use parking_lot::Mutex;

use super::neighbors::Neighbors;
use super::top_k::Reranker;
use crate::linalg::Subset;
use crate::linalg::distance::prefetch_row;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::{Panel, STRIP, each_at_most, limit_for_count};
use crate::prelude::*;
use crate::util::simd::{self, Arch};

/// Fills `panel` with the points in `block`. Their squared norms are discounted for rounding, so that the panel's
/// scores give lower bounds on distances.
pub fn pack(panel: &mut Panel, points: Subset, block: &[u32], frame: &Frame) -> Result<()> {
    panel.refill(block.len(), points.columns(), |index, out| {
        if let Some(&ahead) = block.get(index + 4) {
            prefetch_row(points.matrix, points.row_of(ahead));
        }
        frame.load(points.matrix, points.row_of(block[index]), out) * frame.rounding_discount()
    })
}

/// Queries that scan the same panels, each with its own shortlist of candidates.
pub struct QueryBatch<'a> {
    pub queries: FramedRows,
    shortlists: Buffer<Shortlist<'a>>,
}

impl<'a> QueryBatch<'a> {
    pub fn new(queries: Subset<'a>, points: Subset<'a>, frame: &'a Frame, k: usize, control: &Control) -> Result<Self> {
        let framed = FramedRows::new(queries, frame, control)?;
        let shortlist = |(&row, &norm2)| Shortlist::new(Reranker::new(queries.matrix, row, points, k), frame, norm2, k);
        let shortlists = queries.rows.iter().zip(&framed.norms2).map(shortlist).collect_deep_in(control)?;
        Ok(Self { queries: framed, shortlists })
    }

    /// Offers a `block` of points, which [`pack`] has put in `panel`, to the given `queries` of the batch. Also calls
    /// `inspect` with each query and its scores.
    #[inline(always)]
    pub fn scan(&mut self, queries: &[u32], panel: &Panel, block: &[u32], mut inspect: impl FnMut(usize, &[f32])) {
        let arch = simd::best();
        let FramedRows { values, width, .. } = &self.queries;
        let rows: Vec<&[f32]> = queries.iter().map(|&query| &values[query as usize * width..][..*width]).collect();
        panel.score(
            arch,
            &rows,
            #[inline(always)]
            |index, scores| {
                self.shortlists[queries[index] as usize].offer(arch, scores, block);
                inspect(queries[index] as usize, scores);
            },
        );
    }

    /// Reranks all pending candidates, and returns each query's reranker.
    pub fn rerankers(&mut self) -> impl Iterator<Item = &mut Reranker<'a>> {
        self.shortlists.iter_mut().map(Shortlist::reranked)
    }

    /// Writes the nearest points of the batch's i-th query to `found`, as the list of the i-th of `queries`.
    pub fn finish(mut self, queries: impl Iterator<Item = u32>, found: &Mutex<Neighbors>) {
        let lists: Vec<_> = self.rerankers().map(|reranker| reranker.nearest.take()).collect();
        let mut found = found.lock();
        for (query, list) in queries.zip(lists) {
            found.set(query as usize, list);
        }
    }
}

/// The candidates of one query. They are buffered so that the best can be reranked first, which usually rules out the
/// rest.
pub struct Shortlist<'a> {
    reranker: Reranker<'a>,
    frame: &'a Frame,
    /// The query's discounted squared norm. `score + norm2` is a lower bound on the squared distance in `frame`.
    norm2: f32,
    k: usize,
    /// No point with a higher score can be a neighbour.
    limit: f32,
    pending: Vec<Candidate>,
}

impl HeapSize for Shortlist<'_> {
    /// The maximum size that the shortlist can grow to.
    fn heap_bytes(&self) -> usize {
        self.k * size_of::<u128>() + (self.max_pending() + SPARE_CAPACITY) * size_of::<Candidate>()
    }
}

/// One block can add many candidates at once. Afterwards, capacity beyond `max_pending() + SPARE_CAPACITY` is freed.
const SPARE_CAPACITY: usize = 256;

/// A score in the high bits and a point in the low bits, encoded so that integer order is the order of the scores.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate(i64);

impl Candidate {
    #[inline(always)]
    fn new(score: f32, point: u32) -> Self {
        Self(i64::from(flip_negative(score.to_bits() as i32)) << 32 | i64::from(point))
    }

    fn score(self) -> f32 {
        f32::from_bits(flip_negative((self.0 >> 32) as i32) as u32)
    }

    fn point(self) -> u32 {
        self.0 as u32
    }
}

/// Maps the bits of an `f32` to an integer with the same order, as `f32::total_cmp` does. It is its own inverse.
#[inline(always)]
fn flip_negative(bits: i32) -> i32 {
    bits ^ (bits >> 31 & i32::MAX)
}

impl<'a> Shortlist<'a> {
    pub fn new(reranker: Reranker<'a>, frame: &'a Frame, norm2: f32, k: usize) -> Self {
        Self { reranker, frame, norm2, k, limit: f32::INFINITY, pending: Vec::new() }
    }

    /// Reranks the pending candidates, and returns the reranker.
    pub fn reranked(&mut self) -> &mut Reranker<'a> {
        self.rerank_pending(simd::best());
        &mut self.reranker
    }

    fn max_pending(&self) -> usize {
        2 * self.k + 32
    }

    /// Adds the `points` whose `scores` are within the limit.
    #[inline(always)]
    pub fn offer(&mut self, arch: Arch, scores: &[f32], points: &[u32]) {
        let mut initial_limit = f32::NEG_INFINITY;
        // With no limit yet, about k + 1 of the best points are reranked first to set one.
        if self.limit == f32::INFINITY && self.k < STRIP {
            initial_limit = limit_for_count(scores, self.k + 1);
            each_at_most(scores, initial_limit, |index, score| self.pending.push(Candidate::new(score, points[index])));
            self.rerank_pending(arch);
            if self.limit <= initial_limit {
                return;
            }
        }
        each_at_most(
            scores,
            self.limit,
            #[inline(always)]
            |index, score| {
                if score > initial_limit {
                    self.pending.push(Candidate::new(score, points[index]));
                }
            },
        );
        if self.pending.len() >= self.max_pending() {
            self.rerank_pending(arch);
            self.pending.shrink_to(self.max_pending() + SPARE_CAPACITY);
        }
    }

    /// Reranks the pending candidates, best first, and drops those that the falling limit rules out.
    fn rerank_pending(&mut self, arch: Arch) {
        while !self.pending.is_empty() {
            // Small rounds lower the limit early. Taking at least an eighth each time keeps the total cost linear.
            let remaining = self.pending.len().saturating_sub((self.k + 1).max(self.pending.len() / 8));
            if remaining > 0 {
                self.pending.select_nth_unstable_by(remaining, |a, b| b.cmp(a));
            }
            self.reranker.rerank(arch, self.pending[remaining..].iter().map(|candidate| candidate.point()));
            self.pending.truncate(remaining);
            self.limit = self.frame.score_limit(self.reranker.nearest.bound(), self.norm2);
            self.pending.retain(|candidate| candidate.score() <= self.limit);
        }
    }
}
