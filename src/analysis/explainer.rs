//! Explains why a row of a table is an outlier.
//!
//! Each column is left out in turn, and the most similar ordinary rows are found without it. The first reason is the
//! column whose removal brings those rows closest. Further reasons are the cells that differ clearly from those rows.

use std::sync::Arc;

use super::reasons::{PlainValue, Reason, Reasons};
use super::similar_rows::{Reference, SimilarRows};
use crate::linalg::Matrix;
use crate::model::PointSet;
use crate::prelude::*;
use crate::table::{FeatureKind, Features, LevelNames, UnreadableCells};
use crate::transform::TableEncoding;
use crate::util::sampling::median;

const MAX_REASONS: usize = 3;
/// A number x is a further reason if `|x − median| / (mean deviation + DEVIATION_OFFSET)` is at least this. The median
/// and the mean absolute deviation from it are those of the similar rows.
const MIN_DEVIATIONS: f64 = 4.0;
/// The offset in that formula, in scaled units. It allows for a few rows agreeing by chance.
const DEVIATION_OFFSET: f64 = 0.4;
/// If there are other reasons, a number is the first reason only if `|x − median| / mean deviation` is at least this.
const MIN_FIRST_REASON_DEVIATIONS: f64 = 2.0;
/// A level or a missing value is a further reason if this fraction of the similar rows agree on something else.
const MIN_AGREEMENT: f64 = 0.9;
/// The distance that remains without a categorical column is multiplied by this. A row with a wrong number often also
/// fits another category, and the number is then the more likely error.
const CATEGORY_PENALTY: f64 = 1.5;
/// Rows are explained in parallel batches of this length.
const BATCH_LEN: usize = 256;

/// Explains rows by comparing them with the stored ones.
pub struct Explainer<'a> {
    stored: &'a PointSet,
    encoding: Arc<TableEncoding>,
    kinds: Vec<FeatureKind>,
    /// For each column, its dimension in the encoding, or `None` if it is encoded as a category.
    dimensions: Vec<Option<usize>>,
}

/// The rows to explain.
#[derive(Clone, Copy)]
pub struct Explained<'a> {
    /// New rows, both as they were read and in the feature space. If this is `None`, `rows` refers to stored rows.
    pub new: Option<(&'a Features, &'a Matrix)>,
    pub rows: &'a [u32],
    pub unreadable: &'a UnreadableCells,
}

impl<'a> Explainer<'a> {
    /// Returns `None` if the points are plain vectors, which have no named columns.
    pub fn new(stored: &'a PointSet, control: &Control) -> Result<Option<Self>> {
        let Some(encoding) = stored.transform.column_encoding(stored.features(), control)? else { return Ok(None) };
        let mut dimensions = vec![None; encoding.columns()];
        for (dimension, column) in encoding.dimension_columns().enumerate().skip(encoding.number_dimensions().start) {
            dimensions[column] = Some(dimension);
        }
        Ok(Some(Self { stored, kinds: stored.transform.kinds(encoding.columns()), encoding, dimensions }))
    }

    /// Returns the reasons for each `explained` row, by comparison with the stored `ordinary` rows.
    pub fn explain(&self, explained: Explained, ordinary: &[u32], control: &Control) -> Result<Buffer<Reasons>> {
        let reference = Reference::new(&self.encoding, self.stored.features(), ordinary, control)?;
        let mut all = Buffer::new(control);
        for rows in explained.rows.chunks(BATCH_LEN) {
            let of_row = |&row: &u32| {
                control.check()?;
                Ok(self.reasons(&reference, explained, row))
            };
            let batch: Vec<Reasons> = rows.par_iter().map(of_row).par_try_collect()?;
            for reasons in batch {
                all.push_deep(reasons)?;
            }
        }
        Ok(all)
    }

