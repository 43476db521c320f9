//! Corrects the roles and kinds that were inferred from a table's first rows, once all of its cells have been read. So the
//! result depends neither on the order of the rows nor on the size of the sample.

use super::by_name::find_columns;
use super::cells::Cell;
use super::kind::{FeatureKind, code_of};
use super::names::{count_distinct, normalize_name};
use super::notation::is_numeric;
use super::options::TableOptions;
use super::reader::Table;
use super::schema::{Content, Role};
use super::times::{DayOrder, has_unknown_zone};
use super::unreadable::UnreadableCell;
use crate::linalg::{widen, with_values};
use crate::prelude::*;

/// A column is a category if more than this fraction of its filled cells are not of any other kind, and at least
/// [`MIN_TEXT_CELLS`] are. Fewer such cells are taken as mistakes.
const MAX_UNREADABLE_FRACTION: f64 = 0.1;
const MIN_TEXT_CELLS: usize = 3;
/// A few integers may be consecutive by chance.
const MIN_COUNTER_ROWS: usize = 20;
/// A counter's distinct values are at least this fraction of its cells, and of the integers in its range. That allows for
/// rows that were repeated or removed.
const MIN_COUNTER_DENSITY: f64 = 0.9;
/// If this many first values mostly repeat, as pixels and ratings do, the other rows are not examined.
const COUNTER_PROBE_ROWS: usize = 1024;
/// Consecutive integers within this range are taken as years.
const YEARS: std::ops::RangeInclusive<f64> = 1500.0..=2200.0;
const COORDINATE_HEADINGS: [&str; 3] = ["x", "y", "z"];

/// Updates `roles` and `kinds`, and returns whether the `table` must be read again. Its features must all be single
/// columns, and `unreadable` must be sorted by column.
pub fn correct_inference(
    table: &Table,
    unreadable: &[UnreadableCell],
    (roles, kinds): (&mut [Role], &mut [FeatureKind]),
    options: &TableOptions,
    warnings: &mut Vec<Warning>,
    control: &Control,
) -> Result<bool> {
    let schema = table.schema;
    let categorical = find_columns(schema, "categorical_columns", &options.categorical_columns)?;
    let features: Vec<usize> = (0..roles.len()).filter(|&column| roles[column] == Role::Feature).collect();
    let mut feature_count = features.len();
    let mut has_changed = false;
    for (index, &column) in features.iter().enumerate().filter(|(_, column)| !categorical.contains(column)) {
        control.check()?;
        let value = |row: usize| with_values!(&table.matrix, values => widen(values[row * features.len() + index]));
        let values = (0..table.rows).map(value).filter(|value| value.is_finite());
        let rest = &unreadable[unreadable.partition_point(|cell| cell.column < column)..];
        let unreadable = &rest[..rest.partition_point(|cell| cell.column == column)];
        let described = || schema.describe(column);
        if !unreadable.is_empty() && has_many_text_cells(unreadable.len(), unreadable.len() + values.clone().count()) {
            let in_other_notation = unreadable.iter().filter(|cell| is_in_other_notation(&cell.text, kinds[column]));
            if 2 * in_other_notation.count() > unreadable.len() {
                return Err(unreadable[0].error(&unreadable[1..], schema));
            }
            kinds[column] = FeatureKind::Category;
            let problem = format!("has {} cells such as {}", unreadable.len(), quoted(&unreadable[0].text));
            let advice = "correct them to keep its order, or leave it out with `ignore_columns`";
            let message = format!("{} {problem} among its values, and was taken as a category; {advice}", described());
            warnings.push(Warning::new("mixed_column", message));
        } else if kinds[column] == FeatureKind::Category && is_nearly_all_numbers(values.clone()) {
            kinds[column] = FeatureKind::Amount;
        } else if kinds[column] == FeatureKind::Number
            && schema.columns[column].content == Content::Numbers
            && schema.has_header
            && options.columns.is_none()
            && feature_count > 1
            && !COORDINATE_HEADINGS.contains(&normalize_name(&schema.columns[column].name).as_str())
            && is_counter(values, table.rows, control)?
        {
            roles[column] = Role::Ignored;
            feature_count -= 1;
            let message =
                format!("{} only counts the rows, and was left out; `columns` can make it a feature", described());
            warnings.push(Warning::new("id_column_inferred", message));
        } else {
            continue;
        }
        has_changed = true;
    }
    Ok(has_changed)
}

fn has_many_text_cells(text_count: usize, filled_count: usize) -> bool {
    text_count >= MIN_TEXT_CELLS && text_count as f64 > MAX_UNREADABLE_FRACTION * filled_count as f64
}

/// Whether an unreadable cell is of its column's `kind` after all, with another decimal mark, order of day and month or an
/// unknown time zone. Many such cells need an option, and as a category they would be misread.
fn is_in_other_notation(text: &str, kind: FeatureKind) -> bool {
    let is_date = |order| FeatureKind::Date(order).value(Cell::Text(text), None).is_ok();
    match kind {
        FeatureKind::Date(_) => has_unknown_zone(text) || is_date(DayOrder::DayFirst) || is_date(DayOrder::MonthFirst),
        FeatureKind::Number | FeatureKind::Amount => is_numeric(text),
        _ => false,
    }
}

/// Whether the `levels` of a category are numbers but for a few texts, which then happened to come first.
fn is_nearly_all_numbers(levels: impl Iterator<Item = f64> + Clone) -> bool {
    // `true` and `false` have the values 1 and 0.
    if !levels.clone().any(|level| code_of(level).is_none() && level != 0.0 && level != 1.0) {
        return false;
    }
    let text_count = levels.clone().filter(|&level| code_of(level).is_some()).count();
    text_count > 0 && text_count as f64 <= MAX_UNREADABLE_FRACTION * levels.count() as f64
}

/// Whether the `values` of a column with this number of `rows` are consecutive integers, in any order.
fn is_counter(values: impl Iterator<Item = f64>, rows: usize, control: &Control) -> Result<bool> {
    let max_range = rows as f64 / MIN_COUNTER_DENSITY;
    let (mut min, mut max) = (f64::INFINITY, f64::NEG_INFINITY);
    let mut distinct = Buffer::new(control);
    for value in values {
        (min, max) = (min.min(value), max.max(value));
        if value.fract() != 0.0 || max - min >= max_range {
            return Ok(false);
        }
        distinct.push(value)?;
        if distinct.len() == COUNTER_PROBE_ROWS
            && 2 * count_distinct(distinct.iter().map(|value| value.to_bits())) < COUNTER_PROBE_ROWS
        {
            return Ok(false);
        }
    }
    let min_distinct = MIN_COUNTER_DENSITY * (rows as f64).max(max - min + 1.0);
    if rows < MIN_COUNTER_ROWS || max - min + 1.0 < min_distinct || YEARS.contains(&min) && YEARS.contains(&max) {
        return Ok(false);
    }
    distinct.sort_unstable_by(f64::total_cmp);
    distinct.dedup();
    Ok(distinct.len() as f64 >= min_distinct)
}
