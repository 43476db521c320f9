//! Labels for all points from a few examples.

use super::float::Float;
use super::model::{Fitted, unlimited};
use super::ranker::to_labels;
use super::results::{DepthRanking, Median, PointScore, label_of};
use crate::dataset::{RankOptions, ScoreOptions};
use crate::labeling::LabelSuggestion;
use crate::model::Scored;
use crate::prelude::*;

/// A model in which every point has a label, from [`Fitted::propagate`].
#[derive(Clone, Debug)]
pub struct Propagated {
    fitted: Fitted,
    labels: Vec<PointLabel>,
}

/// The class of one point.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PointLabel {
    /// The given label, or else the suggested one.
    pub label: usize,
    /// The estimated probability that a suggested label is right. `None` if the label was given.
    pub confidence: Option<f64>,
}

impl Fitted {
    /// Suggests a label for every unlabelled point, by a PageRank from each class's examples. The first call searches
    /// a neighbour graph over all points.
    ///
    /// ```
    /// // Two groups of 31 points on a line, each with one label at its end.
    /// let points: Vec<f64> = (0..31).chain(1000..1031).map(f64::from).collect();
    /// let labels = (0..62).map(|row| [(0, 7), (61, 9)].iter().find(|&&(at, _)| at == row).map(|&(_, label)| label));
    /// let propagated = depthrank::Ranker::new().labels(labels).fit(&points, 1)?.propagate()?;
    ///
    /// assert!(propagated.labels()[..31].iter().all(|point| point.label == 7));
    /// let medians: Vec<_> = propagated.medians()?.iter().map(|median| median.row).collect();
    /// assert_eq!(medians, [15, 46]);
    /// let (new, _) = propagated.score(&[1010.5])?[0];
    /// assert!(new.label == 9 && new.confidence > Some(0.9));
    /// # Ok::<(), depthrank::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidOption`](crate::ErrorCode::InvalidOption) if no point has a label. [`Self::label_next`] says which to
    /// label first.
    pub fn propagate(&self) -> Result<Propagated> {
        let suggested = self.dataset.suggested_labels(&unlimited())?;
        let label = |row: u32| self.point_label(suggested.class_of(row), suggested.of_row(row));
        Ok(Propagated { fitted: self.clone(), labels: (0..self.dataset.cloud.len() as u32).map(label).collect() })
    }

    /// The rows of up to `count` unlabelled points whose labels would help most, most useful first. It needs no labels
    /// to start from.
    ///
    /// ```
    /// let points: Vec<f64> = (0..300).chain(5000..5030).map(f64::from).collect();
    /// let fitted = depthrank::Ranker::new().fit(&points, 1)?;
    /// let mut labels = vec![None; points.len()];
    /// for row in fitted.label_next(6)? {
    ///     labels[row] = Some(usize::from(row >= 300));
    /// }
    /// let propagated = fitted.with_labels(labels)?.propagate()?;
    /// assert_eq!(propagated.labels().iter().filter(|point| point.label == 1).count(), 30);
    /// # Ok::<(), depthrank::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Only on an internal failure.
    pub fn label_next(&self, count: usize) -> Result<Vec<usize>> {
        Ok(self.dataset.rows_to_label(count, &unlimited())?.iter().map(|&row| row as usize).collect())
    }

    /// The same points with other `labels`. The two models share the neighbour graph over all points, so a round of
    /// labelling does not search it again.
    ///
    /// # Errors
    ///
    /// [`InvalidData`](crate::ErrorCode::InvalidData) unless there is one label or `None` for each point.
    pub fn with_labels(&self, labels: impl IntoIterator<Item = impl Into<Option<usize>>>) -> Result<Self> {
        let control = &unlimited();
        let labels: Vec<_> = labels.into_iter().map(Into::into).collect();
        let labels = to_labels(&labels, self.dataset.cloud.len(), control)?;
        Self::new(self.dataset.with_labels(labels, control)?, self.walkers.clone(), control)
    }

    fn point_label(&self, class: Option<usize>, suggestion: Option<LabelSuggestion>) -> PointLabel {
        PointLabel {
            label: label_of(class, &self.dataset.cloud.labels).unwrap_or_default(),
            confidence: suggestion.map(|suggestion| f64::from(suggestion.confidence)),
        }
    }
}

impl Propagated {
    /// The label of each point, in the order of the rows.
    pub fn labels(&self) -> &[PointLabel] {
        &self.labels
    }

    /// As [`Fitted::rank`], with every point in its class.
    ///
    /// # Errors
    ///
    /// Only on an internal failure.
    pub fn rank(&self) -> Result<Vec<DepthRanking>> {
        self.fitted.rank_with(RankOptions { propagate: true, ..RankOptions::default() })
    }

    /// As [`Fitted::medians`], with every point in its class.
    ///
    /// # Errors
    ///
    /// Only on an internal failure.
    pub fn medians(&self) -> Result<Vec<Median>> {
        self.fitted.medians_with(RankOptions { propagate: true, ..RankOptions::default() })
    }

    /// Suggests a label for each of the new `points`, in row-major order, and scores it within that class.
    ///
    /// # Errors
    ///
    /// The same as [`Fitted::score`].
    pub fn score<T: Float>(&self, points: &[T]) -> Result<Vec<(PointLabel, PointScore)>> {
        let fitted = &self.fitted;
        let options = ScoreOptions { propagate: true, ..ScoreOptions::new(fitted.dataset.weighting()) };
        let batch = fitted.score_with(points, &options)?;
        let public = |(scored, &suggestion): (&Scored, _)| {
            (fitted.point_label(scored.class, suggestion), fitted.public_score(scored, &options))
        };
        Ok(batch.points.iter().zip(&batch.suggestions).map(public).collect())
    }
}
