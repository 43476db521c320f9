//! A fitted model, and the questions that it answers.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use sprs::CsMat;

use super::float::{Float, features};
use super::results::{DepthRanking, Median, PointScore, label_of, point_depths};
use super::similar::{Query, SimilarPoint};
use crate::dataset::{
    Dataset, Feedback, GivenTeleport, Plan, RankOptions, Rankings, Revision, ScoreOptions, ScoredBatch,
};
use crate::model::{Ranking, Scored, Weighting};
use crate::prelude::*;
use crate::table::{Ids, Labels, UnreadableCells};
use crate::util::limits::Limits;

/// The same range as the service accepts.
const TELEPORT_PROBABILITIES: RangeInclusive<f64> = 1e-4..=1.0;

/// Points with their neighbour graph, from [`Ranker::fit`](crate::Ranker::fit). It is cheap to clone, and can be shared
/// between threads. What a method builds on its first call, such as a search index, is kept for later ones.
///
/// ```
/// // Fifty points on a line, and one far away.
/// let mut points: Vec<f64> = (0..50).map(f64::from).collect();
/// points.push(500.0);
/// let fitted = depthrank::Ranker::new().fit(&points, 1)?;
///
/// let ranking = &fitted.rank()?[0];
/// let last = ranking.points.last().unwrap();
/// assert_eq!((last.row, last.outlier), (50, Some(true)));
///
/// let scores = fitted.score(&[24.5, -900.0])?;
/// assert_eq!((scores[0].outlier, scores[1].outlier), (Some(false), Some(true)));
/// # Ok::<(), depthrank::Error>(())
/// ```
#[derive(Clone)]
pub struct Fitted {
    pub(super) dataset: Arc<Dataset>,
    /// The dataset without changes, which is what answers queries for similar points.
    revision: Revision,
    pub(super) walkers: Walkers,
    warnings: Vec<Warning>,
}

impl Fitted {
    pub(super) fn new(dataset: Dataset, walkers: Walkers, control: &Control) -> Result<Self> {
        let mut warnings = dataset.warnings.clone();
        warnings.extend(dataset.summary(control)?.warnings);
        let dataset = Arc::new(dataset);
        let revision = Revision::new(dataset.clone(), None, 0, Feedback::default(), control)?;
        Ok(Self { dataset, revision, walkers, warnings })
    }

    /// Warnings about the points and their graph, such as a k that had to be reduced.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// One ranking for each class, in the order of the labels. Without labels, or with [`Ranker::teleport`], there is
    /// one ranking of all points.
    ///
    /// # Errors
    ///
    /// Only on an internal failure.
    ///
    /// [`Ranker::teleport`]: crate::Ranker::teleport
    pub fn rank(&self) -> Result<Vec<DepthRanking>> {
        self.rank_with(RankOptions::default())
    }

    pub(super) fn rank_with(&self, options: RankOptions) -> Result<Vec<DepthRanking>> {
        let result = self.run(&self.walkers, options)?;
        Ok(result.rankings.iter().map(|ranking| self.public_ranking(ranking, &result)).collect())
    }

    /// Ranks all points by the PageRank whose walkers restart in proportion to `teleport`, which has one weight for
    /// each point. This is the paper's method.
    ///
    /// ```
    /// let fitted = depthrank::Ranker::new().k(1).fit(&[0.0, 1.0], 1)?;
    /// let ranking = fitted.rank_from(&[0.0, 1.0])?;
    /// // The two points link to each other, so the seed's score r solves r = α + (1 − α)² r.
    /// assert_eq!(ranking.points[0].row, 1);
    /// assert!((ranking.points[0].score - 0.05 / (1.0 - 0.95 * 0.95)).abs() < 1e-8);
    /// # Ok::<(), depthrank::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidData`](crate::ErrorCode::InvalidData) unless the weights are as many as the points, finite, not
    /// negative and not all zero.
    pub fn rank_from(&self, teleport: &[f64]) -> Result<DepthRanking> {
        let walkers = Walkers { alpha: self.walkers.alpha, teleport: Some(teleport.to_vec()) };
        let result = self.run(&walkers, RankOptions::default())?;
        Ok(self.public_ranking(&result.rankings[0], &result))
    }

    /// The deepest point of each ranking of [`Self::rank`], found without sorting the others.
    ///
    /// # Errors
    ///
    /// Only on an internal failure.
    pub fn medians(&self) -> Result<Vec<Median>> {
        self.medians_with(RankOptions::default())
    }

    pub(super) fn medians_with(&self, options: RankOptions) -> Result<Vec<Median>> {
        let result = self.run(&self.walkers, RankOptions { top: Some(1), ..options })?;
        let median = |ranking: &Ranking| Median { label: self.label(ranking.class), row: ranking.median.row as usize };
        Ok(result.rankings.iter().map(median).collect())
    }

