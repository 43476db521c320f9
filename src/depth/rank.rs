//! Carries out a plan on a dataset.

use rayon::prelude::*;

use super::dataset::Dataset;
use super::models::Solves;
use super::order::{Entry, Ranked, Ranking, order};
use super::plan::{Plan, Scope};
use super::scores::{self, Scores};
use super::summary::Summary;
use super::suspects::{Suspect, suspects};
use crate::control::Control;
use crate::error::{Result, Warning};
use crate::linalg::pca::plane;
use crate::memory::Lease;
use crate::pagerank::Convergence;

pub struct Rankings {
    pub rankings: Vec<Ranking>,
    pub suspects: Option<Vec<Suspect>>,
    pub projection: Option<Vec<[f64; 2]>>,
    pub summary: Summary,
    pub report: Convergence,
    pub warnings: Vec<Warning>,
    _memory: Lease,
}

pub fn rank(dataset: &Dataset, plan: &Plan, control: &Control) -> Result<Rankings> {
    let (cloud, options, model) = (&dataset.cloud, &plan.options, dataset.model(control)?);
    let to_plot = cloud.space.as_ref().filter(|_| options.projection);
    let listed = plan.listed(cloud.len(), &cloud.labels) as usize;
    let _memory = control.lease(listed * size_of::<Ranked>() + to_plot.map_or(0, |_| 20 * cloud.len()))?;

    let rank_one = |scores: &Scores| {
        let members = plan.members(scores.start, &cloud.labels);
        let size = members.map_or(cloud.len(), <[u32]>::len);
        let _memory = control.lease(size * size_of::<Entry>())?;
        let entry = |at: usize| scores.entry(members.map_or(at as u32, |members| members[at]));
        let entries = (0..size).into_par_iter().with_min_len(4096).map(entry).collect();
        Ok(order(scores.start.class(), entries, options.top, options.bottom))
    };
    let solves = Solves {
        cloud,
        starts: &plan.starts,
        members_only: options.scope == Scope::Members,
        options: options.settings,
    };
    let (rankings, report) = scores::for_each(&**model, &solves, control, rank_one)?;
    let suspects = options.suspects.map(|count| suspects(dataset, count, control)).transpose()?;
    let projection = to_plot.map(|space| plane(&space.matrix, control)).transpose()?;
    let (summary, warnings) = (model.summary().clone(), report.warning(options.settings).into_iter().collect());
    Ok(Rankings { rankings, suspects, projection, summary, report, warnings, _memory })
}
