//! Makes the features of a table's or an array's rows: chooses an array's columns, and deals with missing values.

use std::sync::Arc;

use super::cells::Tensor;
use super::column_roles::{ColumnRoles, Features, Missing, Reading, SkippedRow};
use super::kind::FeatureKind;
use super::metadata::Metadata;
use super::options::TableOptions;
use super::rows::{MIN_EMBEDDING_WIDTH, Rows};
use super::schema::IF_MISSING;
use crate::linalg::{Scalar, Values, first_not_finite, widen, with_values};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;

impl Rows {
    /// Checks `points` and makes the features of them. They are this table's own, or an array that was sent apart.
    pub fn features(&mut self, points: Tensor, options: &TableOptions, control: &Control) -> Result<Features> {
        let mut points = points.flattened();
        if let [rows, width] = points.shape[..] {
            let wanted = options.columns.clone().or_else(|| remembered_array_columns(&options.remembered, width));
            let has_options = wanted.is_some() || options.categorical_columns.is_some() || options.skips_missing();
            let is_array = self.reading.is_none();
            match options.include.as_deref().filter(|_| is_array) {
                Some("*") => self.metadata = Some(Metadata::of_array(&points.values, rows, control)?),
                Some(_) => refuse!(InvalidOption, "`include` only applies to a table, unless it is *"),
                None => {}
            }
            if is_array && has_options {
                let columns = Arc::new(choose_columns(&mut points, wanted.as_deref(), options, control)?);
                self.reading = Some(Reading { format: "array", columns, rows, skipped: Buffer::default() });
            }
            let has_own_columns = !is_array && self.reading.as_ref().is_some_and(|read| read.columns.are_own_columns());
            let default = if has_own_columns { Missing::Keep } else { Missing::Error };
            self.handle_missing(&mut points, options.dialect.missing.unwrap_or(default), control)?;
            if let Some(reading) = self.reading.as_mut().filter(|_| has_own_columns && !options.is_for_dataset) {
                mark_binary_columns(Arc::make_mut(&mut reading.columns), &points.values);
            }
        }
        let columns = self.reading.as_ref().map(|reading| reading.columns.clone()).unwrap_or_default();
        Ok(Features {
            matrix: points.into_matrix_with_gaps("points", control)?,
            columns,
            levels: std::mem::take(&mut self.levels),
        })
    }

    fn handle_missing(&mut self, points: &mut Tensor, missing: Missing, control: &Control) -> Result<()> {
        let width = points.shape[1].max(1);
        let count = points.shape[0];
        let failed = with_values!(&points.values, values => failed_embeddings(values, width, control)?);
        let first_gap = with_values!(&points.values, values => first_not_finite(values));
        if let (Missing::Error, Some((at, value))) = (missing, first_gap) {
            let cell = format!("row {}, column {}", at / width, at % width);
            let shown = if value.is_nan() { "NaN or null".into() } else { value.to_string() };
            refuse!(InvalidData, "`points`: {cell} is {shown}; numbers must be finite: {IF_MISSING}");
        }
        let mut gappy = Buffer::new(control);
        if first_gap.is_some() {
            let has_gap =
                |row: &u32| with_values!(&points.values, values => has_gap(&values[*row as usize * width..][..width]));
            gappy.extend((0..count as u32).filter(has_gap))?;
        }
        if let Some(reading) = self.reading.as_mut().filter(|_| missing == Missing::Skip) {
            gappy.extend_from_slice(&failed)?;
            gappy.sort_unstable();
            if count > 0 && gappy.len() == count {
                let advice = "leave out the empty columns with `ignore_columns`";
                refuse!(InvalidData, "every row has a missing feature, so `missing=skip` leaves none; {advice}");
            }
            points.values.retain_rows(width, |row| gappy.binary_search(&(row as u32)).is_err(), control)?;
            points.shape[0] -= gappy.len();
            control.note_skipped(&gappy);
            reading.rows = points.shape[0];
            reading.skipped = gappy.iter().map(|&row| SkippedRow { row, id: None, label: None }).collect_in(control)?;
            self.warn_of_rows("rows_skipped", &gappy, count, "have a missing feature, and were left out");
        } else {
            self.warn_of_rows("missing_cells", &gappy, count, "have a missing feature, and count by their other cells");
            let fault = "are all 0, as failed embeddings are; `missing=skip` leaves them out";
            self.warn_of_rows("zero_vectors", &failed, count, fault);
        }
        Ok(())
    }

