//! Repeatable samples, and quantiles.

use crate::prelude::*;

/// The middle of `values`, which it reorders; `None` if there are none.
pub fn median(values: &mut [f64]) -> Option<f64> {
    quantile(values, 0.5)
}

/// The one of `values` with the given `share`, below 1, of them beneath it.
pub fn quantile(values: &mut [f64], share: f64) -> Option<f64> {
    (!values.is_empty())
        .then(|| *values.select_nth_unstable_by((values.len() as f64 * share) as usize, f64::total_cmp).1)
}

/// [`quantile`] of values that are sorted already, and not empty.
pub fn quantile_in_order(sorted: &[f64], share: f64) -> f64 {
    sorted[(sorted.len() as f64 * share) as usize]
}

/// At most `count` positions in `0..len`, evenly spaced.
pub fn evenly_spaced(len: usize, count: usize) -> impl Iterator<Item = usize> + Clone {
    let count = count.min(len);
    (0..count).map(move |index| (2 * index + 1) * len / (2 * count))
}

/// `count` different numbers below `len`, in rising order, the same on every run.
pub fn draw(len: usize, count: usize, seed: u64) -> Vec<u32> {
    let count = count.min(len);
    let mut random = fastrand::Rng::with_seed(seed);
    // One from each of `count` equal stretches.
    (0..count)
        .map(|stretch| random.u64((stretch * len / count) as u64..((stretch + 1) * len / count) as u64) as u32)
        .collect()
}

/// The least value that at most the share `misses` of `needs` exceed.
pub fn sufficient(mut needs: Vec<f32>, misses: f64) -> f32 {
    let at = needs.len() - 1 - (needs.len() as f64 * misses) as usize;
    *needs.select_nth_unstable_by(at, f32::total_cmp).1
}

/// [`quantile`] for values that are yet to be collected.
pub fn quantile_of(values: impl Iterator<Item = f64>, share: f64, control: &Control) -> Result<Option<f64>> {
    Ok(quantile(&mut values.collect_in(control)?, share))
}

/// The value with the given `share` of a standard normal distribution beneath it, to within 0.0005. By formula 26.2.23 of
/// Abramowitz and Stegun.
pub fn normal_quantile(share: f64) -> f64 {
    let t = (-2.0 * share.min(1.0 - share).ln()).sqrt();
    let correction =
        (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
    (t - correction).copysign(share - 0.5)
}
