//! Verdicts that the model of a row's own class cannot give: for rows with an unreadable cell, and for rows that a guessed
//! label leaves without a class, or nearly alone in one.

use std::sync::Arc;

use super::fitted::Dataset;
use super::plan::Plan;
use crate::model::{DensityModel, OUTLIER_THRESHOLD, RankSpec, Ranked, Ranking, Scope, TeleportSet, Verdict};
use crate::prelude::*;
use crate::transform::singletons_are_anomalies;

/// A class with fewer rows cannot show that one of them is an outlier.
const MIN_CLASS_ROWS: usize = 5;
/// In a smaller table, classes of a few rows are to be expected.
const MIN_ROWS_FOR_SMALL_CLASSES: usize = 10 * MIN_CLASS_ROWS;
/// The minimum outlyingness of a row that is flagged for one of its cells.
pub const FAULTY_OUTLYINGNESS: f64 = 2.0 * OUTLIER_THRESHOLD;

/// The rankings whose rows were judged among all rows, whatever their labels.
pub struct PooledRankings {
    pub model: Arc<DensityModel>,
    /// Their indices, in ascending order.
    pub rankings: Vec<usize>,
    /// The rows that are flagged only because no other row has their label, in ascending order.
    pub rare_label_rows: Vec<u32>,
}

/// Moves the rows with an unreadable cell to the end of a whole `ranking`, with a score of 0, and flags them. A row that the
/// caller has judged an inlier stays.
pub fn flag_unreadable_rows(ranking: &mut Ranking, plan: &Plan) {
    if plan.unreadable.is_empty() {
        return;
    }
    let is_faulty = |row: u32| !plan.unreadable.in_row(row).is_empty() && plan.verdict_on(row) != Some(Verdict::Inlier);
    let outlyingness = ranking.points.iter().filter_map(|point| point.outlyingness).fold(FAULTY_OUTLYINGNESS, f64::max);
    for point in ranking.points.iter_mut().filter(|point| is_faulty(point.row)) {
        *point = Ranked { score: 0.0, depth: 0.0, outlyingness: Some(outlyingness), outlier: Some(true), ..*point };
    }
    ranking.points.sort_by_key(|point| is_faulty(point.row));
    renumber(ranking);
}

/// Sets the ranks, depths, median and counts of a whole `ranking` from the order of its points. Consecutive points of equal
/// depth stay tied.
fn renumber(ranking: &mut Ranking) {
    let size = ranking.points.len();
    let mut previous_depth = None;
    let mut deeper_count = 0;
    for (index, point) in ranking.points.iter_mut().enumerate() {
        if previous_depth.replace(point.depth) != Some(point.depth) {
            deeper_count = index;
        }
        point.rank = index as u32 + 1;
        point.depth = (size - deeper_count) as f64 / size as f64;
    }
    ranking.size = size;
    ranking.median = ranking.points[0];
    ranking.outliers = Some(ranking.points.iter().filter(|point| point.outlier == Some(true)).count());
}

impl Dataset {
    /// If the labels are guessed, judges the rows of small classes and those without a label among all rows. It replaces the
    /// `rankings` of those classes, and appends one of the unlabelled rows.
    pub(super) fn rank_rows_without_class(
        &self,
        rankings: &mut Vec<Ranking>,
        plan: &Plan,
        control: &Control,
    ) -> Result<Option<PooledRankings>> {
        let labels = &self.cloud.labels;
        let count = self.cloud.len();
        let sizes = (0..labels.class_count()).map(|class| labels.members(class).len());
        let is_small =
            |class: usize| count >= MIN_ROWS_FOR_SMALL_CLASSES && labels.members(class).len() < MIN_CLASS_ROWS;
        let mut classes: Vec<Option<usize>> =
            (0..labels.class_count()).filter(|&class| is_small(class)).map(Some).collect();
        if sizes.clone().sum::<usize>() < count {
            classes.push(None);
        }
        let ranks_every_class = rankings.len() == labels.class_count() && rankings[0].class.is_some();
        if !plan.has_guessed_labels || plan.options.needs_neighbor_graph() || !ranks_every_class || classes.is_empty() {
            return Ok(None);
        }

        let model = self.density(self.density_key(false), control)?;
        let RankSpec { solver, contamination, .. } = plan.spec;
        let teleports = vec![TeleportSet::All];
        let spec = RankSpec {
            teleports,
            scope: Scope::Members,
            solver,
            top: None,
            bottom: None,
            contamination,
            hidden: Arc::default(),
        };
        let (mut pooled, _) = model.rank(self.context(control), &spec, None)?;
        flag_unreadable_rows(&mut pooled[0], plan);
        let flags_rare_labels = singletons_are_anomalies(sizes);
        let mut rare_label_rows = Vec::new();
        // The unlabelled rows are the last group.
        let group_of = |row: u32| labels.class_of(row).unwrap_or(labels.class_count()) as u32;
        let groups = pooled[0].points.iter().zip(0..).map(|(point, index)| (group_of(point.row), index));
        let groups = Lists::grouped(labels.class_count() + 1, groups, control)?;
        let mut indices = Vec::new();
        for class in classes {
            let index = class.unwrap_or(labels.class_count());
            let mut points =
                groups.get(index).iter().map(|&place| pooled[0].points[place as usize]).collect_in(control)?;
            if let (Some(_), [only]) = (class, &mut points[..])
                && flags_rare_labels
                && only.outlier == Some(false)
            {
                apply_verdict(only, Verdict::Outlier);
                rare_label_rows.push(only.row);
            }
            let ranking = subranking(class, points, plan);
            if index < rankings.len() {
                rankings[index] = ranking
            } else {
                rankings.push(ranking)
            }
            indices.push(index);
        }
        rare_label_rows.sort_unstable();
        Ok(Some(PooledRankings { model, rankings: indices, rare_label_rows }))
    }
}

/// A ranking of some `points` of another, with the caller's verdicts applied to the judged rows alone.
fn subranking(class: Option<usize>, mut points: Buffer<Ranked>, plan: &Plan) -> Ranking {
    let total: f64 = points.iter().map(|point| point.score).sum();
    for point in points.iter_mut() {
        point.score /= total.max(f64::MIN_POSITIVE);
        if let Some(verdict) = plan.verdict_on(point.row) {
            apply_verdict(point, verdict);
        }
    }
    points.sort_by(|a, b| {
        a.outlier.cmp(&b.outlier).then(a.outlyingness.unwrap_or(0.0).total_cmp(&b.outlyingness.unwrap_or(0.0)))
    });
    let mut ranking = Ranking { class, size: 0, outliers: None, median: Ranked::default(), points };
    renumber(&mut ranking);
    ranking
}

fn apply_verdict(point: &mut Ranked, verdict: Verdict) {
    point.outlier = Some(verdict == Verdict::Outlier);
    point.outlyingness = point.outlyingness.map(|outlyingness| match verdict {
        Verdict::Outlier => outlyingness.max(FAULTY_OUTLYINGNESS),
        Verdict::Inlier => outlyingness.min(1.0),
    });
}
