//! Turns scored nodes into the list of results, and pushes down those that resemble earlier ones.
//!
//! With a diversity λ, the next result is the row x that maximises
//!
//! ```text
//! score(x) · min(1, d(x) / D)^(4 λ),
//! ```
//!
//! where d(x) is the distance from x to the nearest result so far, and D is the largest distance from the first result
//! to one of the first candidates. This is maximal marginal relevance (Carbonell and Goldstein, 1998) as a product,
//! which makes it independent of the scales of the scores and the distances.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use foldhash::{HashMap, HashSet};

use super::live::LiveGraph;
use crate::prelude::*;

/// The 4 of the formula. At λ = 1, a result at 90% of the usual distance from the others loses a third of its score,
/// which matters in many dimensions, where distances differ little.
const DIVERSITY_EXPONENT: f64 = 4.0;
/// The lower bound on d(x) / D. It keeps the copies of earlier results in the order of their scores.
const MIN_RELATIVE_DISTANCE: f64 = 1e-9;

#[derive(Clone, Copy)]
pub(super) struct ScoredNode {
    pub node: u32,
    pub score: f64,
}

impl ScoredNode {
    pub fn best_first(&self, other: &Self) -> Ordering {
        other.score.total_cmp(&self.score).then(self.node.cmp(&other.node))
    }
}

#[derive(Clone, Copy)]
pub struct SimilarRow {
    pub row: u32,
    /// At most 1, and lower than that of the result before.
    pub score: f64,
}

/// A node that still has rows to list. Entries compare by `adjusted_bits`, and then in favour of the earlier candidate.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Contender {
    /// The bits of the adjusted score, which order positive floats as their values do. Further results can only lower it.
    adjusted_bits: u64,
    index: std::cmp::Reverse<usize>,
    /// The number of results that the adjusted score takes into account.
    compared: usize,
}

pub(super) struct ResultList<'a> {
    graph: &'a LiveGraph,
    diversity: f64,
    rows: Buffer<SimilarRow>,
    /// The node of each of the `rows`.
    nodes: Vec<u32>,
    listed_rows: HashSet<u32>,
    /// D², once there is a result.
    scale2: Option<f64>,
    control: &'a Control,
}

impl<'a> ResultList<'a> {
    pub fn new(graph: &'a LiveGraph, diversity: f64, control: &'a Control) -> Self {
        let rows = Buffer::new(control);
        Self { graph, diversity, rows, nodes: Vec::new(), listed_rows: HashSet::default(), scale2: None, control }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn into_rows(self) -> Buffer<SimilarRow> {
        self.rows
    }

    /// Lists rows of the `candidates`, which are sorted best first, until there are `count` results or no more rows.
    pub fn extend<R: Iterator<Item = u32>>(
        &mut self,
        candidates: &[ScoredNode],
        rows_of: impl Fn(u32) -> R,
        count: usize,
    ) -> Result<()> {
        let contender = |(index, candidate): (usize, &ScoredNode)| Contender {
            adjusted_bits: candidate.score.to_bits(),
            index: std::cmp::Reverse(index),
            compared: 0,
        };
        let mut contenders: BinaryHeap<Contender> = candidates.iter().enumerate().map(contender).collect();
        let mut remaining_rows: HashMap<u32, R> = HashMap::default();
        while self.len() < count
            && let Some(mut best) = contenders.pop()
        {
            self.control.check()?;
            let ScoredNode { node, score } = candidates[best.index.0];
            if self.diversity > 0.0 && best.compared < self.len() {
                let adjusted = score * self.novelty(node, best.compared, candidates);
                best.adjusted_bits = best.adjusted_bits.min(adjusted.to_bits());
                best.compared = self.len();
                contenders.push(best);
                continue;
            }
            let rows = remaining_rows.entry(node).or_insert_with(|| rows_of(node));
            if let Some(row) = rows.find(|&row| self.listed_rows.insert(row)) {
                self.list(node, row, f64::from_bits(best.adjusted_bits))?;
                contenders.push(best);
            }
        }
        Ok(())
    }

    fn list(&mut self, node: u32, row: u32, score: f64) -> Result<()> {
        // Copies of a point have equal scores, and a later stage may find a higher one.
        let score = self.rows.last().map_or(score, |previous| score.min(previous.score.next_down()));
        self.nodes.push(node);
        self.rows.push(SimilarRow { row, score })
    }

    /// The factor min(1, d / D)^(4 λ), for the results from index `first` on.
    fn novelty(&mut self, node: u32, first: usize, candidates: &[ScoredNode]) -> f64 {
        let graph = self.graph;
        let distance2 = |one: u32, other: u32| graph.point(one).distance2(graph.point(other));
        let from_first_result = candidates.iter().map(|candidate| distance2(self.nodes[0], candidate.node));
        let scale2 = *self.scale2.get_or_insert_with(|| from_first_result.fold(f64::MIN_POSITIVE, f64::max));
        let nearest2 = self.nodes[first..].iter().map(|&listed| distance2(node, listed)).fold(scale2, f64::min);
        (nearest2 / scale2).sqrt().max(MIN_RELATIVE_DISTANCE).powf(DIVERSITY_EXPONENT * self.diversity)
    }
}
