//! What a model is asked to rank, and how its scores become a ranking.

use std::cmp::Ordering;

use super::cloud::Cloud;
use crate::linalg::{Matrix, Subset};
use crate::pagerank::SolverOptions;
use crate::prelude::*;
use crate::table::Labels;

pub struct RankSpec {
    /// A teleport set for each ranking.
    pub teleports: Vec<TeleportSet>,
    pub scope: Scope,
    pub solver: SolverOptions,
    /// How many points from each end are put in order. With neither, all are.
    pub top: Option<usize>,
    pub bottom: Option<usize>,
    /// The share of each ranking that is to be flagged as outliers, if the caller knows it.
    pub contamination: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Scope {
    #[default]
    Members,
    All,
}

/// The rows that one ranking's walkers restart at.
pub enum TeleportSet {
    All,
    Class(usize),
    /// Rows with shares that sum to 1. A request with such a set has no other.
    Rows(Buffer<(u32, f64)>),
}

impl RankSpec {
    /// The rows of a ranking, unless that is all of them.
    pub fn members<'a>(&self, teleport: &TeleportSet, labels: &'a Labels) -> Option<&'a [u32]> {
        teleport.class().filter(|_| self.scope == Scope::Members).map(|class| labels.members(class))
    }

    /// How many of `size` points are put in order from the top, and how many from the bottom.
    pub fn listed(&self, size: usize) -> (usize, usize) {
        let top = self.top.unwrap_or(0);
        let bottom = self.bottom.unwrap_or(0);
        let is_shortened = self.top.or(self.bottom).is_some() && top.saturating_add(bottom) < size;
        if is_shortened { (top, bottom) } else { (size, 0) }
    }
}

impl TeleportSet {
    /// A set for each class, or without labels one set of all points.
    pub fn defaults(classes: usize) -> Vec<Self> {
        if classes == 0 { vec![Self::All] } else { (0..classes).map(Self::Class).collect() }
    }

    pub fn class(&self) -> Option<usize> {
        if let Self::Class(class) = self { Some(*class) } else { None }
    }

    /// Its rows, each with its share of the restarts.
    pub fn shares<'a>(&'a self, cloud: &'a Cloud) -> Box<dyn Iterator<Item = (u32, f64)> + 'a> {
        match self {
            Self::All => Box::new((0..cloud.len() as u32).map(|row| (row, 1.0 / cloud.len() as f64))),
            Self::Class(class) => {
                let members = cloud.labels.members(*class);
                Box::new(members.iter().map(|&row| (row, 1.0 / members.len() as f64)))
            }
            Self::Rows(shares) => Box::new(shares.iter().copied()),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ranked {
    pub row: u32,
    /// From 1.
    pub rank: u32,
    pub score: f64,
    pub depth: f64,
    /// Under density weighting, as is `outlier`.
    pub outlyingness: Option<f64>,
    pub outlier: Option<bool>,
}

/// A new point's score and depth among the stored ones.
#[derive(Clone, Copy, Default)]
pub struct Scored {
    pub class: Option<usize>,
    pub score: f64,
    pub depth: f64,
    /// Under density weighting, as is `p_value`.
    pub outlyingness: Option<f64>,
    pub p_value: Option<f64>,
}

pub struct Ranking {
    pub class: Option<usize>,
    pub size: usize,
    /// Under density weighting: how many of the last ranks are outliers.
    pub outliers: Option<usize>,
    pub median: Ranked,
    pub points: Buffer<Ranked>,
}

#[derive(Clone, Copy)]
pub struct SortKey {
    pub score: f64,
    /// Among equal scores, the smaller is deeper.
    pub tie_breaker: f64,
    pub row: u32,
}

impl SortKey {
    /// Rounds off the last few bits, far below `precision`, so that rounding errors cannot break an exact tie.
    pub fn new(row: u32, score: f64, tie_breaker: f64, precision: f64) -> Self {
        let spare_bits = ((precision / f64::EPSILON / 64.0) as u64).clamp(1, 1 << 12).ilog2();
        let round = |value: f64, bits: u32| f64::from_bits((value.to_bits() + (1 << bits >> 1)) >> bits << bits);
        Self { row, score: round(score, spare_bits), tie_breaker: round(tie_breaker, 12) }
    }

    /// `Less` is deeper.
    pub fn compare_depth(&self, other: &Self) -> Ordering {
        other.score.total_cmp(&self.score).then(self.tie_breaker.total_cmp(&other.tie_breaker))
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.compare_depth(other).then(self.row.cmp(&other.row))
    }
}

/// Turns `keys`, which must not be empty, into a ranking. Only the points that are listed get sorted.
pub fn order(class: Option<usize>, mut keys: Buffer<SortKey>, spec: &RankSpec, control: &Control) -> Result<Ranking> {
    let size = keys.len();
    let (top, bottom) = spec.listed(size);
    if bottom > 0 {
        keys.select_nth_unstable_by(size - bottom, SortKey::compare);
    }
    let (upper, lower) = keys.split_at_mut(size - bottom);
    if top < upper.len() {
        // With `top` 0 this still brings the median to the front.
        upper.select_nth_unstable_by(top, SortKey::compare);
    }
    upper[..top].par_sort_unstable_by(SortKey::compare);
    lower.par_sort_unstable_by(SortKey::compare);

    let mut points = Buffer::with_capacity(top + bottom, control)?;
    let mut list = |sorted: &[SortKey], first: usize, mut deeper: usize| {
        for (at, key) in sorted.iter().enumerate() {
            if at > 0 && sorted[at - 1].compare_depth(key).is_lt() {
                deeper = first + at;
            }
            points.push(Ranked {
                row: key.row,
                rank: (first + at + 1) as u32,
                score: key.score,
                depth: (size - deeper) as f64 / size as f64,
                ..Ranked::default()
            })?;
        }
        Ok::<_, Error>(())
    };
    list(&upper[..top], 0, 0)?;
    if let Some(first) = lower.first() {
        list(lower, upper.len(), upper.iter().filter(|key| key.compare_depth(first).is_lt()).count())?;
    }
    let median = Ranked { row: upper[0].row, rank: 1, score: upper[0].score, depth: 1.0, ..Ranked::default() };
    Ok(Ranking { class, size, outliers: None, median, points })
}

/// Scores `points` in parallel batches, and returns the results in their order.
pub fn score_in_batches(
    points: &Matrix,
    control: &Control,
    score: impl Fn(Subset, &mut [Scored]) -> Result<()> + Sync,
) -> Result<Buffer<Scored>> {
    control.begin(Step::Solve, points.rows())?;
    let size = points.rows().div_ceil(rayon::current_num_threads()).min(512);
    let mut scored = Buffer::filled(Scored::default(), points.rows(), control)?;
    scored.par_chunks_mut(size).enumerate().try_for_each(|(batch, scored)| {
        let rows: Vec<u32> = ((batch * size) as u32..).take(scored.len()).collect();
        score(Subset { matrix: points, rows: &rows }, scored)?;
        control.advance(rows.len())
    })?;
    Ok(scored)
}
