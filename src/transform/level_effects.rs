//! Standardises a number within the levels of a category that has many, such as a reading within its device.
//!
//! Whitening does that for a one-hot category. Hundreds of levels share 16 hashed dimensions, and no linear map of those gives
//! each level its own mean. For a level g with n_g rows, and the number z:
//!
//! ```text
//! centre_g = Q_0.5(z in g)
//! A_g      = Σ |z − centre_g|
//! pooled   = Σ_g A_g / Σ_g (n_g − 1)
//! spread_g = max(MIN_SPREAD, (A_g + PRIOR_ROWS · pooled) / (n_g − 1 + PRIOR_ROWS))
//! adjusted = (z − centre_g) / spread_g
//! ```
//!
//! A row of any other level is standardised in the same way among all rows.

use serde::{Deserialize, Serialize};

use super::encoder::{MAX_CATEGORY_DIMENSIONS, hashed_coordinate};
use crate::util::sampling::median;

/// The minimum of n_g. Hand-set.
const MIN_LEVEL_ROWS: usize = 5;
/// The weight of the pooled spread in that of a level. Hand-set.
const PRIOR_ROWS: f64 = 10.0;
/// The minimum of spread_g, for a number that its level fixes. It is about the square root of the ridge in whitening.
const MIN_SPREAD: f64 = 0.03;
/// A category explains a number if `pooled` is below this fraction of the number's own spread. Hand-set.
const MAX_SPREAD_RATIO: f64 = 0.3;
/// Only this many of the largest levels get an effect, which bounds the size of a stored encoding.
const MAX_LEVELS: usize = 2048;

/// The field names are part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct LevelEffects {
    /// The number's dimension.
    pub number: usize,
    /// The first of the category's dimensions.
    category: usize,
    /// Each level by its [`signature`], in ascending order of those.
    levels: Vec<(u16, Standardization)>,
    overall: Standardization,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Standardization {
    centre: f32,
    spread: f32,
}

/// The signs of a hashed level's coordinates, by which it is recognised in a point. It is `None` for a missing or imputed
/// level. The few levels that have the same signs count as one.
pub fn signature(coordinates: &[f64]) -> Option<u16> {
    let size = hashed_coordinate();
    let add_sign =
        |signs: u16, &value: &f64| ((value.abs() - size).abs() < 1e-5).then_some(signs << 1 | u16::from(value > 0.0));
    coordinates.iter().take(MAX_CATEGORY_DIMENSIONS).try_fold(0, add_sign)
}

/// A sample's rows grouped by the levels of one category.
pub struct LevelGroups {
    category: usize,
    groups: Vec<(u16, Vec<usize>)>,
}

impl LevelGroups {
    /// `signatures` has one entry for each row of the sample.
    pub fn new(category: usize, signatures: impl Iterator<Item = Option<u16>>) -> Self {
        let mut rows: Vec<(u16, usize)> =
            signatures.zip(0..).filter_map(|(signature, row)| Some((signature?, row))).collect();
        rows.sort_unstable();
        let levels = rows.chunk_by(|(a, _), (b, _)| a == b).filter(|rows| rows.len() >= MIN_LEVEL_ROWS);
        let mut groups: Vec<(u16, Vec<usize>)> =
            levels.map(|rows| (rows[0].0, rows.iter().map(|&(_, row)| row).collect())).collect();
        groups.sort_by_key(|(_, rows)| std::cmp::Reverse(rows.len()));
        groups.truncate(MAX_LEVELS);
        groups.sort_unstable_by_key(|&(signature, _)| signature);
        Self { category, groups }
    }
}

/// The number of values, their median, and the sum of their absolute deviations from it.
struct Deviations {
    count: usize,
    centre: f64,
    sum: f64,
}

impl Deviations {
    /// Missing values are left out. Returns `None` if too few others remain.
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.filter(|value| !value.is_nan()).collect();
        let centre = median(&mut values)?;
        let sum = values.iter().map(|value| (value - centre).abs()).sum();
        (values.len() >= MIN_LEVEL_ROWS).then_some(Self { count: values.len(), centre, sum })
    }

    fn standardization(&self, prior_spread: f64) -> Standardization {
        let spread = (self.sum + PRIOR_ROWS * prior_spread) / ((self.count - 1) as f64 + PRIOR_ROWS);
        Standardization { centre: self.centre as f32, spread: spread.max(MIN_SPREAD) as f32 }
    }
}

impl LevelEffects {
    /// Fits the effects of the category that explains the `values` of a `number` best, if any does.
    pub fn fit(number: usize, values: &[f64], categories: &[LevelGroups]) -> Option<Self> {
        let overall = Deviations::of(values.iter().copied())?;
        let overall_spread = overall.sum / (overall.count - 1) as f64;
        let fit = |LevelGroups { category, groups }: &LevelGroups| {
            let of_level = |(signature, rows): &(u16, Vec<usize>)| {
                Some((*signature, Deviations::of(rows.iter().map(|&row| values[row]))?))
            };
            let levels: Vec<(u16, Deviations)> = groups.iter().filter_map(of_level).collect();
            let covered: usize = levels.iter().map(|(_, level)| level.count).sum();
            let pooled = levels.iter().map(|(_, level)| level.sum).sum::<f64>() / (covered - levels.len()) as f64;
            if 2 * covered < overall.count || pooled >= MAX_SPREAD_RATIO * overall_spread {
                return None;
            }
            let levels = levels.iter().map(|(signature, level)| (*signature, level.standardization(pooled))).collect();
            Some((
                pooled,
                Self { number, category: *category, levels, overall: overall.standardization(overall_spread) },
            ))
        };
        let (_, best) = categories.iter().filter_map(fit).min_by(|(a, _), (b, _)| a.total_cmp(b))?;
        Some(best)
    }

    /// Whether its dimensions exist in a point that has this number of them. A stored file is not trusted.
    fn fits(&self, point: &[f64]) -> bool {
        self.category < self.number && self.number < point.len()
    }

    fn level_of(&self, point: &[f64]) -> Option<Standardization> {
        let signature = signature(&point[self.category..])?;
        let index = self.levels.binary_search_by_key(&signature, |&(signature, _)| signature).ok()?;
        let (_, level) = self.levels[index];
        Some(level)
    }

    /// Replaces the number in a `point` by its adjusted value.
    pub fn adjust(&self, point: &mut [f64]) {
        if self.fits(point) {
            let Standardization { centre, spread } = self.level_of(point).unwrap_or(self.overall);
            point[self.number] = (point[self.number] - f64::from(centre)) / f64::from(spread);
        }
    }

    /// Replaces the number in a scaled `point`, if it is missing, by its level's centre. Returns the variance of that estimate.
    pub fn impute(&self, point: &mut [f64]) -> f64 {
        if self.fits(point)
            && point[self.number].is_nan()
            && let Some(Standardization { centre, spread }) = self.level_of(point)
        {
            point[self.number] = centre.into();
            return f64::from(spread).powi(2);
        }
        0.0
    }
}
