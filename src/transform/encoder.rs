//! How one feature becomes dimensions. Logarithms come from `libm`, so that a stored dataset gives the same points on
//! every machine.

use serde::{Deserialize, Serialize};

use crate::util::sampling::quantile_in_order;

/// The distance between two levels of a category, in units of a scaled number.
const LEVEL_DISTANCE: f64 = 2.5;
/// How far a value that was never seen lies from those that were.
const UNSEEN_DISTANCE: f64 = 20.0;
/// A category with more levels than this gets patterns of signs instead of a dimension for each.
const MAX_WIDTH: usize = 16;
/// Beyond about this many units, a scaled number grows only as a logarithm, so that no one cell decides every distance.
const SOFT_LIMIT: f64 = 5.0;
/// A deviation of this many times the median one is capped, however many there are.
const WILD_DEVIATION: f64 = 20.0;
/// Values are clamped to this, so that their differences stay finite.
const LARGEST: f64 = 1e300;

/// Centres a number and gives it a unit.
#[derive(Clone, Serialize, Deserialize)]
pub struct NumberScale {
    /// If present, values are first divided by this and put through asinh: a logarithm that allows 0.
    log_unit: Option<f64>,
    centre: f64,
    unit: f64,
}

impl NumberScale {
    /// `sorted` has the column's values, which are not all equal. It is overwritten.
    pub fn fit(sorted: &mut [f64], may_take_logs: bool) -> Self {
        let log_unit = may_take_logs.then(|| log_unit(sorted)).flatten();
        let mut scale = Self { log_unit, centre: 0.0, unit: 1.0 };
        scale.centre = scale.reshaped(quantile_in_order(sorted, 0.5));
        let deviations = sorted;
        deviations.iter_mut().for_each(|value| *value = (scale.reshaped(*value) - scale.centre).abs());
        // A stable sort merges the two runs in one pass.
        deviations.sort_by(f64::total_cmp);

        // The unit is the mean deviation from the median, with the greatest 2% capped so that no wild cell sets it.
        let unequal = &deviations[deviations.partition_point(|&deviation| deviation == 0.0)..];
        if unequal.is_empty() {
            return scale;
        }
        let usual = unequal[(unequal.len() - 1) / 2];
        let cap = deviations[(deviations.len() - 1) * 49 / 50].clamp(usual, WILD_DEVIATION * usual);
        // In a column that is mostly one value, dividing by all rows would make the few others swamp every column.
        let divisor = (deviations.len() as f64).min(unequal.len() as f64 / 0.3);
        scale.unit = unequal.iter().map(|deviation| deviation.min(cap) / divisor).sum::<f64>().max(f64::MIN_POSITIVE);
        scale
    }

    fn reshaped(&self, value: f64) -> f64 {
        let value = value.clamp(-LARGEST, LARGEST);
        self.log_unit.map_or(value, |unit| libm::asinh((value / unit).clamp(-LARGEST, LARGEST)))
    }

    /// NaN for a missing value.
    pub fn apply(&self, value: f64) -> f64 {
        if !value.is_finite() {
            return f64::NAN;
        }
        let units = ((self.reshaped(value) - self.centre) / self.unit).clamp(-LARGEST, LARGEST);
        SOFT_LIMIT * libm::asinh(units / SOFT_LIMIT)
    }

    pub fn invert(&self, scaled: f64) -> f64 {
        let reshaped = self.centre + self.unit * SOFT_LIMIT * libm::sinh(scaled / SOFT_LIMIT);
        self.log_unit.map_or(reshaped, |unit| unit * libm::sinh(reshaped)).clamp(-LARGEST, LARGEST)
    }
}

/// The unit of a logarithm, if one makes the `sorted` values clearly more symmetric. Few values, such as ratings, get none.
fn log_unit(sorted: &[f64]) -> Option<f64> {
    let positive = &sorted[sorted.partition_point(|&value| value <= 0.0)..];
    // A few wrong signs, or -999 for "unknown", must not decide it.
    if quantile_in_order(sorted, 0.01) < 0.0 || sorted.chunk_by(PartialEq::eq).nth(10).is_none() || positive.is_empty()
    {
        return None;
    }
    let unit = quantile_in_order(positive, 0.05);
    // Among a few values, the 95th percentile would be the wild one itself.
    let tail = f64::max(0.05, 1.5 / sorted.len() as f64);
    let quantiles = [tail, 0.5, 1.0 - tail].map(|share| quantile_in_order(sorted, share) / unit);
    let skew = |[low, middle, high]: [f64; 3]| (high + low - 2.0 * middle).abs() / (high - low);
    (skew(quantiles.map(libm::asinh)) < skew(quantiles) - 0.1).then_some(unit)
}

