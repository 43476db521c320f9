//! Finds why a row of a table is odd: the cell without which it would be most like other rows, and what those hold there.

use std::sync::Arc;

use super::reasons::{PlainValue, Reason, Reasons};
use super::similar_rows::{Reference, SimilarRows};
use crate::linalg::Matrix;
use crate::model::PointSet;
use crate::prelude::*;
use crate::table::{Cell, FeatureKind, Features, LevelNames};
use crate::transform::TableEncoding;
use crate::util::sampling::median;

const MAX_REASONS: usize = 3;
/// A cell is a further reason if it is this many of the similar rows' deviations from their median.
const ODD: f64 = 4.0;
/// Added to that deviation, in scaled units, since a few rows may agree by chance.
const MIN_DEVIATION: f64 = 0.4;
/// A level or a gap is a further reason if this share of the similar rows agree on something else.
const AGREEMENT: f64 = 0.9;
/// A wrong number can often be excused by another category too, and is then the likelier fault.
const CATEGORY_HANDICAP: f64 = 1.5;

/// Explains rows by the stored ones.
pub struct Explainer<'a> {
    stored: &'a PointSet,
    encoding: Arc<TableEncoding>,
    kinds: Vec<FeatureKind>,
    /// By column: its dimension, unless it is encoded as a category.
    dimensions: Vec<Option<usize>>,
}

/// The rows that are to be explained: new ones, or else stored ones.
#[derive(Clone, Copy)]
pub struct Explained<'a> {
    /// As they were read, and in the feature space.
    pub new: Option<(&'a Features, &'a Matrix)>,
    pub rows: &'a [u32],
}

impl<'a> Explainer<'a> {
    /// `None` for vectors, which have no columns to name.
    pub fn new(stored: &'a PointSet, control: &Control) -> Result<Option<Self>> {
        let Some(encoding) = stored.transform.column_encoding(stored.features(), control)? else { return Ok(None) };
        let mut dimensions = vec![None; encoding.columns()];
        for (dimension, column) in encoding.each_dimension().enumerate().skip(encoding.number_dimensions().start) {
            dimensions[column] = Some(dimension);
        }
        Ok(Some(Self { stored, kinds: stored.transform.kinds(encoding.columns()), encoding, dimensions }))
    }

    /// The reasons of each `explained` row, by its likeness to these `ordinary` rows.
    pub fn explain(&self, explained: Explained, ordinary: &[u32], control: &Control) -> Result<Buffer<Reasons>> {
        let reference = Reference::new(&self.encoding, self.stored.features(), ordinary, control)?;
        let mut all = Buffer::new(control);
        for rows in explained.rows.chunks(256) {
            let of_row = |&row: &u32| control.check().map(|()| self.reasons(&reference, explained, row));
            let batch: Vec<Reasons> = rows.par_iter().map(of_row).collect::<Result<_>>()?;
            batch.into_iter().try_for_each(|reasons| all.push_deep(reasons))?;
        }
        Ok(all)
    }

