//! Where each node of a class stands in its ranking. New points are placed by this, and feedback starts from it.

use super::class::ClassModel;
use super::outlyingness::Outlyingness;
use super::rank::{DensityScores, PRECISION};
use crate::model::ranking::SortKey;
use crate::pagerank::{Convergence, SolverOptions};
use crate::prelude::*;

/// A score, and the logarithm of the remoteness that goes with its rank. One falls as the other rises.
#[derive(Clone, Copy, Default)]
pub struct Placing {
    pub score: f64,
    pub log: f64,
}

pub struct Standing {
    /// By node, for each of its copies.
    pub placings: Buffer<Placing>,
    pub scores: SortedScores,
    pub scale: Outlyingness,
    /// The logarithm of the teleport share that a weight of 1 gets.
    pub log_unit: f64,
    pub report: Convergence,
}

impl Standing {
    pub fn new(model: &ClassModel, options: SolverOptions, control: &Control) -> Result<Self> {
        let nodes = &model.graph.nodes;
        let solved = DensityScores::within(model, options, control)?;
        let key = |member: usize| {
            let log = model.log_remoteness_of(member);
            SortKey::new(nodes.of_row[member], solved.score(member).max(f64::MIN_POSITIVE), log.exp(), PRECISION)
        };
        let mut keys = (0..nodes.of_row.len()).into_par_iter().with_min_len(4096).map(key).par_collect_in(control)?;
        keys.par_sort_unstable_by(SortKey::compare_depth);
        let scale = model.outlyingness(control)?;
        let mut placings = Buffer::filled(Placing::default(), nodes.len(), control)?;
        let mut deeper = 0;
        for tied in keys.chunk_by(|a, b| a.compare_depth(b).is_eq()) {
            let placing = Placing { score: tied[0].score, log: scale.log_at(deeper) };
            tied.iter().for_each(|key| placings[key.row as usize] = placing);
            deeper += tied.len();
        }
        let scores = SortedScores(keys.iter().map(|key| key.score).collect_in(control)?);
        Ok(Self { placings, scores, scale, log_unit: solved.log_unit, report: solved.report() })
    }

    /// The placing with a given logarithm of remoteness. Its score lies between those of the members on either side.
    pub fn at_log(&self, log: f64) -> Placing {
        let sorted = &self.scores.0;
        let next = self.scale.count_below(log);
        let score = match next.checked_sub(1) {
            None => sorted[0],
            Some(last) if next == sorted.len() => sorted[last] * (self.scale.log_at(last) - log).exp(),
            Some(last) => {
                let share = (log - self.scale.log_at(last)) / (self.scale.log_at(next) - self.scale.log_at(last));
                (sorted[last] * (sorted[next] / sorted[last]).powf(share)).clamp(sorted[next], sorted[last])
            }
        };
        Placing { score: score.max(f64::MIN_POSITIVE), log }
    }

    /// The placing with a given score. Beyond the last member, it moves towards a point's `own_log`.
    pub fn at_score(&self, score: f64, own_log: f64) -> Placing {
        let (from, to, share) = self.scores.around(score);
        let to = if to < self.scores.0.len() { self.scale.log_at(to) } else { own_log.max(self.scale.log_at(to)) };
        Placing { score, log: self.scale.log_at(from) * (1.0 - share) + to * share }
    }
}

/// The scores of a class's members, deepest first.
pub struct SortedScores(Buffer<f64>);

impl SortedScores {
    pub fn new(mut scores: Buffer<f64>) -> Self {
        scores.par_sort_unstable_by(|a, b| b.total_cmp(a));
        Self(scores)
    }

    fn deeper_than(&self, score: f64) -> usize {
        self.0.partition_point(|&other| other > score)
    }

    /// For the members on either side of a `score`, how many are deeper than each; and the share of the way between them.
    fn around(&self, score: f64) -> (usize, usize, f64) {
        let next = self.deeper_than(score);
        let Some(&above) = self.0[..next].last().filter(|_| self.0.get(next) != Some(&score)) else {
            return (next, next, 0.0);
        };
        let span = self.0.get(next).map_or(1.0, |below| (above / below).ln());
        (self.deeper_than(above), next, ((above / score).ln() / span).min(1.0))
    }

    /// Beyond the last member, it fades to 0.
    pub fn depth(&self, score: f64) -> f64 {
        let (from, to, share) = self.around(score);
        let [from, to] = [from, to].map(|deeper| (self.0.len() - deeper) as f64 / self.0.len() as f64);
        from * (1.0 - share) + to * share
    }

    pub fn p_value(&self, score: f64) -> f64 {
        (self.0.len() - self.deeper_than(score) + 1) as f64 / (self.0.len() + 1) as f64
    }
}
