//! The rankings that a request asks for.

use super::order::listed;
use super::start::Start;
use crate::cloud::{Ids, Labels, Name};
use crate::error::{Result, refuse};
use crate::pagerank::SolverOptions;

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Scope {
    #[default]
    Members,
    All,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RankOptions {
    pub settings: SolverOptions,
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
pub enum GivenTeleport {
    Weights(Vec<f64>),
    Ids { ids: Vec<Name>, weights: Option<Vec<f64>> },
    Label(Name),
}

/// The solves that a request asks for, checked against its cloud before any work is done.
pub struct Plan {
    pub(super) starts: Vec<Start>,
    pub options: RankOptions,
}

impl Plan {
    pub fn new(ids: &Ids, labels: &Labels, teleport: Option<GivenTeleport>, options: RankOptions) -> Result<Self> {
        let starts = match teleport {
            None => Start::defaults(labels.class_count()),
            Some(GivenTeleport::Label(label)) => {
                vec![Start::Class(labels.find(&label).map_err(|error| error.within("`teleport`"))?)]
            }
            Some(GivenTeleport::Weights(weights)) => {
                vec![shares(&(0..ids.len() as u32).collect::<Vec<_>>(), &weights, "points")?]
            }
            Some(GivenTeleport::Ids { ids: wanted, weights }) => {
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
    pub(super) fn members<'a>(&self, start: &Start, labels: &'a Labels) -> Option<&'a [u32]> {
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
