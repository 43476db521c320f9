//! Compares a batch of queries with blocks of points by `f32` matrix products. Those give lower bounds on the
//! distances, and only the points that the bounds cannot rule out have their true distance measured.

use parking_lot::Mutex;

use super::neighbors::Neighbors;
use super::top_k::Reranker;
use crate::linalg::Subset;
use crate::linalg::distance::prefetch_row;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::{Panel, STRIP, each_at_most, limit_passing};
use crate::prelude::*;
use crate::util::simd::{self, Arch};

/// Fills `panel` with the `block` of `points`, so that its scores are lower bounds.
pub fn pack(panel: &mut Panel, points: Subset, block: &[u32], frame: &Frame) -> Result<()> {
    panel.refill(block.len(), points.columns(), |at, out| {
        if let Some(&ahead) = block.get(at + 4) {
            prefetch_row(points.matrix, points.row_of(ahead));
        }
        frame.load(points.matrix, points.row_of(block[at]), out) * frame.rounding_discount()
    })
}

pub struct QueryBatch<'a> {
    pub queries: FramedRows,
    shortlists: Buffer<Shortlist<'a>>,
}

impl<'a> QueryBatch<'a> {
    pub fn new(queries: Subset<'a>, points: Subset<'a>, frame: &'a Frame, k: usize, control: &Control) -> Result<Self> {
        let framed = FramedRows::new(queries, frame, control)?;
        let shortlist = |(&row, &base)| Shortlist {
            reranker: Reranker::new(queries.matrix, row, points, k),
            frame,
            base,
            k,
            limit: f32::INFINITY,
            waiting: Vec::new(),
        };
        let shortlists = queries.rows.iter().zip(&framed.bases).map(shortlist).collect_deep_in(control)?;
        Ok(Self { queries: framed, shortlists })
    }

    /// Offers a [`pack`]ed `block` of points to some of the queries. `inspect` also gets each one's scores.
    #[inline(always)]
    pub fn scan(&mut self, queries: &[u32], panel: &Panel, block: &[u32], mut inspect: impl FnMut(usize, &[f32])) {
        let arch = simd::best();
        let FramedRows { values, width, .. } = &self.queries;
        let rows: Vec<&[f32]> = queries.iter().map(|&query| &values[query as usize * width..][..*width]).collect();
        panel.score(
            arch,
            &rows,
            #[inline(always)]
            |at, scores| {
                self.shortlists[queries[at] as usize].offer(arch, scores, block);
                inspect(queries[at] as usize, scores);
            },
        );
    }

    /// Each query's reranker, once it has measured the candidates that were still waiting.
    pub fn rerankers(&mut self) -> impl Iterator<Item = &mut Reranker<'a>> {
        self.shortlists.iter_mut().map(|shortlist| {
            shortlist.verify(simd::best());
            &mut shortlist.reranker
        })
    }

    /// Stores the nearest points as the lists of `queries`.
    pub fn finish(mut self, queries: impl Iterator<Item = u32>, found: &Mutex<Neighbors>) {
        let lists: Vec<_> = self.rerankers().map(|reranker| reranker.nearest.take()).collect();
        let mut found = found.lock();
        queries.zip(lists).for_each(|(query, list)| found.set(query as usize, list));
    }
}

/// The candidates of one query. They wait here so that the most promising are verified first, which usually rules
/// out the rest.
struct Shortlist<'a> {
    reranker: Reranker<'a>,
    frame: &'a Frame,
    /// A score plus this is a lower bound on the squared distance in `frame`.
    base: f32,
    k: usize,
    /// No point with a higher score can be a neighbour.
    limit: f32,
    waiting: Vec<Candidate>,
}

impl HeapSize for Shortlist<'_> {
    /// The most that it may grow to.
    fn heap_bytes(&self) -> usize {
        self.k * size_of::<u128>() + (self.most_waiting() + OVERSHOOT) * size_of::<Candidate>()
    }
}

/// One block of points can add many candidates at once. Room for more than this many is given back.
const OVERSHOOT: usize = 256;

/// A score in the high bits and a point in the low ones, encoded so that integers order as the scores do.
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

#[inline(always)]
fn flip_negative(bits: i32) -> i32 {
    bits ^ (bits >> 31 & i32::MAX)
}

impl Shortlist<'_> {
    fn most_waiting(&self) -> usize {
        2 * self.k + 32
    }

    #[inline(always)]
    fn offer(&mut self, arch: Arch, scores: &[f32], points: &[u32]) {
        let mut taken = f32::NEG_INFINITY;
        if self.limit == f32::INFINITY && self.k < STRIP {
            taken = limit_passing(scores, self.k + 1);
            each_at_most(scores, taken, |at, score| self.waiting.push(Candidate::new(score, points[at])));
            self.verify(arch);
            if self.limit <= taken {
                return;
            }
        }
        each_at_most(
            scores,
            self.limit,
            #[inline(always)]
            |at, score| {
                if score > taken {
                    self.waiting.push(Candidate::new(score, points[at]));
                }
            },
        );
        if self.waiting.len() >= self.most_waiting() {
            self.verify(arch);
            self.waiting.shrink_to(self.most_waiting() + OVERSHOOT);
        }
    }

    /// Measures the waiting candidates, best first, and drops those that the tightening limit rules out.
    fn verify(&mut self, arch: Arch) {
        while !self.waiting.is_empty() {
            // Small rounds tighten the limit early; large ones keep a long list linear.
            let rest = self.waiting.len().saturating_sub((self.k + 1).max(self.waiting.len() / 8));
            if rest > 0 {
                self.waiting.select_nth_unstable_by(rest, |a, b| b.cmp(a));
            }
            self.reranker.rerank(arch, self.waiting[rest..].iter().map(|candidate| candidate.point()));
            self.waiting.truncate(rest);
            self.limit = self.frame.score_limit(self.reranker.nearest.bound(), self.base);
            self.waiting.retain(|candidate| candidate.score() <= self.limit);
        }
    }
}