    /// The fitted points that most resemble the seeds of a `query`, best first. The first call searches a neighbour
    /// graph over all points. After that, a query takes about the same time however many points there are.
    ///
    /// ```
    /// use depthrank::{Query, Ranker, Seed};
    ///
    /// // Two groups of thirty points on a line.
    /// let points: Vec<f64> = (0..30).chain(1000..1030).map(f64::from).collect();
    /// let fitted = Ranker::new().fit(&points, 1)?;
    /// let query = Query::new([Seed::row(45), Seed::point(&[1020.5])]).top(20);
    /// let similar = fitted.similar(&query)?;
    /// assert!(similar.len() == 20 && similar.iter().all(|point| point.row >= 30 && point.row != 45));
    /// # Ok::<(), depthrank::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidData`](crate::ErrorCode::InvalidData) for a seed that does not suit the fitted points, and
    /// [`InvalidOption`](crate::ErrorCode::InvalidOption) for an option that is out of range.
    pub fn similar(&self, query: &Query) -> Result<Vec<SimilarPoint>> {
        let query = query.to_core(self.dataset.cloud.len())?;
        check_teleport_probability(query.teleport_probability)?;
        Ok(self.revision.similar(&query, &unlimited())?.hits.iter().map(SimilarPoint::new).collect())
    }

    /// Scores new `points`, in row-major order, each within the class that fits it best. Like the service, this uses
    /// the default teleport distribution and α.
    ///
    /// # Errors
    ///
    /// [`InvalidData`](crate::ErrorCode::InvalidData) if the points are empty or not finite, or do not have the
    /// dimensions of the fitted ones.
    pub fn score<T: Float>(&self, points: &[T]) -> Result<Vec<PointScore>> {
        let options = ScoreOptions::new(self.dataset.weighting());
        let batch = self.score_with(points, &options)?;
        Ok(batch.points.iter().map(|scored| self.public_score(scored, &options)).collect())
    }

    pub(super) fn score_with<T: Float>(&self, points: &[T], options: &ScoreOptions) -> Result<ScoredBatch> {
        let features = features(points.to_vec(), self.dimensions()?)?;
        let classes = vec![None; features.matrix.rows()];
        self.dataset.score((features, &UnreadableCells::default()), &classes, options, &[], &unlimited())
    }

    pub(super) fn public_score(&self, scored: &Scored, options: &ScoreOptions) -> PointScore {
        PointScore {
            label: self.label(scored.class),
            score: scored.score,
            depth: scored.depth,
            outlyingness: scored.outlyingness,
            p_value: scored.p_value,
            outlier: options.is_outlier(scored),
        }
    }

    /// The transition matrix P of the default ranking, in CSR form: P\[i, j\] is the probability of a step from point i
    /// to point j. Without a given k each class has its own graph, and the row of an unlabelled point is empty. A step
    /// to a group of identical points goes to the first of them.
    ///
    /// ```
    /// let graph = depthrank::Ranker::new().k(1).fit(&[0.0, 1.0, 3.0], 1)?.graph()?;
    /// let steps: Vec<_> = graph.iter().map(|(&probability, (from, to))| (from, to, probability)).collect();
    /// assert_eq!(steps, [(0, 1, 1.0), (1, 0, 1.0), (2, 1, 1.0)]);
    /// # Ok::<(), depthrank::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Only on an internal failure.
    pub fn graph(&self) -> Result<CsMat<f64>> {
        self.dataset.transition_matrix(&unlimited())
    }

    fn dimensions(&self) -> Result<usize> {
        Ok(self.dataset.cloud.points()?.features().columns())
    }

    fn label(&self, class: Option<usize>) -> Option<usize> {
        label_of(class, &self.dataset.cloud.labels)
    }

    fn run(&self, walkers: &Walkers, options: RankOptions) -> Result<Rankings> {
        let control = &unlimited();
        let cloud = &self.dataset.cloud;
        let plan = walkers.plan(&cloud.ids, &cloud.labels, self.dataset.weighting(), options, control)?;
        Ok(self.dataset.clone().rank(plan, control)?.rankings)
    }

    fn public_ranking(&self, ranking: &Ranking, result: &Rankings) -> DepthRanking {
        DepthRanking {
            label: self.label(ranking.class),
            points: point_depths(ranking).collect(),
            warnings: result.summary.warnings.iter().chain(&result.warnings).cloned().collect(),
        }
    }
}

impl fmt::Debug for Fitted {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cloud = &self.dataset.cloud;
        formatter
            .debug_struct("Fitted")
            .field("points", &cloud.len())
            .field("classes", &cloud.labels.class_count())
            .finish_non_exhaustive()
    }
}

/// How often the walkers restart, and where.
#[derive(Clone, Debug, Default)]
pub(super) struct Walkers {
    pub alpha: Option<f64>,
    pub teleport: Option<Vec<f64>>,
}

impl Walkers {
    pub fn plan(
        &self,
        ids: &Ids,
        labels: &Labels,
        default_weighting: Weighting,
        options: RankOptions,
        control: &Control,
    ) -> Result<Plan> {
        if let Some(alpha) = self.alpha {
            check_teleport_probability(alpha)?;
        }
        let teleport = self.teleport.clone().map(|weights| GivenTeleport::Weights(Buffer::unleased(weights)));
        let options = RankOptions { teleport_probability: self.alpha, ..options };
        Plan::new(ids, labels, default_weighting, teleport, options, control)
    }
}

fn check_teleport_probability(alpha: f64) -> Result<()> {
    if !TELEPORT_PROBABILITIES.contains(&alpha) {
        let (min, max) = TELEPORT_PROBABILITIES.into_inner();
        refuse!(InvalidOption, "`teleport_probability` is {alpha}; it must be from {min} to {max}");
    }
    Ok(())
}

/// The service's limits on memory and on the size of an answer do not apply to the library.
pub(super) fn unlimited() -> Control {
    Control::with_limits(Limits { answer_points: u64::MAX, ..Limits::DEFAULT })
}
