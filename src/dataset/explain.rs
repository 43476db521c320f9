//! The reasons for a ranking's outliers, and for new points.

use super::fitted::Dataset;
use super::plan::Plan;
use crate::analysis::{Explained, Explainer, Reasons};
use crate::model::{Ranked, Ranking, Scored};
use crate::prelude::*;
use crate::table::Features;

/// The reasons of some rows of one ranking.
pub struct RowReasons {
    /// In rising order.
    rows: Buffer<u32>,
    reasons: Buffer<Reasons>,
}

impl RowReasons {
    /// Without an `explainer`, each row gets no reasons. `ordinary` gives the rows to compare with.
    fn find(
        explainer: Option<&Explainer>,
        explained: Explained,
        ordinary: impl FnOnce() -> Result<Buffer<u32>>,
        control: &Control,
    ) -> Result<Self> {
        let reasons = match explainer.filter(|_| !explained.rows.is_empty()) {
            Some(explainer) => explainer.explain(explained, &ordinary()?, control)?,
            None => Buffer::filled(Reasons::default(), explained.rows.len(), control)?,
        };
        Ok(Self { rows: Buffer::copied(explained.rows, control)?, reasons })
    }

    pub fn of(&self, row: u32) -> Option<&Reasons> {
        Some(&self.reasons[self.rows.binary_search(&row).ok()?])
    }
}

fn explainer<'a>(dataset: &'a Dataset, control: &Control) -> Result<Option<Explainer<'a>>> {
    dataset.cloud.points.as_ref().map_or(Ok(None), |points| Explainer::new(points, control))
}

/// One entry for each of `rankings`.
pub fn explain_rankings(
    dataset: &Dataset,
    plan: &Plan,
    rankings: &[Ranking],
    reviewed: &[(usize, Ranked)],
    control: &Control,
) -> Result<Vec<RowReasons>> {
    let explainer = explainer(dataset, control)?;
    let of_ranking = |(at, ranking): (usize, &Ranking)| {
        let explained = ranking.points.iter().filter(|point| plan.options.explains(point, ranking.size));
        let reviewed = reviewed.iter().filter(|&&(own, _)| own == at).map(|(_, point)| point);
        let mut rows = explained.chain(reviewed).map(|point| point.row).collect_in(control)?;
        rows.sort_unstable();
        rows.dedup();
        let ordinary = || {
            dataset.density(!plan.has_given_teleport(), control)?.classes[ranking.class.unwrap_or(0)]
                .ordinary_rows(control)
        };
        RowReasons::find(explainer.as_ref(), Explained { new: None, rows: &rows }, ordinary, control)
    };
    rankings.iter().enumerate().map(of_ranking).collect()
}

/// One entry for each class: the reasons of those new `features` that were `scored` in it.
pub fn explain_new(
    dataset: &Dataset,
    features: &Features,
    scored: &[Scored],
    control: &Control,
) -> Result<Vec<RowReasons>> {
    let explainer = explainer(dataset, control)?;
    let unencoded = dataset.cloud.points()?.to_feature_space(&features.matrix, control)?;
    let classes = &dataset.density(true, control)?.classes;
    let with_class = (0..).zip(scored).map(|(row, scored)| (scored.class.unwrap_or(0) as u32, row));
    let rows_by_class = Lists::grouped(classes.len(), with_class, control)?;
    let of_class = |class: usize| {
        let explained = Explained { new: Some((features, &unencoded)), rows: rows_by_class.get(class) };
        RowReasons::find(explainer.as_ref(), explained, || classes[class].ordinary_rows(control), control)
    };
    (0..classes.len()).map(of_class).collect()
}
