//! Infers the layout of a grid from its first rows: where the data starts, the columns' names and types, and the
//! decimal mark.

use super::header::{HeaderRow, HeaderSearch};
use super::record::Record;
use super::sample::{infer_contents, is_comment, modal_width};
use crate::prelude::*;
use crate::table::{
    Content, Decimal, Delimiter, Notation, Role, Schema, TableColumn, TableOptions, is_grouped, is_numeric,
};

pub struct Layout {
    pub contents: Vec<Content>,
    pub first_data_line: usize,
    pub notation: Notation,
    /// For each column, the result of [`holds_large_integers`].
    pub holds_large_integers: Vec<bool>,
    /// The first rows of data.
    pub sample: Vec<Vec<String>>,
}

/// The text from which a grid's rows were split. The delimiter is evidence about the header and the decimal mark.
#[derive(Clone, Copy)]
pub struct DelimitedText<'a> {
    pub text: &'a str,
    pub delimiter: Delimiter,
    pub is_delimiter_guessed: bool,
}

/// Infers the layout and the schema from a sample of the first `rows`. `source` is `None` for a spreadsheet.
pub fn detect_layout(
    format: &'static str,
    mut rows: Vec<Record>,
    source: Option<DelimitedText>,
    options: &TableOptions,
) -> Result<(Layout, Schema)> {
    let width = modal_width(&rows);
    let contents = infer_contents(&rows, width);
    let guessed_comma = source.filter(|source| source.delimiter == Delimiter::Comma && source.is_delimiter_guessed);
    if options.dialect.decimal == Some(Decimal::Comma)
        && width > 1
        && guessed_comma.is_some_and(|source| !source.text.contains('"'))
    {
        let advice = "set `delimiter` to comma, or to semicolon for a single column";
        refuse!(AmbiguousTable, "commas seem to separate the columns, but `decimal` is comma; {advice}");
    }

    let delimiter = source.map(|source| source.delimiter);
    let is_guessed_comma = guessed_comma.is_some();
    let search = HeaderSearch { rows: &rows, contents: &contents, options, delimiter, is_guessed_comma };
    let (start, header) = search.find()?;
    let Some(mut first_data_line) = rows.get(start).map(|row| row.line) else {
        let last_row = rows.last().map(|row| format!("; line {} is {}", row.line, row.quoted()));
        refuse!(InvalidData, "the table has no rows of numbers{}", last_row.unwrap_or_default())
    };
    let header_line = header.as_ref().map(|header| header.line);
    if let Some(line) = header_line
        && (width == 1 || rows[..start].last().is_some_and(|row| row.line == line))
    {
        // Empty lines directly below the header may be rows of missing values.
        first_data_line = line + 1;
    }
    let sample: Vec<Record> = rows.split_off(start).into_iter().filter(|row| !is_comment(row, &contents)).collect();
    let mut warnings = Vec::new();
    if let Some(title) = rows.iter().find(|row| !row.starts_with_hash && Some(row.line) != header_line) {
        let message = format!("line {} is neither the header nor data, and was skipped", title.line);
        warnings.push(Warning::new("title_skipped", message));
    }
    if options.dialect.header.is_none() {
        warnings.extend(numeric_header_warning(header.as_ref(), &sample));
    }

    // The types are inferred again, now without the titles and the header.
    let contents = infer_contents(&sample, width);
    let holds_large_integers: Vec<bool> = (0..width).map(|column| holds_large_integers(&sample, column)).collect();
    // Where semicolons separate the cells, a comma is the decimal mark whatever the size of the numbers.
    let may_group_with_commas = options.dialect.decimal.is_none() && delimiter != Some(Delimiter::Semicolon);
    let shows_mark = |(&content, &is_integer): (&Content, &bool)| {
        if is_integer && may_group_with_commas { Content::Text } else { content }
    };
    let evidence: Vec<Content> = contents.iter().zip(&holds_large_integers).map(shows_mark).collect();
    let numbers = unsigned_numbers(&sample, &evidence);
    let notation = match options.dialect.decimal {
        Some(decimal) => Notation { decimal, is_explicit: true },
        None => Notation { decimal: infer_decimal_mark(&numbers, source)?, is_explicit: false },
    };
    let number_with_other_mark = options.dialect.decimal.and_then(|decimal| number_with_other_mark(&numbers, decimal));
    let sample: Vec<Vec<String>> = sample.iter().map(Record::texts).collect();
    let columns = describe_columns(header.as_ref().map(|header| &header.names[..]), &contents, &sample);
    let schema =
        Schema { has_header: header.is_some(), number_with_other_mark, warnings, ..Schema::named(format, columns) };
    Ok((Layout { contents, first_data_line, notation, holds_large_integers, sample }, schema))
}

