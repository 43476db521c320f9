//! The reasons for a ranking's outliers, and for new points.

use super::fitted::{DEFAULT_DENSITY, Dataset};
use super::plan::Plan;
use crate::analysis::{Explained, Explainer, Reasons};
use crate::model::{DensityModel, Ranked, Ranking, Scored};
use crate::prelude::*;
use crate::table::Features;

/// The reasons of some rows of one ranking.
pub struct RowReasons {
    /// In ascending order.
    rows: Buffer<u32>,
    reasons: Buffer<Reasons>,
}

impl RowReasons {
    pub fn of(&self, row: u32) -> Option<&Reasons> {
        Some(&self.reasons[self.rows.binary_search(&row).ok()?])
    }
}

/// Explains rows by comparing them with the inliers of their class. Vectors and given neighbours have no columns to
/// name, so their rows get empty reasons.
struct ClassExplainer<'a>(Option<(Explainer<'a>, &'a DensityModel)>);

impl<'a> ClassExplainer<'a> {
    fn new(dataset: &'a Dataset, model: Option<&'a DensityModel>, control: &Control) -> Result<Self> {
        match &dataset.cloud.points {
            Some(points) => Ok(Self(Explainer::new(points, control)?.zip(model))),
            None => Ok(Self(None)),
        }
    }

    fn explain(&self, explained: Explained, class: usize, control: &Control) -> Result<RowReasons> {
        let reasons = match &self.0 {
            Some((explainer, model)) if !explained.rows.is_empty() => {
                explainer.explain(explained, &model.classes[class].inlier_rows(control)?, control)?
            }
            _ => Buffer::filled(Reasons::default(), explained.rows.len(), control)?,
        };
        Ok(RowReasons { rows: Buffer::copied(explained.rows, control)?, reasons })
    }
}

/// Returns one entry for each of `rankings`, with the reasons of the points that the `plan` explains or reviews.
pub fn explain_rankings(
    dataset: &Dataset,
    model: Option<&DensityModel>,
    plan: &Plan,
    rankings: &[Ranking],
    reviewed: &[(usize, Ranked)],
    control: &Control,
) -> Result<Vec<RowReasons>> {
    let explainer = ClassExplainer::new(dataset, model, control)?;
    let mut reasons = Vec::new();
    for (index, ranking) in rankings.iter().enumerate() {
        let explained = ranking.points.iter().filter(|point| plan.options.explains(point, ranking.size));
        let reviewed = reviewed.iter().filter(|&&(ranking, _)| ranking == index).map(|(_, point)| point);
        let mut rows = explained.chain(reviewed).map(|point| point.row).collect_in(control)?;
        rows.sort_unstable();
        rows.dedup();
        reasons.push(explainer.explain(Explained { new: None, rows: &rows }, ranking.class.unwrap_or(0), control)?);
    }
    Ok(reasons)
}

/// Returns one entry for each class, with the reasons of the new points that were `scored` in that class.
pub fn explain_new(
    dataset: &Dataset,
    features: &Features,
    scored: &[Scored],
    control: &Control,
) -> Result<Vec<RowReasons>> {
    let model = dataset.density(DEFAULT_DENSITY, control)?;
    let explainer = ClassExplainer::new(dataset, Some(&model), control)?;
    let in_feature_space = dataset.cloud.points()?.to_feature_space(&features.matrix, control)?;
    let classes_and_rows = scored.iter().map(|point| point.class.unwrap_or(0) as u32).zip(0..);
    let rows_by_class = Lists::grouped(model.classes.len(), classes_and_rows, control)?;
    let explain_class = |class: usize| {
        let explained = Explained { new: Some((features, &in_feature_space)), rows: rows_by_class.get(class) };
        explainer.explain(explained, class, control)
    };
    (0..model.classes.len()).map(explain_class).collect()
}
