//! From arrays of numbers to a matrix of features: checks their shape, chooses among an array's columns, and leaves
//! out rows with missing values.

use std::sync::Arc;

use super::cells::Tensor;
use super::column_roles::{ColumnRoles, Features, Reading, SkippedRow};
use super::names::{Name, Names};
use super::options::TableOptions;
use super::rows::Rows;
use super::schema::IF_MISSING;
use crate::linalg::{first_not_finite, widen, with_values};
use crate::prelude::*;

impl Rows {
    /// Checks `points`, which are these rows' own or came apart from them.
    pub fn features(&mut self, points: Tensor, options: &TableOptions, control: &Control) -> Result<Features> {
        let mut points = points.flattened();
        if let [rows, width] = points.shape[..] {
            let wanted = options.columns.clone().or_else(|| remembered_columns(&options.remembered, width));
            if self.reading.is_none() && (wanted.is_some() || options.skips_missing()) {
                let columns = Arc::new(choose_columns(&mut points, wanted.as_deref())?);
                self.reading = Some(Reading { format: "array", columns, rows, skipped: Buffer::default() });
            }
            if let Some(reading) = self.reading.as_mut().filter(|_| options.skips_missing()) {
                reading.skipped = skip_incomplete_rows(&mut points, control)?;
                reading.rows = points.shape[0];
                self.warnings.extend(skipped_rows(&reading.skipped, rows)?);
            }
            if let Some((at, value)) = with_values!(&points.values, values => first_not_finite(values)) {
                let cell = format!("row {}, column {}", at / points.shape[1], at % points.shape[1]);
                let shown = if value.is_nan() { "NaN or null".into() } else { value.to_string() };
                refuse!(InvalidData, "`points`: {cell} is {shown}; numbers must be finite: {IF_MISSING}");
            }
        }
        let columns = self.reading.as_ref().map(|reading| reading.columns.clone()).unwrap_or_default();
        Ok(Features { matrix: points.into_matrix("points", control)?, columns })
    }

    pub fn skipped(&self) -> &[SkippedRow] {
        self.reading.as_ref().map_or(&[], |reading| &reading.skipped)
    }

    /// Takes the skipped rows' names out of `ids` and `labels`, and notes them with those rows. The other rows keep
    /// their row numbers as ids.
    pub fn set_aside_skipped(
        &mut self,
        ids: &mut Option<Names>,
        labels: &mut Option<Names>,
        control: &Control,
    ) -> Result<()> {
        let Some(Reading { skipped, rows, .. }) = self.reading.as_mut().filter(|reading| !reading.skipped.is_empty())
        else {
            return Ok(());
        };
        if ids.is_none() {
            *ids = Some((0..*rows + skipped.len()).map(|row| Some(Name::Integer(row as i128))).collect_in(control)?);
        }
        for skipped in skipped.iter_mut() {
            let take = |names: &mut Option<Names>| names.as_mut()?[skipped.row as usize].take();
            skipped.id = take(ids);
            skipped.label = take(labels);
        }
        ids.iter_mut().chain(labels).for_each(|names| drop_skipped(names, skipped));
        Ok(())
    }
}

/// Removes the skipped rows' entries from a list that has one for every row.
pub fn drop_skipped<T>(list: &mut Buffer<T>, skipped: &[SkippedRow]) {
    let mut rows = 0..;
    let mut skipped = skipped.iter().peekable();
    list.retain(|_| rows.next().is_some_and(|row| skipped.next_if(|skipped| skipped.row == row).is_none()));
}

/// The columns that a dataset took from an array of this `width`, if it left out some and gave none another role.
fn remembered_columns(known: &ColumnRoles, width: usize) -> Option<String> {
    let names: Vec<&str> = known.features.iter().map(|(name, _)| &name[..]).collect();
    let is_array =
        !known.has_header && known.id.is_none() && known.label.is_none() && known.dimensions() == names.len();
    (is_array && !known.ignored.is_empty() && known.len() == width).then(|| names.join(","))
}

fn skip_incomplete_rows(points: &mut Tensor, control: &Control) -> Result<Buffer<SkippedRow>> {
    let width = points.shape[1].max(1);
    let is_complete = with_values!(&points.values, values => {
        values.chunks(width).map(|row| row.iter().all(|&value| widen(value).is_finite())).collect_in(control)?
    });
    let incomplete = (0..).zip(&is_complete).filter(|(_, is_complete)| !**is_complete);
    let skipped = incomplete.map(|(row, _)| SkippedRow { row, id: None, label: None }).collect_in(control)?;
    points.values.retain_rows(width, |row| is_complete[row]);
    points.shape[0] -= skipped.len();
    Ok(skipped)
}

/// An array's columns have only numbers to go by.
fn choose_columns(points: &mut Tensor, wanted: Option<&str>) -> Result<ColumnRoles> {
    let width = points.shape[1];
    let mut is_kept = vec![wanted.is_none(); width];
    for name in wanted.iter().flat_map(|list| list.split(',')) {
        let Some(is_kept) = name.trim().parse().ok().and_then(|column: usize| is_kept.get_mut(column)) else {
            refuse!(
                InvalidOption,
                "`columns` has {}, but an array's {width} columns have only numbers, from 0",
                quoted(name)
            );
        };
        *is_kept = true;
    }
    let named = |kept: bool| {
        (0..width).filter(|&column| is_kept[column] == kept).map(|column| column.to_string()).collect::<Vec<_>>()
    };
    let shape = ColumnRoles {
        features: named(true).into_iter().map(|name| (name, 1)).collect(),
        ignored: named(false),
        ..ColumnRoles::default()
    };
    if !shape.ignored.is_empty() {
        points.values.retain_rows(1, |at| is_kept[at % width]);
        points.shape[1] = shape.features.len();
    }
    Ok(shape)
}

fn skipped_rows(skipped: &[SkippedRow], rows: usize) -> Result<Option<Warning>> {
    if rows > 0 && skipped.len() == rows {
        refuse!(
            InvalidData,
            "every row has a missing feature, so `missing=skip` leaves none; leave out the empty columns with `ignore_columns`"
        );
    }
    let first: Vec<String> = skipped.iter().take(10).map(|skipped| skipped.row.to_string()).collect();
    let more = if skipped.len() > first.len() { ", …" } else { "" };
    let message = format!(
        "{} of {rows} rows have a missing feature, and were left out: {}{more}",
        skipped.len(),
        first.join(", ")
    );
    Ok((!skipped.is_empty()).then(|| Warning::new("rows_skipped", message)))
}
