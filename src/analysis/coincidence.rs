//! Estimates whether two rows of a table agree by chance.
//!
//! Columns are seldom independent: an aircraft's model nearly fixes its seats and engines. So each column is conditioned on the
//! one earlier column that predicts it best, as in a Chow-Liu tree. Over a sample of the distinct rows,
//!
//! ```text
//! q(j)     = (pairs that agree in j + 1) / (all pairs + 1)
//! q(j | i) = (q(j) + Σ over the repeated values of i of the fraction of their pairs that agree in j) / (those values + 1)
//! p(j)     = max(q(j | parent), the fraction of rows that match in j, that fraction among those that match in the parent)
//! expected = n · Π p(j)
//! ```
//!
//! Columns are taken in ascending order of q(j). Another row *matches* if it differs from the first of the two rows by at most
//! `TOLERANCE_FACTOR` times what the second does. `expected` is the number of the n rows that match in every column by chance.

use crate::prelude::*;

/// Equal rows are no coincidence if `expected` is below this.
pub const CHANCE_PROBABILITY: f64 = 1e-3;
/// Rows that differ slightly also need `expected` · n below this, so that a table without near-copies seldom gets any.
const MAX_CHANCE_NEAR_COPIES: f64 = 0.1;
/// The maximum number of rows in the sample.
pub const COINCIDENCE_SAMPLE_SIZE: usize = 8192;
/// Tolerances are widened by this, because the two rows were chosen for being close.
const TOLERANCE_FACTOR: f64 = 5.0;
/// Only this many columns count, those with the smallest q(j). Leaving one out can only make chance look likelier.
const MAX_COLUMNS: usize = 48;

pub struct CoincidenceModel {
    row_count: usize,
    /// The rows of the sample.
    rows: Vec<u32>,
    columns: Vec<SampledColumn>,
}

struct SampledColumn {
    /// Its index in the table.
    index: usize,
    /// Its cells in the sample.
    cells: Vec<f64>,
    /// The index of its parent in [`CoincidenceModel::columns`].
    parent: Option<usize>,
    /// q(j | parent).
    collision_probability: f64,
}

fn pair_count(count: usize) -> f64 {
    (count * count.saturating_sub(1) / 2) as f64
}

/// The number of pairs of equal `cells`.
fn agreeing_pairs(cells: impl Iterator<Item = f64>) -> f64 {
    let mut bits: Vec<u64> = cells.map(f64::to_bits).collect();
    bits.sort_unstable();
    bits.chunk_by(PartialEq::eq).map(|same| pair_count(same.len())).sum()
}

impl CoincidenceModel {
    /// Fits on the sample `rows` of a table with this `shape`. `cell` returns the value at a row and a column. It must give
    /// every missing value as +∞.
    pub fn fit(
        rows: Vec<u32>,
        shape: [usize; 2],
        cell: impl Fn(u32, usize) -> f64 + Sync,
        control: &Control,
    ) -> Result<Self> {
        let [row_count, width] = shape;
        let _memory = control.lease(4 * size_of::<f64>() * rows.len() * width.min(MAX_COLUMNS))?;
        let pairs_in = |column: usize| agreeing_pairs(rows.iter().map(|&row| cell(row, column)));
        let mut by_pairs: Vec<(usize, f64)> =
            (0..width).into_par_iter().map(|column| (column, pairs_in(column))).par_collect();
        by_pairs.sort_by(|(_, a), (_, b)| a.total_cmp(b));
        by_pairs.truncate(MAX_COLUMNS);
        let cells: Vec<Vec<f64>> =
            by_pairs.iter().map(|&(column, _)| rows.iter().map(|&row| cell(row, column)).collect()).collect();
        let repeated_values = |cells: &Vec<f64>| {
            let mut order: Vec<usize> = (0..cells.len()).collect();
            order.sort_unstable_by_key(|&row| cells[row].to_bits());
            order.chunk_by(|&a, &b| cells[a] == cells[b]).filter(|rows| rows.len() > 1).map(<[usize]>::to_vec).collect()
        };
        // For each column, the rows of each repeated value.
        let repeats: Vec<Vec<Vec<usize>>> = cells.par_iter().map(repeated_values).par_collect();
        let sampled = |(place, &(index, pairs)): (usize, &(usize, f64))| {
            control.check()?;
            let marginal = (pairs + 1.0) / (pair_count(rows.len()) + 1.0);
            let agreement =
                |rows: &Vec<usize>| agreeing_pairs(rows.iter().map(|&row| cells[place][row])) / pair_count(rows.len());
            let conditional = |parent: usize| {
                let sum: f64 = repeats[parent].iter().map(agreement).sum();
                (Some(parent), (marginal + sum) / (repeats[parent].len() + 1) as f64)
            };
            let best = (0..place).map(conditional).max_by(|(_, a), (_, b)| a.total_cmp(b));
            let (parent, probability) = best.unwrap_or((None, marginal));
            Ok(SampledColumn {
                index,
                cells: cells[place].clone(),
                parent,
                collision_probability: probability.max(marginal),
            })
        };
        let columns = by_pairs.par_iter().enumerate().map(sampled).par_try_collect()?;
        Ok(Self { row_count, rows, columns })
    }

    /// Whether chance explains how closely two rows agree. `cells` returns their two values in a column, and `is_copy` says
    /// whether a row of the sample is one of the two, or a copy of one.
    pub fn explains(&self, cells: impl Fn(usize) -> [f64; 2], is_copy: impl Fn(u32) -> bool) -> bool {
        let mut expected = self.row_count as f64;
        let differs = self.columns.iter().map(|column| cells(column.index)).any(|[first, second]| first != second);
        let threshold =
            if differs { CHANCE_PROBABILITY.min(MAX_CHANCE_NEAR_COPIES / expected) } else { CHANCE_PROBABILITY };
        if expected * self.columns.iter().map(|column| column.collision_probability).product::<f64>() >= threshold {
            return true;
        }
        let is_other: Vec<bool> = self.rows.iter().map(|&row| !is_copy(row)).collect();
        let count = |matches: &[bool]| matches.iter().filter(|&&is_match| is_match).count() as f64;
        let mut matches: Vec<Vec<bool>> = Vec::new();
        for column in &self.columns {
            let [first, second] = cells(column.index);
            let tolerance = if first == second { 0.0 } else { TOLERANCE_FACTOR * (first - second).abs() };
            let is_match =
                |(&cell, &is_other): (&f64, &bool)| is_other & ((cell == first) | ((cell - first).abs() <= tolerance));
            let own: Vec<bool> = column.cells.iter().zip(&is_other).map(is_match).collect();
            let mut probability = column.collision_probability.max(count(&own) / self.rows.len() as f64);
            if let Some(parent) = column.parent {
                let in_both = own.iter().zip(&matches[parent]).filter(|&(own, parent)| own & parent).count();
                probability = probability.max(in_both as f64 / (count(&matches[parent]) + 1.0));
            }
            expected *= probability;
            if expected < threshold {
                return false;
            }
            matches.push(own);
        }
        true
    }
}
