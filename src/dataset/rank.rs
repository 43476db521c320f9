//! Carries out a plan on a dataset: the rankings, and then each analysis that was asked for.

use super::explain::{RowReasons, explain_rankings};
use super::fitted::Dataset;
use super::plan::{Order, Plan};
use crate::analysis::{
    Duplicates, Exemplar, Suspect, check_distance, duplicates, exemplars, layout, own_coordinates, suspects,
};
use crate::linalg::pca::plane;
use crate::model::{
    Ranked, Ranking, Summary, TeleportSet, UniformModel, Weighting, rank_on_graph, rank_within_classes,
};
use crate::pagerank::Convergence;
use crate::prelude::*;

#[derive(Default)]
pub struct Rankings {
    pub rankings: Vec<Ranking>,
    /// Under [`Order::Input`]: each row's entry in its ranking, if it is in one.
    pub by_row: Option<Buffer<Option<Ranked>>>,
    /// Under [`Order::Input`], all labelled points and not only those that are listed.
    pub suspects: Option<Buffer<Suspect>>,
    pub projection: Option<Buffer<[f64; 2]>>,
    pub layout: Option<Buffer<[f64; 3]>>,
    /// The exemplars of each ranking.
    pub exemplars: Option<Vec<Vec<Exemplar>>>,
    /// With `explain`, for each ranking.
    pub reasons: Vec<RowReasons>,
    pub duplicates: Option<Duplicates>,
    pub summary: Summary,
    pub report: Convergence,
    pub warnings: Vec<Warning>,
}

pub fn rank(dataset: &Dataset, plan: &Plan, control: &Control) -> Result<Rankings> {
    let cloud = &dataset.cloud;
    let options = &plan.options;
    let context = dataset.context(control);
    if cloud.is_empty() {
        let by_row = (options.order == Order::Input).then(Buffer::default);
        let warnings = vec![Warning::new("no_rows", "there are no rows to rank")];
        return Ok(Rankings { by_row, summary: dataset.summary(control)?, warnings, ..Rankings::default() });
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
    let exemplars = options
        .exemplars
        .map(|count| exemplars(ranked_points()?, &cloud.labels, &rankings, count, control))
        .transpose()?;
    let reasons = if options.explain { explain_rankings(dataset, plan, &rankings, control)? } else { Vec::new() };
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
    let warnings = report.warning(plan.spec.solver).into_iter().collect();
    Ok(Rankings {
        rankings,
        by_row,
        suspects,
        projection,
        layout,
        exemplars,
        reasons,
        duplicates,
        summary,
        report,
        warnings,
    })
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
    if cloud.points.is_none() {
        let given = dataset.uniform(control)?;
        return Ok((rank_on_graph(context, given.graph(), None, spec)?, given.summary().clone()));
    }
    let model = dataset.density(!plan.has_given_teleport(), control)?;
    let first = &spec.teleports[0];
    let stays_in_class = matches!(first, TeleportSet::All) || spec.members(first, &cloud.labels).is_some();
    if stays_in_class && dataset.options.geometry.is_none() {
        return Ok((rank_within_classes(context, &model.classes, spec)?, model.summary.clone()));
    }
    let local = dataset.local_under(Weighting::Density, control)?;
    Ok((rank_on_graph(context, local.graph(), Some(model.class_models()), spec)?, local.summary().clone()))
}
