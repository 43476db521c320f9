//! The options of a fit.

use super::float::{Float, features};
use super::model::{Fitted, Walkers, unlimited};
use super::results::{PointDepth, point_depths};
use crate::dataset::{Dataset, Input, RankOptions, Source, rank_input};
use crate::model::GraphOptions;
use crate::prelude::*;
use crate::table::{Features, Ids, Labels, Name};
use crate::transform::Metric;

/// The options for ranking points, with the same defaults as the service. The work runs on the current rayon pool.
///
/// ```
/// use depthrank::{Metric, Ranker};
///
/// let embeddings: [f32; 12] = [1.0, 0.1, 1.0, 0.2, 1.0, 0.3, 0.1, 1.0, 0.2, 1.0, 0.3, 1.0];
/// let fitted = Ranker::new().metric(Metric::Cosine).labels([7, 7, 7, 9, 9, 9]).fit(&embeddings, 2)?;
/// let medians: Vec<_> = fitted.medians()?.iter().map(|median| (median.label, median.row)).collect();
/// assert_eq!(medians, [(Some(7), 1), (Some(9), 4)]);
/// # Ok::<(), depthrank::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Ranker {
    k: Option<usize>,
    metric: Metric,
    surface: bool,
    labels: Option<Vec<Option<usize>>>,
    walkers: Walkers,
}

impl Ranker {
    /// A ranker whose walkers restart where the points are dense.
    pub fn new() -> Self {
        Self::default()
    }

    /// Links each point to exactly `k` others, and restarts uniformly. This is the paper's method.
    pub fn k(self, k: usize) -> Self {
        Self { k: Some(k), ..self }
    }

    /// Sets how distances are measured. The default is [`Metric::Euclidean`].
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// Declares that the points sample surfaces, as those of a 3D scan do. Outliers are then the points that lie off a
    /// surface, and not those far from the centre. It needs the Euclidean metric, and has no effect with [`Self::k`].
    pub fn surface(self, surface: bool) -> Self {
        Self { surface, ..self }
    }

    /// Gives each point a class, or `None` to leave it unlabelled. Each class is then ranked separately.
    pub fn labels(self, labels: impl IntoIterator<Item = impl Into<Option<usize>>>) -> Self {
        Self { labels: Some(labels.into_iter().map(Into::into).collect()), ..self }
    }

    /// Sets α, the probability that a walker restarts at each step. The default is 0.05 with a given k or teleport,
    /// and otherwise 0.8.
    pub fn teleport_probability(mut self, alpha: f64) -> Self {
        self.walkers.alpha = Some(alpha);
        self
    }

    /// Restarts walkers in proportion to `weights`, one for each point. To rank by several teleport distributions,
    /// fit once and call [`Fitted::rank_from`].
    pub fn teleport(mut self, weights: Vec<f64>) -> Self {
        self.walkers.teleport = Some(weights);
        self
    }

    /// Fits a model on `points`, given in row-major order with `dimensions` numbers each.
    ///
    /// # Errors
    ///
    /// [`InvalidData`](crate::ErrorCode::InvalidData) if the points are empty, ragged or not finite, or if the labels
    /// or the teleport do not match them. [`InvalidOption`](crate::ErrorCode::InvalidOption) if k is 0 or α is not in
    /// [0.0001, 1].
    pub fn fit<T: Float>(&self, points: &[T], dimensions: usize) -> Result<Fitted> {
        let control = &unlimited();
        let input = self.input(features(points.to_vec(), dimensions)?, control)?;
        // The plan is made only to refuse a bad teleport before the search.
        self.walkers.plan(&input.ids, &input.labels, input.weighting(), RankOptions::default(), control)?;
        Fitted::new(Dataset::new(input, control)?, self.walkers.clone(), control)
    }

    /// Ranks `points` once, deepest first, without copying them. With labels, the classes follow each other.
    ///
    /// ```
    /// let ranking = depthrank::Ranker::new().k(1).teleport(vec![1.0, 0.0]).rank(vec![0.0, 1.0], 1)?;
    /// assert_eq!((ranking[0].row, ranking[0].depth), (0, 1.0));
    /// assert!((ranking[0].score - 20.0 / 39.0).abs() < 1e-9);
    /// # Ok::<(), depthrank::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The same as [`Self::fit`].
    pub fn rank(self, points: Vec<f64>, dimensions: usize) -> Result<Vec<PointDepth>> {
        let control = &unlimited();
        let input = self.input(features(points, dimensions)?, control)?;
        let plan = self.walkers.plan(&input.ids, &input.labels, input.weighting(), RankOptions::default(), control)?;
        Ok(rank_input(input, plan, control)?.rankings.rankings.iter().flat_map(point_depths).collect())
    }

    fn input(&self, features: Features, control: &Control) -> Result<Input> {
        if self.k == Some(0) {
            refuse!(InvalidOption, "`k` is 0; it must be at least 1");
        }
        let rows = features.matrix.rows();
        let labels = match &self.labels {
            None => Labels::default(),
            Some(labels) => to_labels(labels, rows, control)?,
        };
        let options = GraphOptions { k: self.k, metric: self.metric, ..GraphOptions::default() };
        Ok(Input {
            ids: Ids::RowNumbers(rows),
            labels,
            source: Source::Features(features),
            options: options.with_surface(Some(self.surface))?,
            warnings: Vec::new(),
        })
    }
}

/// Checks that there is one of the `labels` for each of the `rows`.
pub(super) fn to_labels(labels: &[Option<usize>], rows: usize, control: &Control) -> Result<Labels> {
    if labels.len() != rows {
        refuse!(InvalidData, "there are {} `labels` for {rows} points; each point needs one", labels.len());
    }
    let names: Vec<_> = labels.iter().map(|label| label.map(|label| Name::Integer(label as i128))).collect();
    Labels::new(names.iter().map(Option::as_ref), control)
}
