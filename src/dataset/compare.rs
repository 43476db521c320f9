//! Pools a batch with a sample of a dataset's rows for the drift test, and describes how each column moved.

use std::collections::BTreeMap;

use super::fitted::Dataset;
use crate::analysis::{Drift, PlainValue, Pool, drift};
use crate::linalg::pca::Projection;
use crate::linalg::{Matrix, Subset, Values, write_rows};
use crate::prelude::*;
use crate::table::{FeatureKind, Features, Labels, Name, comparable_value};
use crate::transform::{Metric, TableEncoding};
use crate::util::sampling::draw;

/// The maximum sample size of the batch.
const MAX_BATCH_SAMPLE: usize = 2000;
/// The sample of the stored rows has about this many cells, within the two bounds on its rows.
const STORED_SAMPLE_CELLS: usize = 4_000_000;
const MIN_STORED_SAMPLE: usize = 2000;
const MAX_STORED_SAMPLE: usize = 10_000;
/// Labels are tested only if this fraction of the rows has one, in the batch and in the dataset.
const MIN_LABELLED_FRACTION: f64 = 0.9;

pub struct DriftReport {
    pub p_value: f64,
    /// The columns that drifted, most significant first.
    pub columns: Vec<ColumnDrift>,
}

pub struct ColumnDrift {
    pub name: String,
    pub p_value: f64,
    pub change: ColumnChange,
}

/// Each pair has the value among the stored rows, and then that in the batch.
pub enum ColumnChange {
    Number {
        medians: [PlainValue; 2],
        missing_fractions: [f64; 2],
    },
    /// The level whose share of the rows moved most.
    Category {
        level: PlainValue,
        shares: [f64; 2],
    },
}

/// The labels of the pooled rows.
struct PooledLabels<'a> {
    /// For each row, the index of its label in `names`, or NaN.
    cells: Buffer<f64>,
    names: Vec<&'a Name>,
}

impl Dataset {
    /// Tests whether a batch of `new` rows, with their `labels`, comes from the distribution of the stored rows.
    pub(super) fn drift(
        &self,
        new: &Features,
        labels: Option<&[Option<Name>]>,
        control: &Control,
    ) -> Result<DriftReport> {
        let points = self.cloud.points()?;
        let is_haversine = points.transform.metric == Metric::Haversine;
        let (stored, batch) = if points.is_encoded() || is_haversine {
            (points.features(), &points.to_feature_space(&new.matrix, control)?)
        } else {
            (&points.matrix, &points.transform_new(new.matrix.try_clone(control)?, control)?)
        };
        let stored_size =
            (STORED_SAMPLE_CELLS / stored.values_per_row().max(1)).clamp(MIN_STORED_SAMPLE, MAX_STORED_SAMPLE);
        let mut rows = sample(batch, MAX_BATCH_SAMPLE);
        let batch_rows = rows.len();
        rows.extend(sample(stored, stored_size));
        let mut features = Matrix::gathered(&rows, control)?;
        let labels = labels.map(|labels| self.pooled_labels(labels, &rows, batch_rows, control)).transpose()?.flatten();
        let label_cells = labels.as_ref().map(|labels| &labels.cells[..]);
        let kinds = &points.transform.columns.kinds_of(&features);
        let found = if features.is_sparse() {
            sparse_drift(&features, label_cells, batch_rows, control)?
        } else {
            if points.transform.encoding().is_some() && !new.matrix.is_sparse() {
                let was_missing = |row: u32, column| {
                    (row as usize) < batch_rows && !new.matrix.get(rows[row as usize].1, column).is_finite()
                };
                features = as_comparable_cells(&features, batch_rows, was_missing, control)?;
            }
            self.dense_drift(&features, kinds, label_cells, batch_rows, control)?
        };

        let describe = |(column, p_value): (Option<usize>, f64)| {
            let Some(column) = column else {
                let PooledLabels { cells, names } = labels.as_ref()?;
                let (level, shares) = largest_share_change(cells, batch_rows);
                let level = if level.is_finite() { names[level as usize].into() } else { PlainValue::Missing };
                let name = points.transform.columns.label.clone().unwrap_or("label".into());
                return Some(ColumnDrift { name, p_value, change: ColumnChange::Category { level, shares } });
            };
            let kind = kinds[column];
            let cells: Vec<f64> = (0..features.rows() as u32).map(|row| features.get(row, column)).collect();
            let plain = |value: f64| {
                let levels = if new.levels.of(value).is_some() { &new.levels } else { &*points.transform.levels };
                PlainValue::of_feature(points, column, kind, value, levels)
            };
            let change = if matches!(kind, FeatureKind::Category | FeatureKind::Binary | FeatureKind::Boolean) {
                let (level, shares) = largest_share_change(&cells, batch_rows);
                ColumnChange::Category { level: plain(level), shares }
            } else {
                let parts = [&cells[batch_rows..], &cells[..batch_rows]];
                let missing_fraction =
                    |cells: &[f64]| cells.iter().filter(|cell| !cell.is_finite()).count() as f64 / cells.len() as f64;
                ColumnChange::Number {
                    medians: parts.map(interpolated_median).map(plain),
                    missing_fractions: parts.map(missing_fraction),
                }
            };
            Some(ColumnDrift { name: points.transform.columns.name_of(column), p_value, change })
        };
        Ok(DriftReport { p_value: found.p_value, columns: found.columns.into_iter().filter_map(describe).collect() })
    }

