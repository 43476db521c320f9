//! Warns when a few unscaled columns hold nearly all of the variance, so that the others barely affect distances.

use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;

/// The dominant dimensions together hold more than this fraction of the total variance.
const MIN_VARIANCE_FRACTION: f64 = 0.95;
/// Two or more dimensions are dominant only if each has more than this multiple of the variance of any remaining one.
const MIN_VARIANCE_RATIO: f64 = 20.0;
const MAX_DOMINANT_DIMENSIONS: usize = 5;
/// With fewer rows than this, the variances are too uncertain for a warning.
const MIN_ROWS: usize = 10;
const SAMPLE_SIZE: usize = 256;

struct DimensionVariance {
    dimension: usize,
    /// Σ (x − mean)². It is not divided by the sample size, since only ratios are used.
    variance: f64,
}

/// Returns the warning if some dimensions of the `points` are dominant. `name_of` names a dimension's column.
pub fn warning(Subset { matrix, rows }: Subset, name_of: impl Fn(usize) -> String) -> Option<Warning> {
    if rows.len() < MIN_ROWS {
        return None;
    }
    let sample: Vec<u32> = evenly_spaced(rows.len(), SAMPLE_SIZE).map(|index| rows[index]).collect();
    let mut ranked: Vec<DimensionVariance> = (0..matrix.columns())
        .map(|dimension| DimensionVariance { dimension, variance: trimmed_variance(matrix, &sample, dimension) })
        .filter(|entry| entry.variance > 0.0)
        .collect();
    ranked.sort_by(|a, b| b.variance.total_cmp(&a.variance));
    let sum = |count: usize| ranked[..count].iter().map(|entry| entry.variance).sum::<f64>();
    let fraction = |count: usize| sum(count) / sum(ranked.len());
    let are_dominant = |&count: &usize| {
        let stand_apart = count == 1 || ranked[count - 1].variance > MIN_VARIANCE_RATIO * ranked[count].variance;
        fraction(count) > MIN_VARIANCE_FRACTION && stand_apart
    };
    // At most half of the dimensions can be dominant. In a 3-D scan x and y normally dwarf z, which needs no warning.
    let count = (1..=MAX_DOMINANT_DIMENSIONS.min(ranked.len() / 2)).find(are_dominant)?;

    let names = ranked[..count].iter().map(|entry| name_of(entry.dimension)).collect::<Vec<_>>().join(" and ");
    let subject = if count == 1 { format!("column {names} carries") } else { format!("columns {names} carry") };
    let percent = 100.0 * fraction(count);
    let advice = "if the columns are in different units, set `scale` to columns";
    let message = format!("{subject} {percent:.1}% of the variance, so the others hardly count; {advice}");
    Some(Warning::new("dominant_column", message))
}

/// Σ (x − mean)² over the `sample` without its lowest and highest 1%, so that one outlier cannot set the variance.
fn trimmed_variance(matrix: &Matrix, sample: &[u32], dimension: usize) -> f64 {
    let trim = sample.len() / 100 + 1;
    let mut values: Vec<f64> = sample.iter().map(|&row| matrix.get(row, dimension)).collect();
    let (_, _, upper) = values.select_nth_unstable_by(trim - 1, f64::total_cmp);
    let (middle, _, _) = upper.select_nth_unstable_by(upper.len() - trim, f64::total_cmp);
    let mean = middle.iter().sum::<f64>() / middle.len() as f64;
    middle.iter().map(|value| (value - mean).powi(2)).sum::<f64>()
}
