//! Columns whose units drown the others.

use super::named::Space;
use super::scaling::Metric;
use super::table_shape::TableShape;
use crate::error::{Warning, quoted};
use crate::sampling::evenly_spaced;

const SHARE: f64 = 0.95;
/// Several columns dominate only if each has this many times the variance of any of the rest.
const GAP: f64 = 20.0;
const MOST_COLUMNS: usize = 5;

/// Warns when distances are in effect those along one or a few columns.
pub fn dominant_columns(space: &Space, shape: &TableShape) -> Option<Warning> {
    let (matrix, rows) = (&space.matrix, &space.sites.rows);
    if space.scaling.divisors.is_some() || space.scaling.metric == Metric::Cosine || rows.len() < 10 {
        return None;
    }
    let sample: Vec<u32> = evenly_spaced(rows.len(), 256).map(|at| rows[at]).collect();
    // The sample's ends are left out, so that one wild row does not speak for its column.
    let trim = sample.len() / 100 + 1;
    let variance = |column| {
        let mut values: Vec<f64> = sample.iter().map(|&row| matrix.get(row, column)).collect();
        values.sort_unstable_by(f64::total_cmp);
        let values = &values[trim..values.len() - trim];
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        values.iter().map(|value| (value - mean).powi(2)).sum::<f64>()
    };
    let mut variances: Vec<(f64, usize)> =
        (0..matrix.columns()).map(variance).zip(0..).filter(|column| column.0 > 0.0).collect();
    variances.sort_by(|a, b| b.0.total_cmp(&a.0));
    let sum = |count: usize| variances[..count].iter().map(|column| column.0).sum::<f64>();
    let share = |count: usize| sum(count) / sum(variances.len());
    // Two of three may be the ground of a scan.
    let dominate =
        |&count: &usize| share(count) > SHARE && (count == 1 || variances[count - 1].0 > GAP * variances[count].0);
    let count = (1..=MOST_COLUMNS.min(variances.len() / 2)).find(dominate)?;
    let name = |&(_, column): &(f64, usize)| match shape.name_of(column) {
        Some(name) if shape.has_header => quoted(&name),
        name => name.unwrap_or_else(|| column.to_string()),
    };
    let names = variances[..count].iter().map(name).collect::<Vec<_>>().join(" and ");
    let subject = if count == 1 { format!("column {names} carries") } else { format!("columns {names} carry") };
    let message = format!(
        "{subject} {:.1}% of the variance, so the others hardly count; if the columns are in different units, set `standardize`",
        100.0 * share(count)
    );
    Some(Warning::new("dominant_column", message))
}
