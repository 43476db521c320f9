//! Turns the rows of a table or an array into features: selects an array's columns, and handles missing values.

use std::sync::Arc;

use super::cells::Tensor;
use super::column_roles::{ColumnRoles, Features, Missing, Reading, SkippedRow};
use super::kind::FeatureKind;
use super::metadata::Metadata;
use super::options::TableOptions;
use super::rows::{MIN_EMBEDDING_WIDTH, PointArray, Rows};
use super::schema::MISSING_VALUE_ADVICE;
use crate::linalg::{Matrix, Scalar, Values, first_not_finite, widen, with_values};
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median};

/// The maximum number of rows or columns that a warning lists.
const MAX_LISTED_ROWS: usize = 10;
/// The number of rows that are sampled to decide whether a matrix holds embeddings.
const EMBEDDING_SAMPLE_SIZE: usize = 32;
/// The number of a scan's rows whose copies are counted.
const COPIES_SAMPLE_SIZE: usize = 9;

impl Rows {
    /// Validates `points` and turns them into features. They come from this table, or from an array that was sent
    /// separately.
    pub fn features(&mut self, points: PointArray, options: &TableOptions, control: &Control) -> Result<Features> {
        let matrix = match points {
            PointArray::Dense(points) => self.dense_matrix(points.flattened(), options, control)?,
            PointArray::Sparse(points) => self.sparse_matrix(points, options, control)?,
        };
        let columns = self.reading.as_ref().map(|reading| reading.columns.clone()).unwrap_or_default();
        Ok(Features { matrix, columns, levels: std::mem::take(&mut self.levels) })
    }

    fn dense_matrix(&mut self, mut points: Tensor, options: &TableOptions, control: &Control) -> Result<Matrix> {
        if points.shape.len() == 2 {
            let has_table_columns = self.reading.as_ref().is_some_and(|reading| reading.columns.has_table_columns());
            if self.reading.is_none() {
                self.apply_array_options(&mut points, options, control)?;
            }
            let default = if has_table_columns { Missing::Keep } else { Missing::Error };
            self.handle_missing(
                &mut points,
                options.dialect.missing.unwrap_or(default),
                options.skips_zero_rows,
                control,
            )?;
            if has_table_columns
                && !self.has_preset_kinds
                && let Some(reading) = &mut self.reading
            {
                mark_binary_columns(Arc::make_mut(&mut reading.columns), &points.values);
            }
        }
        points.into_matrix_allowing_missing("points", control)
    }

    /// Refuses a missing value in sparse points, or skips the rows that have one or are all zeros.
    fn sparse_matrix(&mut self, points: Matrix, options: &TableOptions, control: &Control) -> Result<Matrix> {
        let count = points.rows();
        let table_only = [("columns", &options.columns), ("categorical_columns", &options.categorical_columns)];
        let table_only = table_only.into_iter().chain(self.reading.is_none().then_some(("include", &options.include)));
        if let Some((name, _)) = table_only.into_iter().find(|(_, value)| value.is_some()) {
            refuse!([name], "`{name}` does not apply to sparse points; leave it out, or send a dense array");
        }
        let is_zero = |row: &u32| points.span(*row).is_empty();
        if !options.skips_missing() {
            if let Some((index, value)) = with_values!(points.values(), values => first_not_finite(values)) {
                return Err(not_finite(points.location_of(index), value));
            }
            let zeros = (0..count as u32).filter(is_zero).collect_in(control)?;
            self.warn_of_rows("zero_vectors", &zeros, count, "are all 0; `missing=skip` leaves them out");
            return Ok(points);
        }
        let is_skipped = |row: &u32| is_zero(row) || points.entries(*row).any(|(_, value)| !value.is_finite());
        let skipped = (0..count as u32).filter(is_skipped).collect_in(control)?;
        let columns = Arc::default();
        self.reading.get_or_insert(Reading { format: "array", columns, rows: count, skipped: Buffer::default() });
        self.record_skipped(&skipped, count, control)?;
        let kept = (0..count as u32).filter(|row| !is_skipped(row)).map(|row| (&points, row));
        Matrix::gathered(&kept.collect_in(control)?, control)
    }

    /// Notes that the `skipped` rows, out of `count`, are left out. Fails if that is all of them.
    fn record_skipped(&mut self, skipped: &[u32], count: usize, control: &Control) -> Result<()> {
        if count > 0 && skipped.len() == count {
            let advice = "leave out the empty columns with `ignore_columns`";
            refuse!(InvalidData, "every row has a missing feature, so `missing=skip` leaves none; {advice}");
        }
        control.set_skipped_rows(skipped);
        if let Some(reading) = &mut self.reading {
            reading.rows = count - skipped.len();
            reading.skipped =
                skipped.iter().map(|&row| SkippedRow { row, id: None, label: None }).collect_in(control)?;
        }
        self.warn_of_rows("rows_skipped", skipped, count, "have a missing feature, and were left out");
        Ok(())
    }

