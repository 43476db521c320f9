//! Carries out a plan on a dataset.

use rayon::prelude::*;

use super::dataset::Dataset;
use super::density::{Weighted, rank_on_graph, rank_within_classes};
use super::duplicates::{Duplicates, check_distance, duplicates};
use super::exemplars::{Exemplar, exemplars};
use super::layout::layout;
use super::models::Solves;
use super::order::{Entry, Ranked, Ranking, order};
use super::plan::{Order, Plan, Scope, Weighting};
use super::scores::{self, Scores};
use super::seeds::order_the_unreached;
use super::start::Start;
use super::summary::Summary;
use super::suspects::{Suspect, suspects};
use crate::control::Control;
use crate::error::{Result, Warning, refuse};
use crate::linalg::pca::plane;
use crate::memory::Lease;
use crate::pagerank::Convergence;

pub struct Rankings {
    pub rankings: Vec<Ranking>,
    /// Under [`Order::Input`]: each row's place in its ranking, if it is in one.
    pub by_row: Option<Vec<Option<Ranked>>>,
    /// Under [`Order::Input`], all labelled points and not only those that are listed.
    pub suspects: Option<Vec<Suspect>>,
    pub projection: Option<Vec<[f64; 2]>>,
    pub layout: Option<Vec<[f64; 3]>>,
    /// For each ranking.
    pub exemplars: Option<Vec<Vec<Exemplar>>>,
    pub duplicates: Option<Duplicates>,
    pub summary: Summary,
    pub report: Convergence,
    pub warnings: Vec<Warning>,
    _memory: Lease,
}

pub fn rank(dataset: &Dataset, plan: &Plan, control: &Control) -> Result<Rankings> {
    let (cloud, options) = (&dataset.cloud, &plan.options);
    if cloud.space.is_none() && (options.exemplars.is_some() || options.duplicates.is_some()) {
        refuse!(InvalidOption, "`exemplars` and `duplicates` need `points`, and this cloud came as `neighbors`");
    }
    check_distance(options.duplicate_distance, &dataset.options)?;
    let to_plot = cloud.space.as_ref().filter(|_| options.projection);
    let listed = plan.listed(cloud.len(), &cloud.labels) as usize;
    let is_by_row = options.order == Order::Input;
    let per_row = if is_by_row { size_of::<Ranked>() + size_of::<Suspect>() } else { 0 }
        + to_plot.map_or(0, |_| 20)
        + 24 * usize::from(options.layout)
        + options.duplicates.map_or(0, |_| 32);
    let _memory = control.lease(listed * size_of::<Ranked>() + per_row * cloud.len())?;
    let ((mut rankings, report), summary) = match plan.weighting {
        Weighting::Density => by_density(dataset, plan, control)?,
        Weighting::Uniform => uniformly(dataset, plan, control)?,
    };
    let exemplars = options.exemplars.map(|count| exemplars(cloud, &rankings, count, control)).transpose()?;
    let by_row = is_by_row.then(|| {
        let mut by_row = vec![None; cloud.len()];
        rankings.iter().flat_map(|ranking| &ranking.points).for_each(|point| by_row[point.row as usize] = Some(*point));
        by_row
    });
    for ranking in &mut rankings {
        ranking.points.retain(|point| options.lists(point, ranking.size));
    }
    let suspects = options
        .suspects
        .map(|count| suspects(dataset, if is_by_row { cloud.len() } else { count }, control))
        .transpose()?;
    let projection = to_plot.map(|space| plane(space.distinct(), control)).transpose()?;
    let find_duplicates = |most| duplicates(dataset, most, options.duplicate_distance, control);
    let duplicates = options.duplicates.map(find_duplicates).transpose()?;
    let layout = options.layout.then(|| layout(dataset, control)).transpose()?;
    let warnings = report.warning(plan.solver).into_iter().collect();
    Ok(Rankings {
        rankings,
        by_row,
        suspects,
        projection,
        layout,
        exemplars,
        duplicates,
        summary: summary.clone(),
        report,
        warnings,
        _memory,
    })
}

type OnGraph<'a> = ((Vec<Ranking>, Convergence), &'a Summary);

fn uniformly<'a>(dataset: &'a Dataset, plan: &Plan, control: &Control) -> Result<OnGraph<'a>> {
    let (cloud, options) = (&dataset.cloud, &plan.options);
    let model = if plan.is_seeded { dataset.local(control)? } else { dataset.paper(control)? };
    let rank_one = |scores: &Scores| {
        let members = plan.members(scores.start, &cloud.labels);
        let size = members.map_or(cloud.len(), <[u32]>::len);
        let _memory = control.lease(size * size_of::<Entry>())?;
        let entry = |at: usize| scores.entry(members.map_or(at as u32, |members| members[at]));
        let mut entries: Vec<Entry> = (0..size).into_par_iter().with_min_len(4096).map(entry).collect();
        if plan.is_seeded {
            order_the_unreached(&mut entries, cloud.points()?, &model.walk().graph, control)?;
        }
        Ok(order(scores.start.class(), entries, options.sorted_ends()))
    };
    let solves =
        Solves { cloud, starts: &plan.starts, members_only: options.scope == Scope::Members, options: plan.solver };
    Ok((scores::for_each(model, &solves, control, rank_one)?, model.summary()))
}

fn by_density<'a>(dataset: &'a Dataset, plan: &Plan, control: &Control) -> Result<OnGraph<'a>> {
    let (cloud, first) = (&dataset.cloud, &plan.starts[0]);
    let weighted = match cloud.space {
        Some(_) => Weighted::ByPoints(dataset.class_graphs(!matches!(first, Start::Rows(_)), control)?),
        None => Weighted::ByKthDistance,
    };
    let stays_within = matches!(first, Start::Everywhere) || plan.members(first, &cloud.labels).is_some();
    if let Weighted::ByPoints(graphs) = weighted
        && stays_within
        && dataset.options.geometry.is_none()
    {
        return Ok((rank_within_classes(cloud, graphs, plan, control)?, &graphs.summary));
    }
    let model = dataset.local(control)?;
    Ok((rank_on_graph(cloud, &model.walk().graph, &weighted, plan, control)?, model.summary()))
}