/// Gives a category's levels points that are all about equally far apart.
#[derive(Clone, Serialize, Deserialize)]
pub struct Levels {
    /// In rising order.
    levels: Vec<f64>,
    pub commonest: f64,
    /// The mean of the rows' points.
    pub mean: Vec<f64>,
    /// How far from a level a value may be and still count as it.
    tolerance: f64,
}

impl Levels {
    pub fn fit(sorted: &[f64]) -> Self {
        let runs = || sorted.chunk_by(PartialEq::eq);
        let levels: Vec<f64> = runs().map(|run| run[0]).collect();
        let width = if levels.len() <= 2 { 1 } else { levels.len().min(MAX_WIDTH) };
        let commonest = runs().max_by_key(|run| run.len()).map_or(0.0, |run| run[0]);
        let mut fitted = Self { levels, commonest, mean: vec![0.0; width], tolerance: 0.0 };
        let mut point = vec![0.0; width];
        for run in runs() {
            fitted.write(run[0], &mut point);
            let share = run.len() as f64 / sorted.len() as f64;
            fitted.mean.iter_mut().zip(&point).for_each(|(mean, coordinate)| *mean += share * coordinate);
        }
        fitted
    }

    /// A column of one `value`, but for rounding errors of up to `tolerance`.
    pub fn constant(value: f64, tolerance: f64) -> Self {
        Self { tolerance, ..Self::fit(&[value]) }
    }

    pub fn width(&self) -> usize {
        self.mean.len()
    }

    /// The mean squared distance of the levels' points from their mean.
    pub fn variance(&self) -> f64 {
        LEVEL_DISTANCE.powi(2) / 2.0 * (1.0 - 1.0 / self.levels.len().max(1) as f64)
    }

    /// A missing value gives NaN.
    pub fn write(&self, value: f64, point: &mut [f64]) {
        let at = self.levels.partition_point(|&level| level < value - self.tolerance);
        let is_known = self.levels.get(at).is_some_and(|&level| level <= value + self.tolerance);
        let width = self.width() as f64;
        point.fill(0.0);
        match self.levels.len() {
            0 => {}
            _ if !value.is_finite() => point.fill(f64::NAN),
            // Among many levels a new one is no surprise, and gets a pattern like any other.
            count if count > MAX_WIDTH => {
                let bits = fastrand::Rng::with_seed((value + 0.0).to_bits()).u64(..);
                let sign = |dimension: usize| if bits >> dimension & 1 == 1 { 1.0 } else { -1.0 };
                let size = LEVEL_DISTANCE / (2.0 * width).sqrt();
                point.iter_mut().enumerate().for_each(|(dimension, coordinate)| *coordinate = size * sign(dimension));
            }
            _ if !is_known => point.fill(-UNSEEN_DISTANCE / width.sqrt()),
            1 | 2 => point[0] = LEVEL_DISTANCE * at as f64,
            _ => point[at] = LEVEL_DISTANCE / 2f64.sqrt(),
        }
    }
}

/// If the `sorted` values differ only by rounding, how much that may be. Given a unit, it would count as a real column.
pub fn rounding_error(sorted: &[f64], is_single: bool) -> Option<f64> {
    let size = sorted[0].abs().max(sorted[sorted.len() - 1].abs());
    // What is left of a sum that should be 0 is tiny, and has only a few bits.
    if size > 0.0 && size < 1e-12 && sorted.iter().all(|value| value.to_bits() << 20 == 0) {
        return Some(1e-12);
    }
    let range = sorted[sorted.len() - 1] - sorted[0];
    let tolerance = size * if is_single { 1e-6 } else { 1e-11 };
    let are_whole = || sorted.iter().all(|value| value.fract() == 0.0);
    (range == 0.0 || range <= tolerance && !are_whole()).then_some(tolerance.max(size * f64::from(f32::EPSILON)))
}