    /// Applies the table options that also make sense for a two-dimensional array.
    fn apply_array_options(&mut self, points: &mut Tensor, options: &TableOptions, control: &Control) -> Result<()> {
        let rows = points.shape[0];
        match options.include.as_deref() {
            Some("*") => self.metadata = Some(Metadata::of_array(&points.values, rows, control)?),
            Some(_) => refuse!(["include"], "`include` only applies to a table, unless it is *"),
            None => {}
        }
        if options.columns.is_some() || options.categorical_columns.is_some() || options.skips_missing() {
            let columns = Arc::new(select_array_columns(points, options, control)?);
            self.reading = Some(Reading { format: "array", columns, rows, skipped: Buffer::default() });
        }
        Ok(())
    }

    /// Refuses, drops or warns of the rows that have a missing value, as `missing` says.
    fn handle_missing(
        &mut self,
        points: &mut Tensor,
        missing: Missing,
        skips_zero_rows: bool,
        control: &Control,
    ) -> Result<()> {
        let width = points.shape[1].max(1);
        let count = points.shape[0];
        let is_scan = self.reading.as_ref().is_some_and(|reading| reading.columns.is_scan);
        let is_plain = |reading: &Reading| {
            reading.columns.kinds.iter().all(|kind| !matches!(kind, FeatureKind::Category | FeatureKind::Date(_)))
        };
        let failed = if skips_zero_rows && missing == Missing::Skip && self.reading.as_ref().is_some_and(is_plain) {
            with_values!(&points.values, values => zero_rows(values, width, control)?)
        } else if is_scan {
            with_values!(&points.values, values => failed_returns(values, width, control)?)
        } else {
            with_values!(&points.values, values => failed_embeddings(values, width, control)?)
        };
        let first_missing = with_values!(&points.values, values => first_not_finite(values));
        if let (Missing::Error, Some((index, value))) = (missing, first_missing) {
            return Err(not_finite((index / width, index % width), value));
        }
        let mut incomplete = Buffer::new(control);
        if first_missing.is_some() {
            let is_incomplete = |row: &u32| with_values!(&points.values, values => has_missing_value(&values[*row as usize * width..][..width]));
            incomplete.extend((0..count as u32).filter(is_incomplete))?;
        }
        if missing == Missing::Skip && self.reading.is_some() {
            incomplete.extend_from_slice(&failed)?;
            incomplete.sort_unstable();
            self.record_skipped(&incomplete, count, control)?;
            points.values.retain_rows(width, |row| incomplete.binary_search(&(row as u32)).is_err(), control)?;
            points.shape[0] -= incomplete.len();
        } else {
            let columns = self.name_incomplete_columns(points, &incomplete);
            let problem = format!("have a missing feature in {columns}, and count by their other cells");
            self.warn_of_rows("missing_cells", &incomplete, count, &problem);
            let cause = if is_scan { "a scanner's invalid returns" } else { "failed embeddings" };
            let problem = format!("are all 0, as {cause} are; `missing=skip` leaves them out");
            self.warn_of_rows("zero_vectors", &failed, count, &problem);
        }
        Ok(())
    }

    /// Lists the columns in which any of the `rows` has a missing value.
    fn name_incomplete_columns(&self, points: &Tensor, rows: &[u32]) -> String {
        let width = points.shape[1];
        let is_incomplete = |&column: &usize| with_values!(&points.values, values => rows.iter().any(|&row| !widen(values[row as usize * width + column]).is_finite()));
        let roles = self.reading.as_ref().map(|reading| reading.columns.clone()).unwrap_or_default();
        let mut names = (0..width).filter(is_incomplete).map(|column| quoted(&roles.name_of(column)));
        let listed: Vec<String> = names.by_ref().take(MAX_LISTED_ROWS).collect();
        listed.join(", ") + if names.next().is_some() { " and more columns" } else { "" }
    }

    /// Adds a warning that `rows`, out of `count` rows in all, have a `problem`.
    fn warn_of_rows(&mut self, code: &str, rows: &[u32], count: usize, problem: &str) {
        if rows.is_empty() {
            return;
        }
        let listed: Vec<String> = rows.iter().take(MAX_LISTED_ROWS).map(u32::to_string).collect();
        let ellipsis = if rows.len() > listed.len() { ", …" } else { "" };
        let message = format!("{} of {count} rows {problem}: {}{ellipsis}", rows.len(), listed.join(", "));
        self.warnings.push(Warning::new(code, message));
    }
}

fn not_finite((row, column): (usize, usize), value: f64) -> Error {
    let shown = if value.is_nan() { "NaN or null".into() } else { value.to_string() };
    let detail =
        format!("`points`: row {row}, column {column} is {shown}; numbers must be finite: {MISSING_VALUE_ADVICE}");
    Code::InvalidData.because(detail).suggesting(SKIP_MISSING)
}

fn zero_rows<T: Scalar>(values: &[T], width: usize, control: &Control) -> Result<Buffer<u32>> {
    let rows = (0..).zip(values.chunks_exact(width));
    rows.filter(|(_, row)| row.iter().all(|&value| widen(value) == 0.0)).map(|(row, _)| row).collect_in(control)
}

