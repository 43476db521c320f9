//! The specification of a ranking, and the conversion of scores into ranks and depths.

use std::cmp::Ordering;
use std::sync::Arc;

use super::cloud::Cloud;
use crate::linalg::{Matrix, Subset};
use crate::pagerank::SolverOptions;
use crate::prelude::*;
use crate::table::Labels;

/// Scores lose at most this many low bits before they are compared, and tie-breakers exactly this many. That is a
/// relative change below 1e-12. It is a round value with no recorded tuning.
const MAX_ROUNDED_BITS: u32 = 12;
/// A score loses `log₂(precision / ε / PRECISION_MARGIN)` bits, so rounding uses at most 1/64 of the precision. That
/// fits within the 2% of the tolerance that the solver leaves unused.
const PRECISION_MARGIN: f64 = 64.0;
/// The maximum number of new points in one parallel task. It is a round bound on memory, with no recorded tuning.
const MAX_SCORING_BATCH_LEN: usize = 512;

/// The rankings that a model is asked for.
pub struct RankSpec {
    /// A teleport set for each ranking.
    pub teleports: Vec<TeleportSet>,
    pub scope: Scope,
    pub solver: SolverOptions,
    /// How many of the deepest points are listed. If neither this nor `bottom` is given, all points are.
    pub top: Option<usize>,
    /// How many of the least deep points are listed.
    pub bottom: Option<usize>,
    /// The fraction of each ranking to flag as outliers, if the caller knows it.
    pub contamination: Option<f64>,
    /// Rows that the model has, but that have since been deleted, in ascending order. They are left out of the rankings, each
    /// of which must have another row.
    pub hidden: Arc<[u32]>,
}

/// Which rows a class's ranking contains: only its members, or all rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Scope {
    #[default]
    Members,
    All,
}

/// The rows at which one ranking's walkers restart.
pub enum TeleportSet {
    All,
    Class(usize),
    /// Rows with probabilities that sum to 1. A request with such a set has no other set.
    Rows(Buffer<(u32, f64)>),
}

impl RankSpec {
    /// Returns the rows of a ranking, or `None` if it contains all rows.
    pub fn members<'a>(&self, teleport: &TeleportSet, labels: &'a Labels) -> Option<&'a [u32]> {
        match self.scope {
            Scope::Members => teleport.class().map(|class| labels.members(class)),
            Scope::All => None,
        }
    }

    /// Removes the keys of the `hidden` rows. The `keys` must be in row order.
    pub fn remove_hidden(&self, keys: &mut Buffer<SortKey>) {
        let mut hidden = self.hidden.iter().peekable();
        if hidden.peek().is_some() {
            keys.retain(|key| {
                while hidden.next_if(|&&row| row < key.row).is_some() {}
                hidden.peek() != Some(&&key.row)
            });
        }
    }

    /// Returns how many of `size` points are listed from the top, and how many from the bottom.
    pub fn listed(&self, size: usize) -> (usize, usize) {
        let top = self.top.unwrap_or(0);
        let bottom = self.bottom.unwrap_or(0);
        let is_shortened = self.top.or(self.bottom).is_some() && top.saturating_add(bottom) < size;
        if is_shortened { (top, bottom) } else { (size, 0) }
    }
}

impl TeleportSet {
    /// Returns one set for each class, or a single set of all points if there are no classes.
    pub fn defaults(classes: usize) -> Vec<Self> {
        if classes == 0 { vec![Self::All] } else { (0..classes).map(Self::Class).collect() }
    }

    pub fn class(&self) -> Option<usize> {
        if let Self::Class(class) = self { Some(*class) } else { None }
    }

    /// Yields the set's rows with their teleport probabilities.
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

/// A stored row's place in a ranking.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ranked {
    pub row: u32,
    /// The deepest row has rank 1.
    pub rank: u32,
    pub score: f64,
    /// The fraction of the ranking's rows that are no deeper than this one.
    pub depth: f64,
    /// This and `outlier` are present only under density weighting.
    pub outlyingness: Option<f64>,
    pub outlier: Option<bool>,
}