    fn reasons(&self, reference: &Reference, Explained { new, unreadable, .. }: Explained, row: u32) -> Reasons {
        let features = new.map_or(self.stored.features(), |(_, features)| features);
        let scaled = self.encoding.scaled_row(features, row);
        // A new row's missing values are already imputed in the feature space, so they are looked up in the row as it
        // was read.
        let is_missing = |column| !new.map_or(features, |(read, _)| &read.matrix).get(row, column).is_finite();
        let cell = |column| if is_missing(column) { f64::NAN } else { features.get(row, column) };

        let mut trials = reference.without_each_column(&scaled, new.is_none().then_some(row));
        let penalty = |column: usize| if self.dimensions[column].is_some() { 1.0 } else { CATEGORY_PENALTY };
        let penalized_distance = |trial: &SimilarRows| trial.distance * penalty(trial.column);
        trials.sort_by(|a, b| penalized_distance(a).total_cmp(&penalized_distance(b)));
        let differs = |trial: &&SimilarRows| {
            !is_missing(trial.column) && cell(trial.column) != self.expected(&trial.rows, trial.column)
        };
        let first = trials.iter().find(differs);
        let Some(SimilarRows { rows: similar, .. }) = first.or(trials.first()) else { return Reasons::default() };

        let similar_points: Vec<Vec<f64>> =
            similar.iter().map(|&other| self.encoding.scaled_row(self.stored.features(), other)).collect();
        let deviations = |column: usize, added_deviation: f64| {
            if is_missing(column) {
                return None;
            }
            let dimension = self.dimensions[column]?;
            let others = similar_points.iter().map(|point| point[dimension]).collect();
            Some(deviations_from(others, scaled[dimension], added_deviation))
        };
        let mut unusual = Vec::new();
        for column in 0..self.kinds.len() {
            match deviations(column, DEVIATION_OFFSET) {
                Some(deviations) if deviations >= MIN_DEVIATIONS => unusual.push((deviations, column)),
                None if self.agree_on_other(similar, column, cell(column)) => unusual.push((MIN_DEVIATIONS, column)),
                _ => {}
            }
        }
        unusual.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        let mut columns: Vec<usize> = unusual.into_iter().map(|(_, column)| column).collect();
        // A number within the range of the similar rows is reported only if there is no other reason.
        let is_convincing = |&column: &usize| {
            deviations(column, 0.0).is_none_or(|deviations| deviations >= MIN_FIRST_REASON_DEVIATIONS)
                || columns.is_empty()
        };
        if let Some(first) = first.map(|first| first.column).filter(is_convincing) {
            columns.retain(|&column| column != first);
            columns.insert(0, first);
        }
        // An unreadable cell is reason enough, so only clear other reasons follow it.
        let unreadable = unreadable.in_row(row);
        let unreadable_in = |column: usize| unreadable.iter().find(|cell| cell.column == column);
        let is_clear = |&column: &usize| {
            deviations(column, DEVIATION_OFFSET).is_some_and(|deviations| deviations >= MIN_DEVIATIONS)
        };
        if !unreadable.is_empty() {
            columns = unreadable.iter().map(|cell| cell.column).chain(columns.into_iter().filter(is_clear)).collect();
        }
        let stored_levels = &*self.stored.transform.levels;
        let reason = |&column: &usize| Reason {
            column: self.stored.transform.columns.name_of(column),
            value: match unreadable_in(column) {
                Some(cell) => PlainValue::Unreadable(cell.text.to_string()),
                None => self.plain(column, cell(column), new.map_or(stored_levels, |(read, _)| &read.levels)),
            },
            expected: self.plain(column, self.expected(similar, column), stored_levels),
        };
        Reasons::new(columns.iter().take(MAX_REASONS).map(reason).collect())
    }

    /// Returns the sorted values of the stored `rows` in a `column`, without the missing ones.
    fn present_cells(&self, rows: &[u32], column: usize) -> Vec<f64> {
        let cells = rows.iter().map(|&row| self.stored.features().get(row, column));
        let mut cells: Vec<f64> = cells.filter(|cell| cell.is_finite()).collect();
        cells.sort_by(f64::total_cmp);
        cells
    }

    /// Returns the median of a numeric column or the most frequent level of a categorical one, over `rows`. It is NaN
    /// if all their values are missing.
    fn expected(&self, rows: &[u32], column: usize) -> f64 {
        let mut cells = self.present_cells(rows, column);
        let expected = match self.dimensions[column] {
            Some(_) => median(&mut cells),
            None => cells.chunk_by(PartialEq::eq).max_by_key(|run| run.len()).map(|run| run[0]),
        };
        expected.unwrap_or(f64::NAN)
    }

    /// Whether nearly all `rows` share one level other than `value`. If `value` is missing, whether nearly all have any
    /// value.
    fn agree_on_other(&self, rows: &[u32], column: usize, value: f64) -> bool {
        let expected = self.expected(rows, column);
        let agrees = |cell: &f64| value.is_nan() || *cell == expected && value != expected;
        self.present_cells(rows, column).into_iter().filter(agrees).count() as f64 >= MIN_AGREEMENT * rows.len() as f64
    }

    /// Converts a `value` in the feature space to the form in which the caller wrote it.
    fn plain(&self, column: usize, value: f64, levels: &LevelNames) -> PlainValue {
        PlainValue::of_feature(self.stored, column, self.kinds[column], value, levels)
    }
}

/// Returns `|value − median| / (mean absolute deviation + added_deviation)`, with the statistics of `others`.
fn deviations_from(mut others: Vec<f64>, value: f64, added_deviation: f64) -> f64 {
    let centre = median(&mut others).unwrap_or(value);
    let deviation = others.iter().map(|other| (other - centre).abs()).sum::<f64>() / others.len() as f64;
    (value - centre).abs() / (deviation + added_deviation)
}