    /// Returns `None` if too few of the pooled `rows` have a label. `sent` has the labels of the whole batch.
    fn pooled_labels<'a>(
        &'a self,
        sent: &'a [Option<Name>],
        rows: &[(&Matrix, u32)],
        batch_rows: usize,
        control: &Control,
    ) -> Result<Option<PooledLabels<'a>>> {
        let stored = &self.cloud.labels;
        let in_stored_spelling = |label| stored.class_named(label).map_or(label, |class| stored.name(class));
        let of_batch = rows[..batch_rows].iter().map(|&(_, row)| sent[row as usize].as_ref().map(in_stored_spelling));
        let labels: Vec<Option<&Name>> =
            of_batch.chain(rows[batch_rows..].iter().map(|&(_, row)| stored.of_row(row))).collect();
        let is_labelled = |labels: &[Option<&Name>]| {
            labels.iter().flatten().count() as f64 >= MIN_LABELLED_FRACTION * labels.len() as f64
        };
        if !is_labelled(&labels[..batch_rows]) || !is_labelled(&labels[batch_rows..]) {
            return Ok(None);
        }
        let mut names: Vec<&Name> = labels.iter().flatten().copied().collect();
        names.sort_unstable();
        names.dedup();
        let index = |label: &Option<&Name>| {
            label.and_then(|label| names.binary_search(&label).ok()).map_or(f64::NAN, |index| index as f64)
        };
        Ok(Some(PooledLabels { cells: labels.iter().map(index).collect_in(control)?, names }))
    }

    fn dense_drift(
        &self,
        features: &Matrix,
        kinds: &[FeatureKind],
        labels: Option<&[f64]>,
        batch_rows: usize,
        control: &Control,
    ) -> Result<Drift> {
        let points = self.cloud.points()?;
        let is_haversine = points.transform.metric == Metric::Haversine;
        // The dataset's encoding was fitted on the stored rows alone, which would bias the test against the batch.
        let mut scaled =
            if is_haversine { Some(points.transform_new(features.try_clone(control)?, control)?) } else { None };
        let mut whitened = None;
        if let Some(stored_encoding) = points.transform.encoding() {
            let is_scaled = stored_encoding.is_scaled;
            let encoding = TableEncoding::fit(features, kinds, &Labels::default(), is_scaled, control)?;
            let scaled = scaled.insert(encoding.encode(features, control)?);
            if is_scaled {
                whitened = Some(encoding.whiten(scaled, control)?);
            }
        }
        let scaled = scaled.as_ref().unwrap_or(features);
        let whitened = whitened.as_ref().unwrap_or(scaled);
        drift(&Pool { batch_rows, features, kinds, labels, scaled, whitened }, control)
    }
}

