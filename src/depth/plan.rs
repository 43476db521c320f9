//! The rankings that a request asks for.

use super::input::{GraphOptions, Input, Source};
use super::order::{Ranked, listed};
use super::seeds::are_few;
use super::start::Start;
use crate::cloud::{Ids, Labels, Name};
use crate::error::{Result, refuse};
use crate::pagerank::SolverOptions;

/// The weights already know where the cloud's middle is. A longer walk would add its noise, and
/// reward the small groups that keep their walkers.
pub const DENSITY_OPTIONS: SolverOptions = SolverOptions { alpha: 0.8, tolerance: 1e-8 };

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Scope {
    #[default]
    Members,
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Order {
    #[default]
    Rank,
    Input,
}

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Weighting {
    Density,
    Uniform,
}

impl Weighting {
    pub fn of_input(input: &Input) -> Self {
        Self::default_for(matches!(input.source, Source::Points(_)), &input.options)
    }

    /// A caller who shapes the graph gets the paper's method.
    pub(super) fn default_for(cloud_has_points: bool, options: &GraphOptions) -> Self {
        if cloud_has_points && !options.is_given() { Self::Density } else { Self::Uniform }
    }

    pub fn check_cut(self, min_outlyingness: Option<f64>) -> Result<()> {
        if self == Self::Uniform && min_outlyingness.is_some() {
            refuse!(InvalidOption, "`min_outlyingness` needs `weighting` density, and here the weighting is uniform");
        }
        Ok(())
    }
}

/// Those that are `None` have defaults that depend on the others.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RankOptions {
    pub weighting: Option<Weighting>,
    pub teleport_probability: Option<f64>,
    pub tolerance: Option<f64>,
    pub min_outlyingness: Option<f64>,
    pub scope: Scope,
    pub top: Option<usize>,
    pub offset: usize,
    pub bottom: Option<usize>,
    pub order: Order,
    pub suspects: Option<usize>,
    /// So many points at each end of a ranking, and suspects of each class, are shown with their vectors.
    pub vectors: usize,
    pub projection: bool,
    pub layout: bool,
    pub exemplars: Option<usize>,
    pub duplicates: Option<usize>,
    pub duplicate_distance: Option<f64>,
}

impl RankOptions {
    fn ends(&self) -> (Option<usize>, Option<usize>) {
        (self.top.map(|top| top.saturating_add(self.offset)), self.bottom)
    }

    /// Whether they need the graph of short steps among all points.
    pub fn need_local_graph(&self) -> bool {
        self.suspects.is_some() || self.duplicates.is_some() || self.layout
    }

    /// The `top` and `bottom` that have to be put in order.
    pub(super) fn sorted_ends(&self) -> (Option<usize>, Option<usize>) {
        if self.order == Order::Input || self.exemplars.is_some() { (None, None) } else { self.ends() }
    }

    /// Whether a point of a ranking of `size` is listed.
    pub(super) fn lists(&self, point: &Ranked, size: usize) -> bool {
        let ((top, bottom), rank) = (self.ends(), point.rank as usize);
        let is_in_top = rank > self.offset && top.map_or(bottom.is_none(), |top| rank <= top);
        (is_in_top || size - rank < bottom.unwrap_or(0)) && point.outlyingness >= self.min_outlyingness
    }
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
    pub weighting: Weighting,
    pub solver: SolverOptions,
    /// Whether it asks what lies near a few points.
    pub(super) is_seeded: bool,
}

impl Plan {
    /// `usual` is the weighting that the cloud gets if neither it nor a teleport is given.
    pub fn new(
        ids: &Ids,
        labels: &Labels,
        usual: Weighting,
        teleport: Option<GivenTeleport>,
        options: RankOptions,
    ) -> Result<Self> {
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
        if options.order == Order::Input && options.scope == Scope::All && starts.len() > 1 {
            refuse!(
                InvalidOption,
                "`order` input has one rank a row, but `scope` all gives one for each label; choose a label with `teleport`"
            );
        }
        if options.duplicate_distance.is_some() && options.duplicates.is_none() {
            refuse!(InvalidOption, "`duplicate_distance` needs `duplicates`");
        }
        let seeds = if let [Start::Rows(shares)] = &starts[..] { Some(shares.len()) } else { None };
        let weighting = options.weighting.unwrap_or(if seeds.is_some() { Weighting::Uniform } else { usual });
        weighting.check_cut(options.min_outlyingness)?;
        let is_seeded = options.weighting.is_none()
            && usual == Weighting::Density
            && seeds.is_some_and(|seeds| are_few(seeds, ids.len()));
        let defaults =
            if weighting == Weighting::Density && seeds.is_none() { DENSITY_OPTIONS } else { SolverOptions::default() };
        let solver = SolverOptions {
            alpha: options.teleport_probability.unwrap_or(defaults.alpha),
            tolerance: options.tolerance.unwrap_or(defaults.tolerance),
        };
        Ok(Self { starts, options, weighting, solver, is_seeded })
    }

    pub fn solves(&self) -> usize {
        self.starts.len()
    }

    /// How many points the answer will list, at most.
    pub fn listed(&self, count: usize, labels: &Labels) -> u64 {
        let listed_for = |start| {
            let (top, bottom) = self.options.sorted_ends();
            let (top, bottom) = listed(self.members(start, labels).map_or(count, <[u32]>::len), top, bottom);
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
