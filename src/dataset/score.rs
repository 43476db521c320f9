//! Scores new points against a dataset, and gives each its verdict.

use super::explain::{RowReasons, explain_new};
use super::fitted::Dataset;
use super::plan::Order;
use super::search_index::MAX_NEAREST;
use crate::model::{ClusterCount, OUTLIER, Scored, Verdict, Weighting};
use crate::prelude::*;
use crate::table::Features;

#[derive(Clone, Copy)]
pub struct ScoreOptions {
    pub weighting: Weighting,
    pub min_outlyingness: Option<f64>,
    pub contamination: Option<f64>,
    pub false_alarm_rate: Option<f64>,
    pub explain: bool,
    pub order: Order,
    /// How many of the nearest stored points are to be listed.
    pub nearest: Option<usize>,
    pub duplicate_distance: Option<f64>,
    pub clusters: Option<ClusterCount>,
}

impl ScoreOptions {
    pub fn check(&self) -> Result<()> {
        if self.contamination.is_some() && self.false_alarm_rate.is_some() {
            refuse!(
                InvalidOption,
                "`contamination` and `false_alarm_rate` both say which points are outliers; give one"
            );
        }
        if self.duplicate_distance.is_some() && self.nearest.is_none() {
            refuse!(InvalidOption, "`duplicate_distance` needs `nearest`");
        }
        if let Some(nearest) = self.nearest.filter(|&nearest| nearest > MAX_NEAREST) {
            refuse!(InvalidOption, "`nearest` is {nearest}; it must be at most {MAX_NEAREST}");
        }
        self.weighting.check_verdict_options(&[
            ("min_outlyingness", self.min_outlyingness.is_some()),
            ("contamination", self.contamination.is_some()),
            ("false_alarm_rate", self.false_alarm_rate.is_some()),
            ("explain", self.explain),
        ])
    }

    /// `None` under uniform weighting.
    pub fn is_outlier(&self, scored: &Scored) -> Option<bool> {
        Some(match (self.false_alarm_rate, self.contamination) {
            (Some(rate), _) => scored.p_value? <= rate,
            (_, Some(share)) => scored.depth <= share && share > 0.0,
            _ => scored.outlyingness? >= OUTLIER,
        })
    }
}

pub struct ScoredBatch {
    pub points: Buffer<Scored>,
    /// With `explain`, for each class.
    pub reasons: Vec<RowReasons>,
    pub warnings: Vec<Warning>,
}

/// Each new point's depth within its entry of `classes`, or else within the class that fits it best.
pub fn score(
    dataset: &Dataset,
    features: Features,
    classes: &[Option<usize>],
    options: &ScoreOptions,
    verdicts: &[(u32, Verdict)],
    control: &Control,
) -> Result<ScoredBatch> {
    if options.weighting == Weighting::Density && dataset.options.geometry.is_some() {
        refuse!(InvalidOption, "a dataset with a `radius` scores new points only under `weighting` uniform");
    }
    let score = |features| {
        let points = dataset.cloud.points()?.transform_new(features, control)?;
        match options.weighting {
            Weighting::Uniform => dataset.uniform(control)?.score(dataset.context(control), &points, classes),
            Weighting::Density => {
                dataset.density(true, control)?.score(dataset.context(control), &points, classes, verdicts)
            }
        }
    };
    let (points, reasons) = if options.explain {
        let points = score(features.matrix.try_clone(control)?)?;
        let reasons = explain_new(dataset, &features, &points, control)?;
        (points, reasons)
    } else {
        (score(features.matrix)?, Vec::new())
    };
    let warning = options.false_alarm_rate.and_then(|rate| small_class_warning(dataset, &points, rate));
    Ok(ScoredBatch { points, reasons, warnings: warning.into_iter().collect() })
}

/// Among n stored points the least p-value is 1 / (n + 1), which may be above the `rate`.
fn small_class_warning(dataset: &Dataset, points: &[Scored], rate: f64) -> Option<Warning> {
    let labels = &dataset.cloud.labels;
    let size = |point: &Scored| point.class.map_or(dataset.cloud.len(), |class| labels.members(class).len());
    let in_small_classes = || points.iter().filter(|point| 1.0 / (size(point) + 1) as f64 > rate);
    let first = in_small_classes().next()?;
    let class = first.class.map_or("the dataset".into(), |class| format!("the class {}", labels.name(class).quoted()));
    let message = format!(
        "{} of the points cannot be flagged: a `false_alarm_rate` of {rate} needs {} stored points in a class, and {class} has {}",
        in_small_classes().count(),
        (1.0 / rate - 1.0).ceil(),
        size(first)
    );
    Some(Warning::new("class_too_small", message))
}
