//! Deterministic sampling, and quantiles.

use crate::prelude::*;

/// Returns the upper median of `values`, or `None` if there are none. Reorders `values`.
pub fn median(values: &mut [f64]) -> Option<f64> {
    quantile(values, 0.5)
}

/// Returns the order statistic with index floor(n · `fraction`), without interpolation, or `None` if there are no
/// values. `fraction` must be in [0, 1). Reorders `values`.
pub fn quantile(values: &mut [f64], fraction: f64) -> Option<f64> {
    if values.is_empty() {
        return None;
    }
    let index = (values.len() as f64 * fraction) as usize;
    let (_, value, _) = values.select_nth_unstable_by(index, f64::total_cmp);
    Some(*value)
}

/// Returns the [`quantile`] of a sorted slice, which must not be empty.
pub fn quantile_of_sorted(sorted: &[f64], fraction: f64) -> f64 {
    sorted[(sorted.len() as f64 * fraction) as usize]
}

/// Returns min(`count`, `len`) evenly spaced indices in `0..len`.
pub fn evenly_spaced(len: usize, count: usize) -> impl Iterator<Item = usize> + Clone {
    let count = count.min(len);
    (0..count).map(move |index| (2 * index + 1) * len / (2 * count))
}

/// Draws a stratified sample of min(`count`, `len`) distinct indices in `0..len`, in ascending order: one from each of
/// that number of equal strata. The same `seed` gives the same sample.
pub fn draw(len: usize, count: usize, seed: u64) -> Vec<u32> {
    let count = count.min(len);
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count)
        .map(|stratum| random.u64((stratum * len / count) as u64..((stratum + 1) * len / count) as u64) as u32)
        .collect()
}

/// Returns the smallest of `values` that at most `tail_fraction` of them exceed. `values` must not be empty.
pub fn upper_quantile(mut values: Vec<f32>, tail_fraction: f64) -> f32 {
    let index = values.len() - 1 - (values.len() as f64 * tail_fraction) as usize;
    let (_, value, _) = values.select_nth_unstable_by(index, f32::total_cmp);
    *value
}

/// Collects `values` into a temporary buffer, and returns their [`quantile`].
pub fn quantile_of(values: impl Iterator<Item = f64>, fraction: f64, control: &Control) -> Result<Option<f64>> {
    Ok(quantile(&mut values.collect_in(control)?, fraction))
}

/// Returns Φ⁻¹(`probability`), the quantile of the standard normal distribution, with an absolute error below 0.0005.
/// This is formula 26.2.23 of Abramowitz and Stegun.
pub fn normal_quantile(probability: f64) -> f64 {
    let t = (-2.0 * probability.min(1.0 - probability).ln()).sqrt();
    let correction =
        (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
    (t - correction).copysign(probability - 0.5)
}
