//! Keeps a table's rows from being typical because they lack cells.
//!
//! Missing values are imputed to the centre. Rows that lack the same cells then lie close to each other, and would form the
//! densest part of their class. With v(x) the variance of a row's imputed values, and V that of a row without any cell:
//!
//! ```text
//! v₀    = Q_COMPLETE_QUANTILE(v)
//! q(x)  = min(MAX_QUANTILE, QUANTILE_SLOPE · (v(x) − v₀) / V)
//! L₀(x) ≥ Q_q(x)(L₀ of the members with v ≤ v₀),   if v(x) > v₀
//! ```
//!
//! [`super::rank`] also caps such a row's score at the teleport probability that this bound would give.

use super::remoteness::Queries;
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::transform::TableEncoding;
use crate::util::sampling::{quantile_of, quantile_of_sorted};

/// Rows up to this quantile of v count as complete, so that a column that nearly all rows lack does not matter. Hand-set.
const COMPLETE_QUANTILE: f64 = 0.05;
/// The slope in q(x). A row that lacks a quarter of the variance is no deeper than the median complete row. Hand-set.
const QUANTILE_SLOPE: f64 = 2.0;
/// The maximum of q(x), which keeps missing cells alone from making an outlier. Hand-set.
const MAX_QUANTILE: f64 = 0.65;
/// If a larger fraction of a class has that maximum, the measures of remoteness are fitted without those rows. They would
/// otherwise make the complete rows look outlying. Hand-set.
const MAX_FITTED_FRACTION: f64 = 0.1;

pub struct IncompleteRows {
    /// The dimension of the scaled points that holds √v(x).
    dimension: usize,
    /// v₀.
    complete_variance: f64,
    /// V.
    total_variance: f64,
    /// Whether the rows with the maximum q(x) are too many to fit on.
    are_many: bool,
    /// L₀ of the complete members, in ascending order.
    sorted: Buffer<f64>,
}

impl IncompleteRows {
    /// Returns `None` if the table has no missing values. [`Self::fit_bounds`] completes the fit.
    pub fn find(class: Queries, encoding: &TableEncoding) -> Result<Option<Self>> {
        let Some(dimension) = encoding.missing_dimension() else { return Ok(None) };
        let scaled = class.stored.scaled;
        let rows = class.member_rows()?;
        let variances = rows.iter().map(|&row| scaled.get(row, dimension).powi(2));
        let complete_variance = quantile_of(variances, COMPLETE_QUANTILE, class.control)?.unwrap_or(0.0);
        let total_variance = encoding.total_variance();
        let found = Self { dimension, complete_variance, total_variance, are_many: false, sorted: Buffer::default() };
        let emptiest = rows.iter().filter(|&&row| found.quantile(scaled, row) == Some(MAX_QUANTILE));
        Ok(Some(Self { are_many: emptiest.count() as f64 > MAX_FITTED_FRACTION * rows.len() as f64, ..found }))
    }

    /// q(x) of a `row` of the `scaled` points, or `None` if it counts as complete.
    fn quantile(&self, scaled: &Matrix, row: u32) -> Option<f64> {
        let excess = scaled.get(row, self.dimension).powi(2) - self.complete_variance;
        (excess > 0.0).then(|| (QUANTILE_SLOPE * excess / self.total_variance).min(MAX_QUANTILE))
    }

    /// Whether the measures of remoteness are fitted on this row.
    pub fn is_fitted_on(&self, scaled: &Matrix, row: u32) -> bool {
        !self.are_many || self.quantile(scaled, row) != Some(MAX_QUANTILE)
    }

    /// `log_remoteness` has L₀ of each node of the `class`.
    pub fn fit_bounds(&mut self, class: Queries, log_remoteness: &[f64]) -> Result<()> {
        let Queries { stored, nodes, control, .. } = class;
        let is_complete = |&&node: &&u32| self.quantile(stored.scaled, nodes.rows[node as usize]).is_none();
        self.sorted =
            nodes.of_row.iter().filter(is_complete).map(|&node| log_remoteness[node as usize]).collect_in(control)?;
        self.sorted.sort_unstable_by(f64::total_cmp);
        Ok(())
    }

    /// The lower bound on L₀ for a `row` of the `scaled` points, if it has one.
    pub fn bound(&self, scaled: &Matrix, row: u32) -> Option<f64> {
        Some(quantile_of_sorted(&self.sorted, self.quantile(scaled, row)?))
    }
}
