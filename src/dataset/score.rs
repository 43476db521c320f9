//! Scores new points against a dataset, and flags the outliers among them.

use super::cache::ModelKey;
use super::explain::{RowReasons, explain_new};
use super::fitted::{DEFAULT_DENSITY, Dataset};
use super::overrides::FAULTY_OUTLYINGNESS;
use super::plan::Order;
use super::search_index::MAX_NEAREST;
use crate::labeling::LabelSuggestion;
use crate::linalg::Matrix;
use crate::model::{ClusterOptions, DensityModel, OUTLIER_THRESHOLD, Scored, UniformModel, Verdict, Weighting};
use crate::prelude::*;
use crate::table::{Features, UnreadableCells};

#[derive(Clone, Copy)]
pub struct ScoreOptions {
    pub weighting: Weighting,
    pub min_outlyingness: Option<f64>,
    pub contamination: Option<f64>,
    pub false_alarm_rate: Option<f64>,
    pub explain: bool,
    pub order: Order,
    pub drop_outliers: bool,
    /// The number of nearest stored points to list.
    pub nearest: Option<usize>,
    pub duplicate_distance: Option<f64>,
    pub clusters: Option<ClusterOptions>,
    pub propagate: bool,
}

impl ScoreOptions {
    pub fn new(weighting: Weighting) -> Self {
        Self {
            weighting,
            min_outlyingness: None,
            contamination: None,
            false_alarm_rate: None,
            explain: false,
            order: Order::default(),
            drop_outliers: false,
            nearest: None,
            duplicate_distance: None,
            clusters: None,
            propagate: false,
        }
    }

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
        if let Some(nearest) = self.nearest
            && nearest > MAX_NEAREST
        {
            refuse!(InvalidOption, "`nearest` is {nearest}; it must be at most {MAX_NEAREST}");
        }
        self.order.check_dropping(self.drop_outliers, self.weighting)?;
        self.weighting.check_density_options(&[
            ("min_outlyingness", self.min_outlyingness.is_some()),
            ("contamination", self.contamination.is_some()),
            ("false_alarm_rate", self.false_alarm_rate.is_some()),
            ("explain", self.explain),
        ])
    }

    /// Returns `None` under uniform weighting, which has no outlier flag.
    pub fn is_outlier(&self, scored: &Scored) -> Option<bool> {
        Some(match (self.false_alarm_rate, self.contamination) {
            (Some(rate), _) => scored.p_value? <= rate,
            (_, Some(fraction)) => scored.depth <= fraction && fraction > 0.0,
            _ => scored.outlyingness? >= OUTLIER_THRESHOLD,
        })
    }
}

pub struct ScoredBatch {
    pub points: Buffer<Scored>,
    /// With `explain`, one entry for each class.
    pub reasons: Vec<RowReasons>,
    /// With `propagate`, the suggestion for each point that came without a label. Otherwise it is empty.
    pub suggestions: Buffer<Option<LabelSuggestion>>,
    pub warnings: Vec<Warning>,
}