fn has_missing_value(row: &[impl Scalar]) -> bool {
    row.iter().any(|&value| !widen(value).is_finite())
}

/// The all-zero rows of a matrix of embeddings, which is what a failed embedding call usually leaves. A matrix counts
/// as embeddings if more than 3/4 of the values in each sampled nonzero row are not integers.
fn failed_embeddings<T: Scalar>(values: &[T], width: usize, control: &Control) -> Result<Buffer<u32>> {
    let values_of = |row: usize| values[row * width..][..width].iter().map(|&value| widen(value));
    let is_zero = |row: usize| values_of(row).all(|value| value == 0.0);
    let is_dense = |row: usize| 4 * values_of(row).filter(|value| value.fract() != 0.0).count() > 3 * width;
    let count = values.len() / width;
    let mut sample = evenly_spaced(count, EMBEDDING_SAMPLE_SIZE).filter(|&row| !is_zero(row)).peekable();
    let are_embeddings = width >= MIN_EMBEDDING_WIDTH && sample.peek().is_some() && sample.all(is_dense);
    if are_embeddings { zero_rows(values, width, control) } else { Ok(Buffer::default()) }
}

/// The rows of a scan that lie at the origin, where scanners and depth cameras put a pixel without a return. The origin may
/// also be an ordinary vertex, and a mesh may repeat every vertex. So it needs more than twice the median number of copies.
fn failed_returns<T: Scalar>(values: &[T], width: usize, control: &Control) -> Result<Buffer<u32>> {
    let values_of = |row: usize| values[row * width..][..width].iter().map(|&value| widen(value));
    let is_zero = |row: usize| values_of(row).all(|value| value == 0.0);
    let count = values.len() / width;
    // A single coordinate, such as the height, is 0 for many valid points.
    let zeros = (0..count as u32).filter(|&row| width > 1 && is_zero(row as usize)).collect_in(control)?;
    if zeros.is_empty() {
        return Ok(zeros);
    }
    let others = (0..count).filter(|&row| !is_zero(row));
    let sample = others.step_by((count - zeros.len()).div_ceil(COPIES_SAMPLE_SIZE).max(1));
    let copies_of = |row| (0..count).filter(|&other| values_of(other).eq(values_of(row))).count().max(1) as f64;
    let typical_copies = median(&mut sample.map(copies_of).collect::<Vec<_>>());
    let is_heap = typical_copies.is_some_and(|copies| zeros.len() as f64 > 2.0 * copies);
    Ok(if is_heap { zeros } else { Buffer::default() })
}

/// Changes the kind of a numeric column to `Binary` if it has exactly two distinct values, and back to `Number` if it
/// has more.
pub fn mark_binary_columns(columns: &mut ColumnRoles, values: &Values) {
    // The first two distinct values of each dimension, with NaN for a free slot. `None` once a third value has been
    // seen.
    let mut seen = vec![Some([f64::NAN; 2]); columns.dimensions()];
    let mut undecided: Vec<usize> = (0..seen.len()).collect();
    with_values!(values, values => for row in values.chunks(seen.len().max(1)) {
        undecided.retain(|&dimension| {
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

/// Keeps the columns of an array that the `columns` option lists by number, and returns their roles.
fn select_array_columns(points: &mut Tensor, options: &TableOptions, control: &Control) -> Result<ColumnRoles> {
    let width = points.shape[1];
    let is_kept = match &options.columns {
        Some(list) => column_mask("columns", list, width)?,
        None => vec![true; width],
    };
    let is_categorical = match &options.categorical_columns {
        Some(list) => column_mask("categorical_columns", list, width)?,
        None => vec![false; width],
    };
    let (kept, ignored): (Vec<usize>, Vec<usize>) = (0..width).partition(|&column| is_kept[column]);
    if !ignored.is_empty() {
        points.values.retain_rows(1, |index| is_kept[index % width], control)?;
        points.shape[1] = kept.len();
    }
    let kind = |&column: &usize| if is_categorical[column] { FeatureKind::Category } else { FeatureKind::Number };
    Ok(ColumnRoles {
        features: kept.iter().map(|column| (column.to_string(), 1)).collect(),
        kinds: kept.iter().map(kind).collect(),
        ignored: ignored.iter().map(usize::to_string).collect(),
        ..ColumnRoles::default()
    })
}

/// For each of `width` columns, whether its number occurs in the comma-separated `list`.
fn column_mask(option: &str, list: &str, width: usize) -> Result<Vec<bool>> {
    let mut is_listed = vec![false; width];
    for name in list.split(',') {
        let Some(column) = name.trim().parse::<usize>().ok().filter(|&column| column < width) else {
            let name = quoted(name);
            refuse!(InvalidOption, "`{option}` has {name}, but an array's {width} columns have only numbers, from 0");
        };
        is_listed[column] = true;
    }
    Ok(is_listed)
}
