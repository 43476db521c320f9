//! One solve per teleport, and its ranking.

use std::ops::Range;

use rayon::prelude::*;

use super::model::Model;
use super::order::{Entry, Ranking, listed, order};
use super::scores::{self, Scores, Start};
use super::suspects::{Suspect, suspects};
use crate::cloud::{Ids, Labels, Name};
use crate::control::Control;
use crate::error::{Result, Warning, refuse};
use crate::neighbors::plane;
use crate::pagerank::{Report, Settings};

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Scope {
    #[default]
    Members,
    All,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RankOptions {
    pub settings: Settings,
    pub scope: Scope,
    pub top: Option<usize>,
    pub bottom: Option<usize>,
    pub suspects: Option<usize>,
    /// So many points at each end of a ranking, and suspects of each class, are shown with their vectors.
    pub vectors: usize,
    pub projection: bool,
}

/// Where walkers restart, as the caller put it.
#[derive(Clone, Debug, PartialEq)]
pub enum Teleport {
    Weights(Vec<f64>),
    Ids { ids: Vec<Name>, weights: Option<Vec<f64>> },
    Label(Name),
}

pub struct Rankings {
    pub rankings: Vec<Ranking>,
    pub suspects: Option<Vec<Suspect>>,
    pub projection: Option<Vec<[f64; 2]>>,
    pub report: Report,
    pub warnings: Vec<Warning>,
}

/// The solves that a request asks for, checked against its cloud before any work is done.
pub struct Plan {
    starts: Vec<Start>,
    pub options: RankOptions,
}

impl Plan {
    pub fn new(ids: &Ids, labels: &Labels, teleport: Option<Teleport>, options: RankOptions) -> Result<Self> {
        let starts = match teleport {
            None => Start::defaults(labels),
            Some(Teleport::Label(label)) => {
                vec![Start::Class(labels.find(&label).map_err(|error| error.within("`teleport`"))?)]
            }
            Some(Teleport::Weights(weights)) => {
                vec![shares(&(0..ids.len() as u32).collect::<Vec<_>>(), &weights, "points")?]
            }
            Some(Teleport::Ids { ids: wanted, weights }) => {
                let rows = ids.rows_of(&wanted);
                if let Some(at) = rows.iter().position(Option::is_none) {
                    refuse!(
                        InvalidData,
                        "`teleport`: entry {at} of `ids` is {}, which no point has as its id",
                        wanted[at].quoted()
                    );
                }
                let rows: Vec<u32> = rows.into_iter().flatten().collect();
                vec![shares(&rows, &weights.unwrap_or_else(|| vec![1.0; rows.len()]), "ids")?]
            }
        };
        if options.suspects.is_some() && labels.class_count() == 0 {
            refuse!(InvalidOption, "`suspects` needs `labels`, and no point has one");
        }
        Ok(Self { starts, options })
    }

    pub fn solves(&self) -> usize {
        self.starts.len()
    }

    /// How many points the answer will list.
    pub fn listed(&self, count: usize, labels: &Labels) -> u64 {
        let listed_for = |start| {
            let (top, bottom) =
                listed(self.members(start, labels).map_or(count, <[u32]>::len), self.options.top, self.options.bottom);
            (top + bottom) as u64
        };
        self.starts.iter().map(listed_for).sum::<u64>() + self.options.suspects.unwrap_or(0).min(count) as u64
    }

    /// The points of a ranking, unless that is all of them.
    fn members<'a>(&self, start: &Start, labels: &'a Labels) -> Option<&'a [u32]> {
        start.class().filter(|_| self.options.scope == Scope::Members).map(|class| labels.members(class))
    }
}

fn shares(rows: &[u32], weights: &[f64], what: &str) -> Result<Start> {
    if weights.len() != rows.len() {
        refuse!(
            InvalidData,
            "`teleport` has {} weights for {} {what}; it needs one for each",
            weights.len(),
            rows.len()
        );
    }
    if let Some(at) = weights.iter().position(|weight| !(0.0..f64::INFINITY).contains(weight)) {
        refuse!(InvalidData, "`teleport`: weight {at} is {}; weights must be finite and at least 0", weights[at]);
    }
    // In units of the largest, weights of any size have a sum.
    let largest = weights.iter().copied().fold(0.0, f64::max);
    if largest == 0.0 {
        refuse!(InvalidData, "`teleport` has no weight above 0; it needs at least one");
    }
    let total: f64 = weights.iter().map(|weight| weight / largest).sum();
    let shares = rows.iter().zip(weights).map(|(&row, weight)| (row, weight / largest / total));
    Ok(Start::Rows(shares.filter(|share| share.1 > 0.0).collect()))
}

pub fn rank(model: &Model, plan: &Plan, control: &Control) -> Result<Rankings> {
    let Plan { starts, options } = plan;
    let rank_block = |solves: Range<usize>, scores: &[Scores]| -> Result<Vec<Ranking>> {
        let rank_one = |(start, scores): (&Start, &Scores)| {
            control.check()?;
            let entries: Vec<Entry> = match plan.members(start, &model.labels) {
                Some(members) => members.par_iter().with_min_len(4096).map(|&row| scores.entry(row)).collect(),
                None => (0..model.ids.len() as u32)
                    .into_par_iter()
                    .with_min_len(4096)
                    .map(|row| scores.entry(row))
                    .collect(),
            };
            Ok(order(start.class(), entries, options.top, options.bottom))
        };
        starts[solves].iter().zip(scores).map(rank_one).collect()
    };
    let members_only = options.scope == Scope::Members;
    let (blocks, report) = scores::solve(model, starts, members_only, options.settings, control, rank_block)?;
    let suspects = options.suspects.map(|count| suspects(model, count, control)).transpose()?;
    let to_plot = model.space.as_ref().filter(|_| options.projection);
    let projection = to_plot.map(|(matrix, _)| plane(matrix, control)).transpose()?;
    let warnings = not_converged(report, options.settings).into_iter().collect();
    Ok(Rankings { rankings: blocks.into_iter().flatten().collect(), suspects, projection, report, warnings })
}

pub fn not_converged(report: Report, settings: Settings) -> Option<Warning> {
    (report.error_bound > settings.tolerance).then(|| {
        let message = format!(
            "rounding stopped the solver at an error bound of {:e}, above the `tolerance` of {:e}",
            report.error_bound, settings.tolerance
        );
        Warning::new("not_converged", message)
    })
}