impl Dataset {
    /// Scores each new point within its entry of `classes`, or else within the class that fits it best. With
    /// `propagate` that is its suggested class, and each class has its suggested members too.
    pub fn score(
        &self,
        (features, unreadable): (Features, &UnreadableCells),
        classes: &[Option<usize>],
        options: &ScoreOptions,
        verdicts: &[(u32, Verdict)],
        control: &Control,
    ) -> Result<ScoredBatch> {
        if options.weighting == Weighting::Density && self.options.geometry.is_some() {
            refuse!(InvalidOption, "a dataset with a `radius` scores new points only under `weighting` uniform");
        }
        if options.propagate {
            let mut classes = Buffer::copied(classes, control)?;
            let suggestions = self.suggest_for_new(&features.matrix, &mut classes, control)?;
            let propagated = self.propagated(options.weighting, control)?;
            let options = &ScoreOptions { propagate: false, ..*options };
            let mut batch = propagated.score((features, unreadable), &classes, options, verdicts, control)?;
            batch.warnings.extend(self.suggested_labels(control)?.warning());
            return Ok(ScoredBatch { suggestions, ..batch });
        }
        let score = |features| {
            let points = self.cloud.points()?.transform_new(features, control)?;
            self.score_points(&points, classes, options.weighting, verdicts, control)
        };
        let mut warnings = Vec::from_iter(self.later_times_warning(&features.matrix, control)?);
        let (mut points, reasons) = if options.explain {
            let points = score(features.matrix.try_clone(control)?)?;
            let reasons = explain_new(self, &features, unreadable, &points, control)?;
            (points, reasons)
        } else {
            (score(features.matrix)?, Vec::new())
        };
        for (point, row) in points.iter_mut().zip(0..) {
            if let Some(outlyingness) = point.outlyingness
                && !unreadable.in_row(row).is_empty()
            {
                let outlyingness = Some(outlyingness.max(FAULTY_OUTLYINGNESS));
                *point = Scored { score: 0.0, depth: 0.0, outlyingness, p_value: Some(0.0), ..*point };
            }
        }
        warnings.extend(options.false_alarm_rate.and_then(|rate| self.small_class_warning(&points, rate)));
        Ok(ScoredBatch { points, reasons, suggestions: Buffer::default(), warnings })
    }

    /// `points` are in the metric space.
    fn score_points(
        &self,
        points: &Matrix,
        classes: &[Option<usize>],
        weighting: Weighting,
        verdicts: &[(u32, Verdict)],
        control: &Control,
    ) -> Result<Buffer<Scored>> {
        let context = self.context(control);
        match weighting {
            Weighting::Uniform => self.uniform(ModelKey::Uniform, control)?.score(context, points, classes),
            Weighting::Density => self.density(DEFAULT_DENSITY, control)?.score(context, points, classes, verdicts),
        }
    }

    /// Whether the model for a `weighting` has been fitted, and has built what it needs to score new points.
    pub(super) fn has_scorer(&self, weighting: Weighting) -> bool {
        match weighting {
            Weighting::Density => {
                self.models.get::<DensityModel>(DEFAULT_DENSITY).is_some_and(|model| model.is_ready_to_score())
            }
            Weighting::Uniform => {
                self.models.get::<UniformModel>(ModelKey::Uniform).is_some_and(|model| model.is_ready_to_score())
            }
        }
    }

    /// Builds the scorers, indexes and graph that an `old` version has, so that no request waits when this one replaces it.
    pub fn prepare_like(&self, old: &Self, control: &Control) -> Result<()> {
        let Some(points) = &self.cloud.points else { return Ok(()) };
        let any_point = Matrix::gathered(&[(&points.matrix, 0)], control)?;
        for weighting in [Weighting::Density, Weighting::Uniform] {
            if old.has_scorer(weighting) {
                self.score_points(&any_point, &[None], weighting, &[], control)?;
            }
        }
        if old.has_neighbor_graph() && self.knn_lists().is_some() {
            self.neighbor_graph(control)?;
        }
        self.build_indexes_like(old, control)
    }

    /// The smallest p-value against n stored points is 1 / (n + 1), which may be above the false alarm `rate`.
    fn small_class_warning(&self, points: &[Scored], rate: f64) -> Option<Warning> {
        let labels = &self.cloud.labels;
        let class_size = |point: &Scored| point.class.map_or(self.cloud.len(), |class| labels.members(class).len());
        let in_small_classes = || points.iter().filter(|point| 1.0 / (class_size(point) + 1) as f64 > rate);
        let first = in_small_classes().next()?;
        let class = match first.class {
            Some(class) => format!("the class {}", labels.name(class).quoted()),
            None => "the dataset".into(),
        };
        let message = format!(
            "{} of the points cannot be flagged: a `false_alarm_rate` of {rate} needs {} stored points in a class, and {class} has {}",
            in_small_classes().count(),
            (1.0 / rate - 1.0).ceil(),
            class_size(first)
        );
        Some(Warning::new("class_too_small", message))
    }
}