/// A new point's score and depth among the stored ones.
#[derive(Clone, Copy, Default)]
pub struct Scored {
    pub class: Option<usize>,
    pub score: f64,
    pub depth: f64,
    /// This and `p_value` are present only under density weighting.
    pub outlyingness: Option<f64>,
    pub p_value: Option<f64>,
}

pub struct Ranking {
    pub class: Option<usize>,
    pub size: usize,
    /// The number of outliers, which hold the last ranks. It is present only under density weighting.
    pub outliers: Option<usize>,
    pub median: Ranked,
    pub points: Buffer<Ranked>,
}

/// What rows are ordered by: descending score, then ascending tie-breaker, then row number.
#[derive(Clone, Copy)]
pub struct SortKey {
    pub score: f64,
    /// Among equal scores, a smaller value is deeper.
    pub tie_breaker: f64,
    pub row: u32,
}

impl SortKey {
    /// Rounds off the low bits of both values, by far less than `precision`, so that rounding errors cannot break an
    /// exact tie.
    pub fn new(row: u32, score: f64, tie_breaker: f64, precision: f64) -> Self {
        let spare_bits = ((precision / f64::EPSILON / PRECISION_MARGIN) as u64).clamp(1, 1 << MAX_ROUNDED_BITS).ilog2();
        let round = |value: f64, bits: u32| f64::from_bits((value.to_bits() + (1 << bits >> 1)) >> bits << bits);
        Self { row, score: round(score, spare_bits), tie_breaker: round(tie_breaker, MAX_ROUNDED_BITS) }
    }

    /// Returns `Less` if `self` is deeper.
    pub fn compare_depth(&self, other: &Self) -> Ordering {
        other.score.total_cmp(&self.score).then(self.tie_breaker.total_cmp(&other.tie_breaker))
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.compare_depth(other).then(self.row.cmp(&other.row))
    }
}

/// Turns `keys`, which must not be empty, into a ranking. Only the points that are listed are fully sorted.
pub fn order(class: Option<usize>, mut keys: Buffer<SortKey>, spec: &RankSpec, control: &Control) -> Result<Ranking> {
    let size = keys.len();
    let (top, bottom) = spec.listed(size);
    if bottom > 0 {
        keys.select_nth_unstable_by(size - bottom, SortKey::compare);
    }
    let (upper, lower) = keys.split_at_mut(size - bottom);
    if top < upper.len() {
        // If `top` is 0, this still moves the median to the front.
        upper.select_nth_unstable_by(top, SortKey::compare);
    }
    upper[..top].par_sort_unstable_by(SortKey::compare);
    lower.par_sort_unstable_by(SortKey::compare);

    let mut points = Buffer::with_capacity(top + bottom, control)?;
    // depth = (size − number of strictly deeper rows) / size, so tied rows have equal depth.
    let mut append = |sorted: &[SortKey], first: usize, mut deeper_count: usize| {
        for (index, key) in sorted.iter().enumerate() {
            if index > 0 && sorted[index - 1].compare_depth(key).is_lt() {
                deeper_count = first + index;
            }
            points.push(Ranked {
                row: key.row,
                rank: (first + index + 1) as u32,
                score: key.score,
                depth: (size - deeper_count) as f64 / size as f64,
                ..Ranked::default()
            })?;
        }
        Ok::<_, Error>(())
    };
    append(&upper[..top], 0, 0)?;
    if let Some(first) = lower.first() {
        append(lower, upper.len(), upper.iter().filter(|key| key.compare_depth(first).is_lt()).count())?;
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
    let size = points.rows().div_ceil(rayon::current_num_threads()).min(MAX_SCORING_BATCH_LEN);
    let mut scored = Buffer::filled(Scored::default(), points.rows(), control)?;
    scored.par_chunks_mut(size).enumerate().par_try_for_each(|(batch, scored)| {
        let rows: Vec<u32> = ((batch * size) as u32..).take(scored.len()).collect();
        score(Subset { matrix: points, rows: &rows }, scored)?;
        control.advance(rows.len())
    })?;
    Ok(scored)
}