    fn reasons(&self, reference: &Reference, Explained { new, .. }: Explained, row: u32) -> Reasons {
        let unencoded = new.map_or(self.stored.features(), |(_, unencoded)| unencoded);
        let scaled = self.encoding.scaled_row(unencoded, row);
        // A new row's gaps are filled in its unencoded form.
        let is_missing = |column| !new.map_or(unencoded, |(read, _)| &read.matrix).get(row, column).is_finite();
        let cell = |column| if is_missing(column) { f64::NAN } else { unencoded.get(row, column) };

        let mut trials = reference.without_each_column(&scaled, new.is_none().then_some(row));
        let handicap = |column: usize| if self.dimensions[column].is_some() { 1.0 } else { CATEGORY_HANDICAP };
        let misfit = |trial: &SimilarRows| trial.distance * handicap(trial.column);
        trials.sort_by(|a, b| misfit(a).total_cmp(&misfit(b)));
        let differs = |trial: &&SimilarRows| {
            !is_missing(trial.column) && cell(trial.column) != self.expected(&trial.rows, trial.column)
        };
        let first = trials.iter().find(differs);
        let Some(SimilarRows { rows: similar, .. }) = first.or(trials.first()) else { return Reasons::default() };

        let similar_points: Vec<Vec<f64>> =
            similar.iter().map(|&other| self.encoding.scaled_row(self.stored.features(), other)).collect();
        let deviations = |column: usize, least_deviation: f64| {
            let dimension = self.dimensions[column].filter(|_| !is_missing(column))?;
            let others = similar_points.iter().map(|point| point[dimension]).collect();
            Some(deviations_from(others, scaled[dimension], least_deviation))
        };
        let oddness = |column: usize| {
            let by_agreement = || if self.agree_on_other(similar, column, cell(column)) { ODD } else { 0.0 };
            (deviations(column, MIN_DEVIATION).unwrap_or_else(by_agreement), column)
        };
        let mut odd: Vec<(f64, usize)> = (0..self.kinds.len()).map(oddness).filter(|odd| odd.0 >= ODD).collect();
        odd.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut columns: Vec<usize> = odd.into_iter().map(|(_, column)| column).collect();
        // A number within the similar rows' own range is named only if nothing else can be.
        let is_telling = |column: &usize| deviations(*column, 0.0).is_none_or(|own| own >= 2.0) || columns.is_empty();
        if let Some(first) = first.map(|first| first.column).filter(is_telling) {
            columns.retain(|&column| column != first);
            columns.insert(0, first);
        }
        let stored_levels = &*self.stored.transform.levels;
        let reason = |&column: &usize| Reason {
            column: self.stored.transform.columns.name_of(column),
            value: self.plain(column, cell(column), new.map_or(stored_levels, |(read, _)| &read.levels)),
            expected: self.plain(column, self.expected(similar, column), stored_levels),
        };
        Reasons::new(columns.iter().take(MAX_REASONS).map(reason).collect())
    }

    /// The cells that stored `rows` have in a `column`, sorted and without the gaps.
    fn filled_cells(&self, rows: &[u32], column: usize) -> Vec<f64> {
        let cells = rows.iter().map(|&row| self.stored.features().get(row, column));
        let mut cells: Vec<f64> = cells.filter(|cell| cell.is_finite()).collect();
        cells.sort_by(f64::total_cmp);
        cells
    }

    /// The median of a number, or the commonest level. NaN if the `rows` have only gaps.
    fn expected(&self, rows: &[u32], column: usize) -> f64 {
        let mut cells = self.filled_cells(rows, column);
        let expected = match self.dimensions[column] {
            Some(_) => median(&mut cells),
            None => cells.chunk_by(PartialEq::eq).max_by_key(|run| run.len()).map(|run| run[0]),
        };
        expected.unwrap_or(f64::NAN)
    }

    /// Whether nearly all `rows` have one level that is not `own`, or for a gap anything at all.
    fn agree_on_other(&self, rows: &[u32], column: usize, own: f64) -> bool {
        let expected = self.expected(rows, column);
        let agrees = |cell: &f64| own.is_nan() || *cell == expected && own != expected;
        self.filled_cells(rows, column).into_iter().filter(agrees).count() as f64 >= AGREEMENT * rows.len() as f64
    }

    fn plain(&self, column: usize, value: f64, levels: &LevelNames) -> PlainValue {
        let value = self.stored.in_callers_units(column, value);
        let spelled = |cell: Cell| PlainValue::Time(cell.to_string());
        match self.kinds[column] {
            _ if value.is_nan() => PlainValue::Missing,
            FeatureKind::Number | FeatureKind::Amount => PlainValue::Quantity(value),
            FeatureKind::Boolean => PlainValue::Bool(value != 0.0),
            FeatureKind::Date(_) => spelled(Cell::time((value * 1e3).round() as i64, 1_000_000)),
            FeatureKind::Duration => spelled(Cell::duration((value * 1e3).round() as i64, 1_000_000)),
            FeatureKind::Binary | FeatureKind::Category => {
                levels.of(value).map_or(PlainValue::Code(value), |name| PlainValue::Level(name.to_string()))
            }
        }
    }
}

/// How far a `value` is from the median of `others`, in their mean deviations from it.
fn deviations_from(mut others: Vec<f64>, value: f64, least_deviation: f64) -> f64 {
    let centre = median(&mut others).unwrap_or(value);
    let deviation = others.iter().map(|other| (other - centre).abs()).sum::<f64>() / others.len() as f64;
    (value - centre).abs() / (deviation + least_deviation)
}
