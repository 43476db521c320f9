//! Carries out a plan on a dataset: the rankings, and then each analysis that was asked for.

use std::sync::Arc;

use super::explain::{RowReasons, explain_rankings};
use super::fitted::Dataset;
use super::plan::{Order, Plan};
use super::review::to_review;
use crate::analysis::{
    Duplicates, Exemplars, Suspect, check_distance, duplicates, exemplars, layout, own_coordinates, suspects,
};
use crate::linalg::pca::plane;
use crate::model::{ClusterCount, Ranked, Ranking, Summary, TeleportSet, UniformModel, Weighting, rank_on_graph};
use crate::pagerank::Convergence;
use crate::prelude::*;
use crate::table::Labels;

#[derive(Default)]
pub struct Rankings {
    pub rankings: Vec<Ranking>,
    /// Under [`Order::Input`]: each row's entry in its ranking, if it is in one.
    pub by_row: Option<Buffer<Option<Ranked>>>,
    /// Under [`Order::Input`], all labelled points and not only those that are listed.
    pub suspects: Option<Buffer<Suspect>>,
    pub projection: Option<Buffer<[f64; 2]>>,
    pub layout: Option<Buffer<[f64; 3]>>,
    pub exemplars: Option<Exemplars>,
    /// Each point after the index of its ranking.
    pub review: Option<Buffer<(usize, Ranked)>>,
    /// With `explain`, for each ranking.
    pub reasons: Vec<RowReasons>,
    pub duplicates: Option<Duplicates>,
    pub summary: Summary,
    pub report: Convergence,
    pub warnings: Vec<Warning>,
}

/// The dataset that a plan ranks: with `clusters`, one that has those as its labels. The plan is adapted to that.
pub fn in_clusters(dataset: Arc<Dataset>, plan: &mut Plan, control: &Control) -> Result<Arc<Dataset>> {
    let Some(count) = plan.options.clusters.filter(|_| !dataset.cloud.is_empty()) else { return Ok(dataset) };
    if dataset.cloud.points.is_none() {
        refuse!(InvalidOption, "`clusters` needs `points`, and this cloud came as `neighbors`");
    }
    let clustered = dataset.clustered(count, control)?;
    plan.rank_clusters(clustered.cloud.len(), &clustered.cloud.labels, control).map(|()| clustered)
}