/// A first row of 0, 1, 2, … may be the column numbers that pandas writes, or a point. The warning says which was
/// assumed.
fn numeric_header_warning(header: Option<&HeaderRow>, sample: &[Record]) -> Option<Warning> {
    let counts_up = |row: &Record| row.cells.iter().enumerate().all(|(column, cell)| *cell == column.to_string());
    let message = match (header, sample) {
        (Some(HeaderRow { line, names }), _) if names.iter().all(|name| is_numeric(name)) => format!(
            "line {line} has only numbers, but was taken as column names; if it is a point, set `header` to false"
        ),
        (None, [first, _, ..]) if counts_up(first) => {
            format!("line {} was taken as a point; if pandas numbered its columns so, set `header` to true", first.line)
        }
        _ => return None,
    };
    Some(Warning::new("header_inferred", message))
}

fn describe_columns(header: Option<&[String]>, contents: &[Content], sample: &[Vec<String>]) -> Vec<TableColumn> {
    let is_filled = |&column: &usize| sample.iter().any(|row| row.get(column).is_some_and(|cell| !cell.is_empty()));
    let first_filled = (0..contents.len()).find(is_filled);
    let last_filled = (0..contents.len()).rfind(is_filled);
    let describe = |(column, &content): (usize, &Content)| {
        let name = header.map_or("", |header| &header[column]);
        // Without a header, an empty column between filled ones is missing data and not padding.
        let may_be_padding = header.is_some() || Some(column) < first_filled || Some(column) > last_filled;
        let is_padding = content == Content::Nothing && name.is_empty() && may_be_padding;
        TableColumn { hint: is_padding.then_some(Role::Padding), ..TableColumn::new(name, content) }
    };
    contents.iter().enumerate().map(describe).collect()
}

/// Whether a column's numbers are integers, with a plain one of three digits or more. Beside 950, `1,000` is a thousand.
fn holds_large_integers(sample: &[Record], column: usize) -> bool {
    let cells = sample.iter().filter_map(|row| row.cells.get(column)).filter(|cell| is_numeric(cell));
    let mut numbers = cells.map(|cell| cell.trim_start_matches(['-', '−']));
    let is_plain = |number: &str| number.bytes().all(|byte| byte.is_ascii_digit());
    numbers.clone().all(|number| is_plain(number) || is_grouped(number, &[',']))
        && numbers.any(|number| is_plain(number) && number.len() >= 3)
}

/// The numbers in the sample's numeric columns, without their signs.
fn unsigned_numbers<'a>(sample: &'a [Record], contents: &'a [Content]) -> Vec<&'a str> {
    let cells = sample.iter().flat_map(|row| row.numeric_cells(contents));
    cells.filter(|cell| is_numeric(cell)).map(|cell| cell.trim_start_matches(['-', '−'])).collect()
}

fn infer_decimal_mark(numbers: &[&str], source: Option<DelimitedText>) -> Result<Decimal> {
    let last_mark = |number: &str| number.chars().rfind(|character| matches!(character, '.' | ','));
    // 1,5 and 1.234,5 prove a decimal comma, but 1,234 proves nothing.
    let is_proven =
        |mark: char| numbers.iter().any(|number| last_mark(number) == Some(mark) && !is_grouped(number, &[mark]));
    if is_proven('.') {
        return Ok(Decimal::Point);
    }
    if is_proven(',') {
        return Ok(Decimal::Comma);
    }
    // The locales that separate cells with semicolons use a decimal comma, and a point between thousands.
    let with_semicolons = source.filter(|source| source.delimiter == Delimiter::Semicolon);
    let first_with = |mark: char| numbers.iter().find(|number| number.contains(mark));
    match (with_semicolons, first_with(','), first_with('.')) {
        (Some(_), Some(_), _) => Ok(Decimal::Comma),
        (None, Some(number), _) | (Some(_), None, Some(number)) => {
            let advice = "set `decimal` to comma or point";
            refuse!(AmbiguousTable, "in {} the mark could stand for decimals or thousands; {advice}", quoted(number))
        }
        // The sample has only integers, so the rest of the text decides.
        (Some(source), None, None) if !source.text.contains('.') => Ok(Decimal::Comma),
        _ => Ok(Decimal::Point),
    }
}

/// See [`Schema::number_with_other_mark`].
fn number_with_other_mark(numbers: &[&str], decimal: Decimal) -> Option<String> {
    let (mark, other_mark) = if decimal == Decimal::Comma { (',', '.') } else { ('.', ',') };
    if numbers.iter().any(|number| number.contains(mark)) {
        return None;
    }
    numbers.iter().find(|number| number.contains(other_mark)).map(|number| number.to_string())
}
