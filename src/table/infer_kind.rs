//! Infers the kind of a feature from its cells, and recognises free text, which is not a feature.

use super::by_name::find_columns;
use super::cells::Cell;
use super::kind::FeatureKind;
use super::names::count_distinct;
use super::notation::is_absent;
use super::options::TableOptions;
use super::profile::ColumnProfiles;
use super::schema::{Content, Role};
use super::times::{DayOrder, FirstDatePart, has_unknown_zone, parse_date};
use crate::prelude::*;

/// A column whose mean number of words per cell exceeds this is prose.
const MAX_CATEGORY_WORDS: usize = 8;
/// With fewer filled cells than this, a column is free text only if all of its values are distinct.
const MIN_FREE_TEXT_CELLS: usize = 20;

/// The kind that can parse at least half of the cells that are not missing. Reading the column then fails on any cell
/// of another kind, and the error names its row.
pub fn kind_of_text(cells: &[String]) -> FeatureKind {
    let values: Vec<&String> = cells.iter().filter(|cell| !is_absent(cell.trim())).collect();
    let half_parse_as = |kinds: &[FeatureKind]| {
        let parses = |cell: &str| kinds.iter().any(|kind| kind.value(Cell::Text(cell), None).is_ok());
        2 * values.iter().filter(|cell| parses(cell)).count() >= values.len()
    };
    if values.is_empty() || are_padded_codes(cells) {
        FeatureKind::Category
    } else if half_parse_as(&[FeatureKind::Amount]) {
        FeatureKind::Amount
    } else if half_parse_as(&[FeatureKind::Date(DayOrder::DayFirst), FeatureKind::Date(DayOrder::MonthFirst)])
        || values.iter().all(|cell| has_unknown_zone(cell.trim()))
    {
        FeatureKind::Date(DayOrder::Unknown)
    } else if half_parse_as(&[FeatureKind::Duration]) {
        FeatureKind::Duration
    } else {
        FeatureKind::Category
    }
}

/// Whether the cells are codes such as 04417: digits of one length, some with a leading zero. Two digits are more often a
/// month or an hour.
fn are_padded_codes(cells: &[String]) -> bool {
    const MIN_DIGITS: usize = 3;
    let mut values = cells.iter().map(|cell| cell.trim()).filter(|cell| !is_absent(cell));
    let length = values.clone().next().map_or(0, str::len);
    length >= MIN_DIGITS
        && values.clone().all(|cell| cell.len() == length && cell.bytes().all(|byte| byte.is_ascii_digit()))
        && values.any(|cell| cell.starts_with('0'))
}

/// What a sample says about whether its column is free text.
enum TextSample {
    /// Numbers, dates, or values that repeat.
    Feature,
    Prose,
    /// Short values that are mostly distinct. A category with many levels looks like this in its first rows too, so
    /// only the whole column can decide.
    MostlyDistinct,
}

fn classify_text(sample: &[String]) -> TextSample {
    let word_count: usize = sample.iter().map(|cell| cell.split_whitespace().count()).sum();
    if kind_of_text(sample) != FeatureKind::Category || 2 * count_distinct(sample) <= sample.len() {
        TextSample::Feature
    } else if word_count > MAX_CATEGORY_WORDS * sample.len() {
        TextSample::Prose
    } else {
        TextSample::MostlyDistinct
    }
}

/// Returns those of the text `columns` that hold remarks, names or similar values, which repeat too rarely to be useful
/// as a category. It takes at most one pass over the file.
pub fn find_free_text(profiles: &mut ColumnProfiles, columns: &[usize]) -> Result<Vec<usize>> {
    // `None` for a column that is empty in the first rows.
    let mut classes = Vec::new();
    let mut to_profile = Vec::new();
    for &column in columns {
        let sample = profiles.sample(column)?;
        let class = if sample.is_empty() { None } else { Some(classify_text(&sample)) };
        if matches!(class, None | Some(TextSample::MostlyDistinct)) {
            to_profile.push(column);
        }
        classes.push(class);
    }
    profiles.load(&to_profile, None)?;

    let mut free_text = Vec::new();
    for (&column, class) in columns.iter().zip(classes) {
        let is_free_text = match class.unwrap_or_else(|| classify_text(&profiles[column].first_values())) {
            TextSample::Feature => false,
            TextSample::Prose => true,
            TextSample::MostlyDistinct => {
                let filled = profiles[column].filled_count;
                let distinct = profiles[column].distinct_count;
                2 * distinct > filled && (filled >= MIN_FREE_TEXT_CELLS || distinct == filled)
            }
        };
        if is_free_text {
            free_text.push(column);
        }
    }
    Ok(free_text)
}

