//! The ranking of one class before any feedback, in a form that can be searched. New points are placed in it, and feedback
//! starts from it.

use super::class::ClassModel;
use super::outlyingness::Outlyingness;
use super::rank::{DensityScores, SCORE_PRECISION};
use super::remoteness::MIN_TASK_SIZE;
use crate::model::ranking::SortKey;
use crate::pagerank::{Convergence, SolverOptions};
use crate::prelude::*;

/// A place in a ranking: a score, and the log remoteness ℓ_i that belongs to its rank. One falls as the other rises.
#[derive(Clone, Copy, Default)]
pub struct Placement {
    pub score: f64,
    pub log_remoteness: f64,
}

/// The solved ranking of one class.
pub struct Baseline {
    /// For each node, the placement of each of its copies.
    pub placements: Buffer<Placement>,
    pub scores: SortedScores,
    pub scale: Outlyingness,
    /// −ln Σ w, so that ln v(x) = ln w(x) + this.
    pub log_normalizer: f64,
    pub convergence: Convergence,
}

impl Baseline {
    /// Solves PageRank on the graph of the class, and sorts its members.
    pub fn solve(model: &ClassModel, options: SolverOptions, control: &Control) -> Result<Self> {
        let nodes = &model.graph.nodes;
        let solved = DensityScores::of_class(model, options, control)?;
        // The `row` of these keys is the member's node.
        let key = |member: usize| {
            let score = solved.score(member).max(f64::MIN_POSITIVE);
            SortKey::new(nodes.of_row[member], score, model.log_remoteness_of(member).exp(), SCORE_PRECISION)
        };
        let members = (0..nodes.of_row.len()).into_par_iter().with_min_len(MIN_TASK_SIZE);
        let mut keys = members.map(key).par_collect_in(control)?;
        keys.par_sort_unstable_by(SortKey::compare_depth);
        let scale = model.outlyingness(control)?;
        let mut placements = Buffer::filled(Placement::default(), nodes.len(), control)?;
        let mut deeper_count = 0;
        for tied in keys.chunk_by(|a, b| a.compare_depth(b).is_eq()) {
            let placement = Placement { score: tied[0].score, log_remoteness: scale.log_remoteness_at(deeper_count) };
            for key in tied {
                placements[key.row as usize] = placement;
            }
            deeper_count += tied.len();
        }
        let scores = SortedScores { descending: keys.iter().map(|key| key.score).collect_in(control)? };
        Ok(Self { placements, scores, scale, log_normalizer: solved.log_normalizer, convergence: solved.convergence() })
    }

    /// The placement with a given log remoteness. The logarithm of its score is interpolated linearly between the members on
    /// either side. Beyond the last member, the score is inversely proportional to remoteness.
    pub fn at_log_remoteness(&self, log_remoteness: f64) -> Placement {
        let scores = &self.scores.descending;
        let next = self.scale.count_below(log_remoteness);
        let score = if next == 0 {
            scores[0]
        } else {
            let previous = next - 1;
            let previous_value = self.scale.log_remoteness_at(previous);
            if next == scores.len() {
                scores[previous] * (previous_value - log_remoteness).exp()
            } else {
                let fraction =
                    (log_remoteness - previous_value) / (self.scale.log_remoteness_at(next) - previous_value);
                let interpolated = scores[previous] * (scores[next] / scores[previous]).powf(fraction);
                interpolated.clamp(scores[next], scores[previous])
            }
        };
        Placement { score: score.max(f64::MIN_POSITIVE), log_remoteness }
    }

    /// The placement with a given score. Its log remoteness is interpolated between the members on either side. Beyond the
    /// last member, it moves towards the point's `measured_log_remoteness`, if that is larger.
    pub fn at_score(&self, score: f64, measured_log_remoteness: f64) -> Placement {
        let Bracket { deeper, shallower, fraction } = self.scores.bracket(score);
        let start = self.scale.log_remoteness_at(deeper);
        let mut end = self.scale.log_remoteness_at(shallower);
        if shallower >= self.scores.descending.len() {
            end = measured_log_remoteness.max(end);
        }
        Placement { score, log_remoteness: start * (1.0 - fraction) + end * fraction }
    }
}

/// The scores of the n members of a class.
pub struct SortedScores {
    descending: Buffer<f64>,
}

/// The two members between whose scores another score lies. Each is given as the number of members that are deeper than it.
struct Bracket {
    deeper: usize,
    /// This is n if the score is below all members'.
    shallower: usize,
    /// Where the logarithm of the score lies, from 0 at the deeper member to 1 at the shallower one.
    fraction: f64,
}

impl SortedScores {
    pub fn new(mut scores: Buffer<f64>) -> Self {
        scores.par_sort_unstable_by(|a, b| b.total_cmp(a));
        Self { descending: scores }
    }

    fn count_deeper(&self, score: f64) -> usize {
        self.descending.partition_point(|&other| other > score)
    }

    fn bracket(&self, score: f64) -> Bracket {
        let next = self.count_deeper(score);
        let next_score = self.descending.get(next);
        if next == 0 || next_score == Some(&score) {
            return Bracket { deeper: next, shallower: next, fraction: 0.0 };
        }
        let previous_score = self.descending[next - 1];
        // Below the last member, the bracket ends at 1/e of its score.
        let log_gap = next_score.map_or(1.0, |next_score| (previous_score / next_score).ln());
        let fraction = ((previous_score / score).ln() / log_gap).min(1.0);
        Bracket { deeper: self.count_deeper(previous_score), shallower: next, fraction }
    }

    /// The fraction of the members that are no deeper than a `score`, interpolated between members. Below the last member it
    /// falls to 0.
    pub fn depth(&self, score: f64) -> f64 {
        let Bracket { deeper, shallower, fraction } = self.bracket(score);
        let count = self.descending.len();
        let depth_at = |deeper_count: usize| (count - deeper_count) as f64 / count as f64;
        depth_at(deeper) * (1.0 - fraction) + depth_at(shallower) * fraction
    }

    /// The conformal p-value (m + 1) / (n + 1), where m members are no deeper than the `score`.
    pub fn p_value(&self, score: f64) -> f64 {
        let count = self.descending.len();
        (count - self.count_deeper(score) + 1) as f64 / (count + 1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn depth_is_interpolated_in_log_score_and_p_values_count_members() {
        let scores = SortedScores::new(Buffer::unleased(vec![1.0, 64.0, 4.0, 16.0]));
        assert_eq!([100.0, 64.0, 16.0, 1.0, 0.1].map(|score| scores.depth(score)), [1.0, 1.0, 0.75, 0.25, 0.0]);
        assert!((scores.depth(8.0) - 0.625).abs() < 1e-12);
        assert_eq!([100.0, 16.0, 8.0, 0.1].map(|score| scores.p_value(score)), [1.0, 0.8, 0.6, 0.2]);
    }
}
