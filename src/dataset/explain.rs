//! The reasons for a ranking's outliers, and for new points.

use super::fitted::{DEFAULT_DENSITY, Dataset};
use super::overrides::PooledRankings;
use super::plan::Plan;
use crate::analysis::{Explained, Explainer, PlainValue, Reason, Reasons};
use crate::model::{DensityModel, Ranked, Ranking, Scored};
use crate::prelude::*;
use crate::table::{Features, UnreadableCells};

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
struct ClassExplainer<'a>(Option<Explainer<'a>>);

impl<'a> ClassExplainer<'a> {
    fn new(dataset: &'a Dataset, control: &Control) -> Result<Self> {
        match &dataset.cloud.points {
            Some(points) => Ok(Self(Explainer::new(points, control)?)),
            None => Ok(Self(None)),
        }
    }

    fn explain(
        &self,
        explained: Explained,
        model: Option<&DensityModel>,
        class: usize,
        control: &Control,
    ) -> Result<RowReasons> {
        let reasons = match (&self.0, model) {
            (Some(explainer), Some(model)) if !explained.rows.is_empty() => {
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
    (model, pooled): (Option<&DensityModel>, Option<&PooledRankings>),
    plan: &Plan,
    rankings: &[Ranking],
    reviewed: &[(usize, Ranked)],
    control: &Control,
) -> Result<Vec<RowReasons>> {
    let explainer = ClassExplainer::new(dataset, control)?;
    let rows_to_explain = |index: usize| -> Result<Buffer<u32>> {
        let Ranking { points, size, .. } = &rankings[index];
        let explained = points.iter().filter(|point| plan.options.explains(point, *size));
        let reviewed = reviewed.iter().filter(|&&(ranking, _)| ranking == index).map(|(_, point)| point);
        let mut rows = explained.chain(reviewed).map(|point| point.row).collect_in(control)?;
        rows.sort_unstable();
        rows.dedup();
        Ok(rows)
    };
    let explain = |rows: &[u32], model, class| {
        explainer.explain(Explained { new: None, rows, unreadable: &plan.unreadable }, model, class, control)
    };
    // There may be many small classes, so their rows are explained together.
    let pooled_indices = pooled.map_or(&[][..], |pooled| &pooled.rankings);
    let mut pooled_rows = Buffer::new(control);
    for &index in pooled_indices {
        pooled_rows.extend_from_slice(&rows_to_explain(index)?)?;
    }
    pooled_rows.sort_unstable();
    let pooled_reasons = explain(&pooled_rows, pooled.map(|pooled| &*pooled.model), 0)?;
    let pooled_reasons_of = |&row: &u32| match pooled {
        Some(pooled) if pooled.rare_label_rows.binary_search(&row).is_ok() => rare_label_reasons(dataset, row),
        _ => pooled_reasons.of(row).cloned().unwrap_or_default(),
    };
    let of_ranking = |index: usize| {
        let rows = rows_to_explain(index)?;
        if pooled_indices.binary_search(&index).is_err() {
            return explain(&rows, model, rankings[index].class.unwrap_or(0));
        }
        Ok(RowReasons { reasons: rows.iter().map(pooled_reasons_of).collect_deep_in(control)?, rows })
    };
    (0..rankings.len()).map(of_ranking).collect()
}

/// Names a row's label as the reason, and the most frequent label as the expected one.
fn rare_label_reasons(dataset: &Dataset, row: u32) -> Reasons {
    let labels = &dataset.cloud.labels;
    let largest = (0..labels.class_count()).max_by_key(|&class| labels.members(class).len());
    let level = |class: Option<usize>| class.map_or(PlainValue::Missing, |class| labels.name(class).into());
    let column = dataset.cloud.columns().label.clone().unwrap_or_default();
    Reasons::new(vec![Reason { column, value: level(labels.class_of(row)), expected: level(largest) }])
}

/// Returns one entry for each class, with the reasons of the new points that were `scored` in that class.
pub fn explain_new(
    dataset: &Dataset,
    features: &Features,
    unreadable: &UnreadableCells,
    scored: &[Scored],
    control: &Control,
) -> Result<Vec<RowReasons>> {
    let model = dataset.density(DEFAULT_DENSITY, control)?;
    let explainer = ClassExplainer::new(dataset, control)?;
    let in_feature_space = dataset.cloud.points()?.to_feature_space(&features.matrix, control)?;
    let classes_and_rows = scored.iter().map(|point| point.class.unwrap_or(0) as u32).zip(0..);
    let rows_by_class = Lists::grouped(model.classes.len(), classes_and_rows, control)?;
    let explain_class = |class: usize| {
        let explained =
            Explained { new: Some((features, &in_feature_space)), rows: rows_by_class.get(class), unreadable };
        explainer.explain(explained, Some(&model), class, control)
    };
    (0..model.classes.len()).map(explain_class).collect()
}