/// Infers the kind of each feature column. The other columns get the default kind.
///
/// This takes at most two passes over the file: one for the columns that are empty in the first rows, unless they have
/// been profiled already, and one for dates whose order of day and month the first rows do not show.
pub fn infer_kinds(profiles: &mut ColumnProfiles, roles: &[Role], options: &TableOptions) -> Result<Vec<FeatureKind>> {
    let schema = profiles.reader.schema();
    let categorical = find_columns(schema, "categorical_columns", &options.categorical_columns)?;
    let mut kinds = vec![FeatureKind::Number; roles.len()];
    let mut initially_empty = Vec::new();
    let mut ambiguous_dates = Vec::new();
    let mut kind_of_sample = |column: usize, sample: &[String]| match kind_of_text(sample) {
        FeatureKind::Date(_) if let Some(first) = options.date_order => FeatureKind::Date(match first {
            FirstDatePart::Day => DayOrder::DayFirst,
            FirstDatePart::Month => DayOrder::MonthFirst,
        }),
        FeatureKind::Date(_) => {
            let order = day_order_of_sample(sample);
            if order.is_none() {
                ambiguous_dates.push(column);
            }
            FeatureKind::Date(order.unwrap_or(DayOrder::Unknown))
        }
        _ if sample.is_empty() && schema.columns[column].content == Content::Nothing => FeatureKind::Number,
        kind => kind,
    };
    for column in (0..roles.len()).filter(|&column| roles[column] == Role::Feature) {
        kinds[column] = match schema.columns[column].content {
            Content::Vectors(_) if categorical.contains(&column) => {
                refuse!(InvalidOption, "`categorical_columns` names {}, which holds vectors", schema.describe(column))
            }
            _ if categorical.contains(&column) => FeatureKind::Category,
            Content::Times => FeatureKind::Date(DayOrder::Unknown),
            Content::Booleans => FeatureKind::Boolean,
            Content::Numbers if schema.columns[column].holds_durations() => FeatureKind::Duration,
            // Only a format without types shows how its numbers are written.
            Content::Numbers if schema.traits.has_decimal_mark && are_padded_codes(&profiles.sample(column)?) => {
                FeatureKind::Category
            }
            Content::Text | Content::Nothing => {
                let sample = profiles.sample(column)?;
                if sample.is_empty() {
                    initially_empty.push(column);
                    continue;
                }
                kind_of_sample(column, &sample)
            }
            _ => FeatureKind::Number,
        };
    }
    profiles.load(&initially_empty, None)?;
    for column in initially_empty {
        kinds[column] = kind_of_sample(column, &profiles[column].first_values());
    }
    ambiguous_dates.sort_unstable();
    for (&column, order) in ambiguous_dates.iter().zip(day_orders_of_columns(profiles, &ambiguous_dates)?) {
        kinds[column] = FeatureKind::Date(order);
    }
    Ok(kinds)
}

/// Parses a date with the day first, and with the month first.
fn parse_both_ways(cell: &str) -> [Option<f64>; 2] {
    [DayOrder::DayFirst, DayOrder::MonthFirst].map(|order| parse_date(cell.trim(), order))
}

/// The order of day and month, if a date parses in only one of the two.
fn only_valid_order(parsed: [Option<f64>; 2]) -> Option<DayOrder> {
    match parsed {
        [Some(_), None] => Some(DayOrder::DayFirst),
        [None, Some(_)] => Some(DayOrder::MonthFirst),
        _ => None,
    }
}

/// The order of day and month in a sample of dates. It is `Unknown` if no date needs one, and `None` if some do but
/// none shows which.
fn day_order_of_sample(sample: &[String]) -> Option<DayOrder> {
    let needs_order =
        |cell: &String| parse_date(cell.trim(), DayOrder::Unknown).is_none() && parse_both_ways(cell) != [None; 2];
    if !sample.iter().any(needs_order) {
        return Some(DayOrder::Unknown);
    }
    sample.iter().find_map(|cell| only_valid_order(parse_both_ways(cell)))
}

/// What the dates of a column have shown so far about the order of day and month.
#[derive(Clone, Default)]
struct DayOrderEvidence {
    order: Option<DayOrder>,
    /// The first date whose meaning depends on the order, quoted for an error message.
    ambiguous_date: Option<String>,
}

/// Finds each column's order of day and month from its first date that allows only one, in one pass over the file.
fn day_orders_of_columns(profiles: &ColumnProfiles, columns: &[usize]) -> Result<Vec<DayOrder>> {
    let mut evidence = vec![DayOrderEvidence::default(); columns.len()];
    let examine = &mut |index: usize, cell: Cell| {
        let evidence = &mut evidence[index];
        if evidence.order.is_none()
            && let Cell::Text(text) = cell
        {
            let parsed @ [day_first, month_first] = parse_both_ways(text);
            evidence.order = only_valid_order(parsed);
            if day_first != month_first {
                evidence.ambiguous_date.get_or_insert_with(|| quoted(text));
            }
        }
        Ok(())
    };
    profiles.reader.scan_names(columns, None, examine, profiles.control)?;

    let mut orders = Vec::new();
    for (&column, DayOrderEvidence { order, ambiguous_date }) in columns.iter().zip(evidence) {
        if let (None, Some(date)) = (order, ambiguous_date) {
            let problem = format!("has dates such as {date}, and none shows whether the day or the month comes first");
            let advice = "set `date_order` to day or month, or leave the column out with `ignore_columns`";
            refuse!(AmbiguousTable, "{} {problem}; {advice}", profiles.reader.schema().describe(column));
        }
        // If no date shows the order and none depends on it, either order gives the same values.
        orders.push(order.unwrap_or(DayOrder::DayFirst));
    }
    Ok(orders)
}