    fn warn_of_rows(&mut self, code: &str, rows: &[u32], count: usize, fault: &str) {
        let first: Vec<String> = rows.iter().take(10).map(u32::to_string).collect();
        let more = if rows.len() > first.len() { ", …" } else { "" };
        let message = format!("{} of {count} rows {fault}: {}{more}", rows.len(), first.join(", "));
        self.warnings.extend((!rows.is_empty()).then(|| Warning::new(code, message)));
    }
}

fn has_gap(row: &[impl Scalar]) -> bool {
    row.iter().any(|&value| !widen(value).is_finite())
}

/// The rows that are all 0, if the other rows are dense and fractional as embeddings are.
fn failed_embeddings<T: Scalar>(values: &[T], width: usize, control: &Control) -> Result<Buffer<u32>> {
    let row = |row: usize| values[row * width..][..width].iter().map(|&value| widen(value));
    let is_zero = |at: usize| row(at).all(|value| value == 0.0);
    let count = values.len() / width;
    let is_dense = |at: usize| 4 * row(at).filter(|value| value.fract() != 0.0).count() > 3 * width;
    let mut sample = evenly_spaced(count, 32).filter(|&at| !is_zero(at)).peekable();
    let are_embeddings = width >= MIN_EMBEDDING_WIDTH && sample.peek().is_some() && sample.all(is_dense);
    (0..count as u32).filter(|&at| are_embeddings && is_zero(at as usize)).collect_in(control)
}

/// Makes each column of plain numbers binary if its `values` are two, and plain again if they are more.
pub fn mark_binary_columns(columns: &mut ColumnRoles, values: &Values) {
    // The first two values of each dimension, or `None` once it has shown a third.
    let mut seen = vec![Some([f64::NAN; 2]); columns.dimensions()];
    let mut open: Vec<usize> = (0..seen.len()).collect();
    with_values!(values, values => for row in values.chunks(seen.len().max(1)) {
        open.retain(|&dimension| {
            let value = widen(row[dimension]);
            let slot = seen[dimension].iter_mut().flatten().find(|known| known.is_nan() || **known == value);
            match slot {
                _ if !value.is_finite() => {}
                Some(slot) => *slot = value,
                None => seen[dimension] = None,
            }
            seen[dimension].is_some()
        });
    });
    let mut dimension = 0;
    for ((_, width), kind) in columns.features.iter().zip(&mut columns.kinds) {
        match (*width, *kind, seen[dimension]) {
            (1, FeatureKind::Number, Some([_, second])) if !second.is_nan() => *kind = FeatureKind::Binary,
            (1, FeatureKind::Binary, None) => *kind = FeatureKind::Number,
            _ => {}
        }
        dimension += width;
    }
}

/// As a value of `columns`: those that a dataset took from an array of this `width`, if it ignored the rest.
fn remembered_array_columns(known: &ColumnRoles, width: usize) -> Option<String> {
    let names: Vec<&str> = known.features.iter().map(|(name, _)| &name[..]).collect();
    let has_other_roles = known.id.is_some() || known.label.is_some();
    let is_array = !known.has_header && !has_other_roles && known.dimensions() == names.len();
    (is_array && !known.ignored.is_empty() && known.len() == width).then(|| names.join(","))
}

/// Keeps the `wanted` columns of an array, which are given by number.
fn choose_columns(
    points: &mut Tensor,
    wanted: Option<&str>,
    options: &TableOptions,
    control: &Control,
) -> Result<ColumnRoles> {
    let width = points.shape[1];
    let marked = |option: &str, list: &str| {
        let mut is_named = vec![false; width];
        for name in list.split(',') {
            let Some(column) = name.trim().parse::<usize>().ok().filter(|&column| column < width) else {
                let name = quoted(name);
                refuse!(
                    InvalidOption,
                    "`{option}` has {name}, but an array's {width} columns have only numbers, from 0"
                );
            };
            is_named[column] = true;
        }
        Ok(is_named)
    };
    let is_kept = wanted.map_or(Ok(vec![true; width]), |list| marked("columns", list))?;
    let categorical = options.categorical_columns.as_deref();
    let is_category = categorical.map_or(Ok(vec![false; width]), |list| marked("categorical_columns", list))?;
    let (kept, ignored): (Vec<usize>, Vec<usize>) = (0..width).partition(|&column| is_kept[column]);
    if !ignored.is_empty() {
        points.values.retain_rows(1, |at| is_kept[at % width], control)?;
        points.shape[1] = kept.len();
    }
    Ok(ColumnRoles {
        features: kept.iter().map(|column| (column.to_string(), 1)).collect(),
        kinds: kept
            .iter()
            .map(|&column| if is_category[column] { FeatureKind::Category } else { FeatureKind::Number })
            .collect(),
        ignored: ignored.iter().map(usize::to_string).collect(),
        ..ColumnRoles::default()
    })
}
