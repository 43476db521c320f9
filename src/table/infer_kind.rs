//! Tells from a column's cells what kind of feature it is, or that it is none.

use super::by_name::{find_columns, remembered_features};
use super::cells::Cell;
use super::kind::FeatureKind;
use super::names::{Name, count_distinct, lease_name_table};
use super::notation::is_absent;
use super::options::TableOptions;
use super::reader::TableReader;
use super::schema::{Content, Role};
use super::times::{DayOrder, parse_date};
use crate::prelude::*;

pub const SAMPLE_ROWS: usize = 200;
/// Text whose cells have more words than this, on average, is prose.
const MAX_WORDS: usize = 8;
/// Fewer cells than this are too few to tell a category from free text by how they repeat.
const MIN_CELLS: usize = 20;
/// A column that starts with missing cells is searched for its first filled ones. Each search is a pass over the file.
const MAX_SEARCHED_COLUMNS: usize = 64;

/// The kind that at least half of the filled `cells` can be read as. Any stray cell is then refused, by its row.
pub fn kind_of_text(cells: &[String]) -> FeatureKind {
    let filled = || cells.iter().filter(|cell| !is_absent(cell.trim()));
    let most_are = |kinds: &[FeatureKind]| {
        let fits = |cell: &&String| kinds.iter().any(|kind| kind.value(Cell::Text(cell), None).is_ok());
        2 * filled().filter(fits).count() >= filled().count()
    };
    let dates = [FeatureKind::Date(DayOrder::DayFirst), FeatureKind::Date(DayOrder::MonthFirst)];
    if filled().next().is_none() {
        FeatureKind::Category
    } else if most_are(&[FeatureKind::Amount]) {
        FeatureKind::Amount
    } else if most_are(&dates) {
        FeatureKind::Date(DayOrder::Unknown)
    } else if most_are(&[FeatureKind::Duration]) {
        FeatureKind::Duration
    } else {
        FeatureKind::Category
    }
}

/// A column's first filled cells, however far down they are.
pub fn first_filled(reader: &dyn TableReader, column: usize, control: &Control) -> Result<Vec<String>> {
    let mut cells = reader.sample(column, SAMPLE_ROWS, control)?;
    cells.retain(|cell| !cell.is_empty());
    if cells.is_empty() && reader.schema().columns.len() <= MAX_SEARCHED_COLUMNS {
        let names = reader.read_names(column, None, control)?;
        cells.extend(names.iter().flatten().map(Name::to_string).filter(|cell| !is_absent(cell)).take(SAMPLE_ROWS));
    }
    Ok(cells)
}

/// Whether a column of text holds remarks, names or the like, which hardly repeat and so say nothing as a category.
/// `may_read_column` is asked before all of it is read.
pub fn is_free_text(
    reader: &dyn TableReader,
    column: usize,
    control: &Control,
    may_read_column: impl FnOnce() -> bool,
) -> Result<bool> {
    let sample = first_filled(reader, column, control)?;
    let words: usize = sample.iter().map(|cell| cell.split_whitespace().count()).sum();
    let distinct = count_distinct(&sample);
    if kind_of_text(&sample) != FeatureKind::Category || 2 * distinct <= sample.len() {
        return Ok(false);
    } else if words > MAX_WORDS * sample.len() || !may_read_column() {
        return Ok(true);
    }
    // All rows are read, since a category of many levels looks like free text in the first few.
    let names = reader.read_names(column, None, control)?;
    let _memory = lease_name_table(names.len(), control)?;
    let filled = names.iter().flatten().count();
    let distinct = count_distinct(names.iter().flatten());
    Ok(2 * distinct > filled && (filled >= MIN_CELLS || distinct == filled))
}

/// The kind of each column that is a feature.
pub fn kinds(
    reader: &dyn TableReader,
    roles: &[Role],
    options: &TableOptions,
    control: &Control,
) -> Result<Vec<FeatureKind>> {
    let schema = reader.schema();
    let features = (0..roles.len()).filter(|&column| roles[column] == Role::Feature);
    let mut kinds = vec![FeatureKind::Number; roles.len()];
    if options.is_for_dataset {
        // A few new rows could be read in another way than the stored ones were.
        let columns = remembered_features(schema, &options.remembered).unwrap_or_else(|| features.collect());
        columns.into_iter().zip(&options.remembered.kinds).for_each(|(column, &kind)| kinds[column] = kind);
        return Ok(kinds);
    }
    let categorical = find_columns(schema, "categorical_columns", &options.categorical_columns)?;
    for column in features {
        kinds[column] = match schema.columns[column].content {
            Content::Vectors(_) if categorical.contains(&column) => {
                refuse!(InvalidOption, "`categorical_columns` names {}, which holds vectors", schema.describe(column))
            }
            _ if categorical.contains(&column) => FeatureKind::Category,
            Content::Times => FeatureKind::Date(DayOrder::Unknown),
            Content::Booleans => FeatureKind::Boolean,
            Content::Numbers if schema.columns[column].holds_durations() => FeatureKind::Duration,
            content @ (Content::Text | Content::Nothing) => {
                let sample = first_filled(reader, column, control)?;
                match kind_of_text(&sample) {
                    FeatureKind::Date(_) => FeatureKind::Date(day_order(reader, column, &sample, control)?),
                    _ if content == Content::Nothing && sample.is_empty() => FeatureKind::Number,
                    kind => kind,
                }
            }
            _ => FeatureKind::Number,
        };
    }
    Ok(kinds)
}

/// The one order in which the whole column's dates can be read.
fn day_order(reader: &dyn TableReader, column: usize, sample: &[String], control: &Control) -> Result<DayOrder> {
    let readings = |cell: &str| [DayOrder::DayFirst, DayOrder::MonthFirst].map(|order| parse_date(cell.trim(), order));
    let is_settled =
        |cell: &String| readings(cell) == [None; 2] || parse_date(cell.trim(), DayOrder::Unknown).is_some();
    if sample.iter().all(is_settled) {
        return Ok(DayOrder::Unknown);
    }
    let shown_order = |cell: &str| match readings(cell) {
        [Some(_), None] => Some(DayOrder::DayFirst),
        [None, Some(_)] => Some(DayOrder::MonthFirst),
        _ => None,
    };
    if let Some(order) = sample.iter().find_map(|cell| shown_order(cell)) {
        return Ok(order);
    }
    let mut doubtful = None;
    for name in reader.read_names(column, None, control)?.iter().flatten() {
        control.check()?;
        let cell = name.to_string();
        if let Some(order) = shown_order(&cell) {
            return Ok(order);
        } else if doubtful.is_none() && matches!(readings(&cell), [one, other] if one != other) {
            doubtful = Some(name.quoted());
        }
    }
    let Some(date) = doubtful else { return Ok(DayOrder::DayFirst) };
    let fault = format!("has dates such as {date}, and none shows whether the day or the month comes first");
    let advice = "write them as 2024-12-31, or leave the column out with `ignore_columns`";
    refuse!(AmbiguousTable, "{} {fault}; {advice}", reader.schema().describe(column))
}