/// Undoes two differences that are no drift, or hide it. A cell that `was_missing` before it was imputed is missing again. If
/// one side of the `pool` has a column in single precision, the other side's fractions are rounded to that too.
fn as_comparable_cells(
    pool: &Matrix,
    batch_rows: usize,
    was_missing: impl Fn(u32, usize) -> bool + Sync,
    control: &Control,
) -> Result<Matrix> {
    let rounded = |value: f64| f64::from(value as f32);
    let is_single = |column: usize| {
        let is_exact = |row: usize| {
            let value = pool.get(row as u32, column);
            value.is_nan() || rounded(value) == value || was_missing(row as u32, column)
        };
        (0..batch_rows).all(is_exact) || (batch_rows..pool.rows()).all(is_exact)
    };
    let are_single: Vec<bool> = (0..pool.columns()).map(is_single).collect();
    let write = |row: u32, cells: &mut [f64]| {
        pool.read_row(row, cells);
        for (column, cell) in cells.iter_mut().enumerate() {
            if was_missing(row, column) {
                *cell = f64::NAN;
            } else if are_single[column] && cell.fract() != 0.0 {
                *cell = rounded(*cell);
            }
        }
    };
    let values = write_rows(pool.rows(), pool.columns(), |value| value, write, control)?;
    Matrix::with_missing_values(Values::Double(values.into()).narrowed(control)?, pool.columns())
}

/// The level whose share differs most between the stored rows and the batch, with those shares. Of two that moved equally far,
/// it is the one that grew. The level of missing cells is +∞.
fn largest_share_change(cells: &[f64], batch_rows: usize) -> (f64, [f64; 2]) {
    let sizes = [cells.len() - batch_rows, batch_rows];
    let mut counts = BTreeMap::<u64, [usize; 2]>::new();
    for (row, &cell) in cells.iter().enumerate() {
        counts.entry(comparable_value(cell).to_bits()).or_default()[usize::from(row < batch_rows)] += 1;
    }
    let movement = |&(_, [stored, batch]): &(u64, [usize; 2])| {
        let (before, after) = (stored * sizes[1], batch * sizes[0]);
        (before.abs_diff(after), after > before)
    };
    let (level, counts) = counts.into_iter().max_by_key(movement).unwrap_or_default();
    (f64::from_bits(level), [0, 1].map(|side| counts[side] as f64 / sizes[side] as f64))
}

/// The median of the cells that are not missing, or NaN.
fn interpolated_median(cells: &[f64]) -> f64 {
    let mut sorted: Vec<f64> = cells.iter().copied().filter(|cell| cell.is_finite()).collect();
    sorted.sort_unstable_by(f64::total_cmp);
    if sorted.is_empty() { f64::NAN } else { sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]) }
}

/// A test of each column would take time for all the zeros, so the principal axes of the `pool` stand in for them. No feature is
/// named.
fn sparse_drift(pool: &Matrix, labels: Option<&[f64]>, batch_rows: usize, control: &Control) -> Result<Drift> {
    let all = Subset { matrix: pool, rows: &(0..pool.rows() as u32).collect_in(control)? };
    let projection = Projection::to_dense(all, control)?;
    let features = &Matrix::new(Values::Single(projection.apply(all, control)?.into()), projection.width)?;
    let kinds = &vec![FeatureKind::Number; projection.width];
    let mut found = drift(&Pool { batch_rows, features, kinds, labels, scaled: features, whitened: pool }, control)?;
    found.columns.retain(|(column, _)| column.is_none());
    Ok(found)
}

fn sample(matrix: &Matrix, max_size: usize) -> Vec<(&Matrix, u32)> {
    draw(matrix.rows(), max_size.min(matrix.rows()), 0).into_iter().map(|row| (matrix, row)).collect()
}
