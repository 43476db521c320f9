//! Turns cheap scores into true nearest neighbours.

use super::top_k::Reranker;
use crate::linalg::frame::Frame;
use crate::linalg::panel::{STRIP, each_at_most, lane_minima};
use crate::simd::Arch;

/// Which candidates get their true distance measured.
#[derive(Clone, Copy)]
pub enum Rule<'a> {
    /// All that may be neighbours, given that a score plus `base` is a lower bound in `frame`.
    Bound { frame: &'a Frame, base: f32 },
    /// So many of those with the best scores.
    Best(usize),
}

/// The candidates of one query. They wait here so that the most promising are verified first,
/// which usually rules out the rest.
pub struct Shortlist<'a> {
    reranker: Reranker<'a>,
    rule: Rule<'a>,
    k: usize,
    /// No score above this is of interest.
    limit: f32,
    waiting: Vec<Candidate>,
    capacity: usize,
}

/// A score's bits above a point's number, arranged so that integers order as the scores do.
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

impl<'a> Shortlist<'a> {
    /// Its memory, if it is offered so many scores at a time.
    pub fn bytes(k: usize, offered: usize) -> usize {
        size_of::<Self>() + 64 * k + size_of::<Candidate>() * offered.min(256)
    }

    pub fn new(reranker: Reranker<'a>, k: usize, rule: Rule<'a>) -> Self {
        let capacity = if let Rule::Best(length) = rule { 2 * length } else { 2 * k + 32 };
        Self { reranker, rule, k, limit: f32::INFINITY, waiting: Vec::with_capacity(capacity), capacity }
    }

    /// Takes the scores of `points`, as [`crate::linalg::panel::Panel::score`] gives them.
    #[inline(always)]
    pub fn offer(&mut self, arch: Arch, scores: &[f32], points: &[u32]) {
        let mut taken = f32::NEG_INFINITY;
        if self.limit == f32::INFINITY && self.k < STRIP && matches!(self.rule, Rule::Bound { .. }) {
            // The lanes' minima are enough points to set a first limit without sorting them all.
            taken = *lane_minima(scores).select_nth_unstable_by(self.k, f32::total_cmp).1;
            each_at_most(scores, taken, |at, score| self.waiting.push(Candidate::new(score, points[at])));
            self.settle(arch);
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
        if self.waiting.len() >= self.capacity {
            self.settle(arch);
            self.waiting.shrink_to(self.capacity + 256);
        }
    }

    /// Shortens the list of waiting candidates, and tightens the limit.
    fn settle(&mut self, arch: Arch) {
        match self.rule {
            Rule::Best(length) if self.waiting.len() > length => {
                self.limit = self.waiting.select_nth_unstable(length - 1).1.score();
                self.waiting.truncate(length);
            }
            Rule::Best(_) => {}
            Rule::Bound { frame, base } => {
                while !self.waiting.is_empty() {
                    // Small rounds tighten the limit early; large ones keep a long list linear.
                    let rest = self.waiting.len().saturating_sub((self.k + 1).max(self.waiting.len() / 8));
                    if rest > 0 {
                        self.waiting.select_nth_unstable_by(rest, |a, b| b.cmp(a));
                    }
                    self.verify_from(arch, rest);
                    self.limit = ((frame.squared(self.reranker.nearest.bound()) - f64::from(base)) as f32).next_up();
                    self.waiting.retain(|candidate| candidate.score() <= self.limit);
                }
            }
        }
    }

    /// Replaces the scores of the remaining candidates by lower bounds in `frame`, so that only some
    /// of them need verifying.
    pub fn rescore(&mut self, arch: Arch, frame: &'a Frame, lower_bounds: impl FnOnce(&[u32]) -> Vec<f32>) {
        self.settle(arch);
        let points: Vec<u32> = self.waiting.drain(..).map(Candidate::point).collect();
        self.waiting
            .extend(lower_bounds(&points).into_iter().zip(points).map(|(bound, point)| Candidate::new(bound, point)));
        self.rule = Rule::Bound { frame, base: 0.0 };
    }

    fn verify_from(&mut self, arch: Arch, first: usize) {
        self.reranker.rerank(arch, self.waiting[first..].iter().map(|candidate| candidate.point()));
        self.waiting.truncate(first);
    }

    pub fn finish(&mut self, arch: Arch) -> impl Iterator<Item = (f64, u32)> + use<> {
        self.settle(arch);
        self.verify_from(arch, 0);
        self.reranker.nearest.take()
    }
}
