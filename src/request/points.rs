//! The points with their ids and labels, less the rows that are skipped.

use super::data::{IDS, LABELS, POINTS, matrix};
use super::fields::{Fields, missing};
use crate::cloud::{
    Ids, Matrix, Name, Reading, SkippedRow, TableShape, first_not_finite, spellings, widen, with_values,
};
use crate::error::{Result, Warning, quoted, refuse};
use crate::read::meter::{Meter, Tensor};
use crate::read::table::IF_MISSING;

/// What the rows are called. Each list has one entry for each row that is kept.
pub struct RowNames {
    pub ids: Ids,
    /// Whether those came from the caller, and are not row numbers.
    pub has_ids: bool,
    pub labels: Option<Vec<Option<Name>>>,
}

pub fn read_points(fields: &mut Fields, meter: Meter) -> Result<Matrix> {
    let mut points = fields.tensor(&POINTS, meter)?.ok_or_else(|| missing(&POINTS))?.flattened();
    let [rows, _] = points.shape[..] else { return matrix(points, POINTS.name, meter) };
    let known = &fields.table.remembered;
    if !known.has_header && !known.ignored.is_empty() && known.columns() == points.shape[1] && fields.reading.is_none()
    {
        let names = known.features.iter().map(|feature| &feature.0[..]).collect::<Vec<_>>();
        // Only where nothing but left-out columns would be lost.
        if known.id.is_none() && known.label.is_none() && known.dimensions() == names.len() {
            fields.table.columns.get_or_insert(names.join(","));
        }
    }
    if fields.reading.is_none() && (fields.table.columns.is_some() || fields.table.skips_missing()) {
        let shape = choose_columns(&mut points, fields.table.columns.as_deref())?;
        fields.reading = Some(Reading { format: "array", shape, rows, skipped: Vec::new() });
    }
    let width = points.shape[1].max(1);
    if let Some(reading) = fields.reading.as_mut() {
        if fields.table.skips_missing() {
            meter.control.reserve(rows)?;
            let is_whole: Vec<bool> = with_values!(&points.values, values => values.chunks(width).map(|row| row.iter().all(|&value| widen(value).is_finite())).collect());
            let skipped =
                (0..).zip(&is_whole).filter(|row| !row.1).map(|row| SkippedRow { row: row.0, id: None, label: None });
            meter.control.reserve(2 * size_of::<SkippedRow>() * skipped.clone().count())?;
            reading.skipped = skipped.collect();
            points.values.retain_rows(width, |row| is_whole[row]);
            points.shape[0] -= reading.skipped.len();
            fields.warnings.extend(skipped_rows(&reading.skipped, rows)?);
        }
        reading.rows = points.shape[0];
    }
    if let Some((at, value)) = with_values!(&points.values, values => first_not_finite(values)) {
        let (row, column, shown) =
            (at / width, at % width, if value.is_nan() { "NaN or null".into() } else { value.to_string() });
        refuse!(InvalidData, "`points`: row {row}, column {column} is {shown}; numbers must be finite: {IF_MISSING}");
    }
    matrix(points, POINTS.name, meter)
}

/// An array's columns have only numbers to go by.
fn choose_columns(points: &mut Tensor, wanted: Option<&str>) -> Result<TableShape> {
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
    let shape = TableShape {
        features: named(true).into_iter().map(|name| (name, 1)).collect(),
        ignored: named(false),
        ..TableShape::default()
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

/// Takes the skipped rows' entries out of a list that has one for every row, and returns them.
pub fn take_skipped<T: Default>(list: &mut Vec<T>, skipped: &[SkippedRow]) -> Vec<T> {
    let (mut rows, mut left) = (0.., skipped.iter().peekable());
    list.extract_if(.., |_| rows.next().is_some_and(|row| left.next_if(|skipped| skipped.row == row).is_some()))
        .collect()
}

/// For so many points that were kept.
pub fn read_row_names(fields: &mut Fields, kept: usize, meter: Meter) -> Result<RowNames> {
    let count = kept + fields.reading.as_ref().map_or(0, |reading| reading.skipped.len());
    let (mut ids, mut labels) = (fields.names(&IDS, Some(count), meter)?, fields.names(&LABELS, Some(count), meter)?);
    let has_ids = ids.is_some();
    labels.iter_mut().for_each(|labels| spellings::unify(labels));
    if let Some(Reading { skipped, .. }) = fields.reading.as_mut().filter(|_| count > kept) {
        meter.control.reserve(4 * count * size_of::<Name>())?;
        let ids = ids.get_or_insert_with(|| (0..count as i128).map(|row| Some(Name::Integer(row))).collect());
        let (their_ids, their_labels) =
            (take_skipped(ids, skipped), labels.as_mut().map(|labels| take_skipped(labels, skipped)));
        skipped.iter_mut().zip(their_ids).for_each(|(row, id)| row.id = id);
        skipped.iter_mut().zip(their_labels.into_iter().flatten()).for_each(|(row, label)| row.label = label);
    }
    Ok(RowNames { ids: ids.map_or(Ok(Ids::RowNumbers(kept)), Ids::given)?, has_ids, labels })
}