pub fn rank(dataset: &Dataset, plan: &Plan, control: &Control) -> Result<Rankings> {
    let cloud = &dataset.cloud;
    let options = &plan.options;
    let context = dataset.context(control);
    if cloud.is_empty() {
        let by_row = (options.order == Order::Input).then(Buffer::default);
        let warnings = vec![Warning::new("no_rows", "there are no rows to rank")];
        let review = options.review.map(|_| Buffer::default());
        return Ok(Rankings { by_row, review, summary: dataset.summary(control)?, warnings, ..Rankings::default() });
    }
    if cloud.points.is_none() && (options.exemplars.is_some() || options.duplicates.is_some()) {
        refuse!(InvalidOption, "`exemplars` and `duplicates` need `points`, and this cloud came as `neighbors`");
    }
    check_distance(options.duplicate_distance, &dataset.options)?;
    let ((mut rankings, report), summary) = rank_on_model(dataset, plan, control)?;

    // The analyses see the points as the ranking did.
    let ranked_points = || match plan.weighting {
        Weighting::Density => {
            let space = &dataset.density(!plan.has_given_teleport(), control)?.space;
            Ok((space.coordinates().scaled, &*space.nodes))
        }
        Weighting::Uniform => cloud.points().map(|points| (&points.matrix, &*points.nodes)),
    };
    let graph = || dataset.local_under(plan.weighting, control).map(UniformModel::graph);

    // Exemplars, reasons and `by_row` need every point, so they come before the rankings are cut short.
    let find_exemplars = |count| {
        let is_one_class = cloud.labels.class_count() == 0 && plan.weighting == Weighting::Density;
        let topics = (is_one_class && count > 1).then(|| topics(dataset, count, control)).transpose()?;
        exemplars(ranked_points()?, &cloud.labels, topics.as_ref(), &rankings, count, control)
    };
    let exemplars = options.exemplars.map(find_exemplars).transpose()?;
    let review = options.review.map(|count| to_review(&rankings, plan, count, control)).transpose()?;
    let reviewed = review.as_deref().unwrap_or_default();
    let reasons =
        if options.explain { explain_rankings(dataset, plan, &rankings, reviewed, control)? } else { Vec::new() };
    let mut by_row = (options.order == Order::Input).then(|| Buffer::filled(None, cloud.len(), control)).transpose()?;
    for ranking in &mut rankings {
        if let Some(by_row) = &mut by_row {
            ranking.points.iter().for_each(|point| by_row[point.row as usize] = Some(*point));
        }
        ranking.points.retain(|point| options.lists(point, ranking.size));
    }

    let suspect_count = options.suspects.map(|count| if by_row.is_some() { cloud.len() } else { count });
    let suspects =
        suspect_count.map(|count| suspects(graph()?, &cloud.labels, count, plan.weighting, control)).transpose()?;
    let to_project = cloud.points.as_ref().filter(|_| options.projection);
    let projection = to_project.map(|points| plane(points.distinct(), control)).transpose()?;
    let find_duplicates = |most| duplicates(context, dataset.local(control)?, most, options.duplicate_distance);
    let duplicates = options.duplicates.map(find_duplicates).transpose()?;
    let lay_out = || own_coordinates(cloud, control)?.map_or_else(|| layout(cloud, graph()?, control), Ok);
    let layout = options.layout.then(lay_out).transpose()?;
    let warnings = report.warning(plan.spec.solver).into_iter().chain(plan.warnings.iter().cloned()).collect();
    Ok(Rankings {
        rankings,
        by_row,
        suspects,
        projection,
        layout,
        exemplars,
        review,
        reasons,
        duplicates,
        summary,
        report,
        warnings,
    })
}

/// The clusters of a dataset without labels, but no more than `most`.
fn topics(dataset: &Dataset, most: usize, control: &Control) -> Result<Labels> {
    let model = dataset.density(false, control)?;
    let found = model.clusters(ClusterCount::Found, &control.quiet())?;
    if found.class_count() <= most { Ok(found) } else { model.clusters(ClusterCount::About(most), &control.quiet()) }
}

/// Ranks with the model that the plan calls for, and returns the summary of the graph that the walk ran on.
fn rank_on_model(dataset: &Dataset, plan: &Plan, control: &Control) -> Result<((Vec<Ranking>, Convergence), Summary)> {
    let cloud = &dataset.cloud;
    let context = dataset.context(control);
    let spec = &plan.spec;
    if plan.weighting == Weighting::Uniform {
        let model = if plan.is_seeded { dataset.local(control)? } else { dataset.uniform(control)? };
        return Ok((model.rank(context, spec, plan.is_seeded)?, model.summary().clone()));
    }
    let has_feedback = !plan.verdicts.is_empty() || plan.options.review.is_some();
    if has_feedback && (cloud.points.is_none() || dataset.options.geometry.is_some()) {
        refuse!(InvalidOption, "`feedback` and `review` cannot be combined with `neighbors` or a `radius`");
    }
    if cloud.points.is_none() {
        let given = dataset.uniform(control)?;
        return Ok((rank_on_graph(context, given.graph(), None, spec)?, given.summary().clone()));
    }
    let model = dataset.density(!plan.has_given_teleport(), control)?;
    let first = &spec.teleports[0];
    let stays_in_class = matches!(first, TeleportSet::All) || spec.members(first, &cloud.labels).is_some();
    if stays_in_class && dataset.options.geometry.is_none() {
        return Ok((model.rank(context, spec, has_feedback.then_some(&plan.verdicts))?, model.summary.clone()));
    }
    let local = dataset.local_under(Weighting::Density, control)?;
    Ok((rank_on_graph(context, local.graph(), Some(model.class_models()), spec)?, local.summary().clone()))
}
