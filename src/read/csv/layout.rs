//! Works out from its first rows how a table is written: the delimiter, what stands above the
//! data, which columns hold numbers, and the decimal mark.

use super::header::{HeaderRow, HeaderSearch};
use super::records::{Record, Records};
use super::sample::{contents, first_rows, is_comment, likeliest_delimiter, usual_width};
use crate::prelude::*;
use crate::table::{
    Content, Decimal, Delimiter, Notation, Role, Schema, TableColumn, TableOptions, is_grouped, is_numeric,
};

pub struct Layout {
    /// The offset of the text after any `sep=` declaration.
    offset: usize,
    delimiter: Delimiter,
    pub contents: Vec<Content>,
    pub first_data_line: usize,
    pub notation: Notation,
    /// The first rows of data.
    pub sample: Vec<Vec<String>>,
}

impl Layout {
    pub fn records<'a>(&self, text: &'a str, control: &'a Control) -> Records<'a> {
        let mut records = Records::new(&text[self.offset..], self.delimiter, control);
        records.keeps_empty_quotes = self.contents.len() == 1;
        records
    }
}

pub fn detect(text: &str, options: &TableOptions, control: &Control) -> Result<(Layout, Schema)> {
    // Excel reads, and some programs write, a first line that names the delimiter.
    let is_declared = |delimiter: &Delimiter| text.starts_with(&format!("sep={}", char::from(delimiter.byte())));
    let declared = Delimiter::ALL.into_iter().find(is_declared);
    let offset = if declared.is_some() { "sep=,".len() } else { 0 };
    let text = &text[offset..];
    let stated = options.dialect.delimiter.or(declared);
    let delimiter = stated.unwrap_or_else(|| likeliest_delimiter(text, control));
    let (mut rows, failure) = first_rows(Records::new(text, delimiter, control));
    failure?;
    let width = usual_width(&rows);
    let contents = contents(&rows, width);
    let is_guessed_comma = delimiter == Delimiter::Comma && stated.is_none();
    if is_guessed_comma && options.dialect.decimal == Some(Decimal::Comma) && width > 1 && !text.contains('"') {
        let advice = "set `delimiter` to comma, or to semicolon for a single column";
        refuse!(AmbiguousTable, "commas seem to separate the columns, but `decimal` is comma; {advice}");
    }

    let (start, header) = HeaderSearch { rows: &rows, contents: &contents, options, delimiter }.find()?;
    let Some(mut first_data_line) = rows.get(start).map(|row| row.line) else {
        let seen = rows.last().map(|row| format!("; line {} is {}", row.line, row.quoted()));
        refuse!(InvalidData, "the table has no rows of numbers{}", seen.unwrap_or_default())
    };
    let header_line = header.as_ref().map(|header| header.line);
    if let Some(line) = header_line
        && (width == 1 || rows[..start].last().is_some_and(|row| row.line == line))
    {
        // Empty lines below the header may be rows of missing values.
        first_data_line = line + 1;
    }
    let sample: Vec<Record> = rows.split_off(start).into_iter().filter(|row| !is_comment(row, &contents)).collect();
    let mut warnings = Vec::new();
    if let Some(title) = rows.iter().find(|row| !row.starts_with_hash && Some(row.line) != header_line) {
        let message = format!("line {} is neither the header nor data, and was skipped", title.line);
        warnings.push(Warning::new("title_skipped", message));
    }
    if options.dialect.header.is_none() {
        warnings.extend(numbered_header_warning(header.as_ref(), &sample));
    }

    let contents = self::contents(&sample, width);
    let decimal = options.dialect.decimal.map_or_else(|| infer_decimal(text, &sample, &contents, delimiter), Ok)?;
    let notation = Notation { decimal, certain: options.dialect.decimal.is_some() };
    warnings.extend(remembered_decimal_warning(&sample, &contents, options));
    let sample: Vec<Vec<String>> = sample.iter().map(Record::texts).collect();
    let columns = columns(header.as_ref().map(|header| &header.names[..]), &contents, &sample);
    let schema = Schema { format: "csv", columns, has_header: header.is_some(), index_range: None, warnings };
    Ok((Layout { offset, delimiter, contents, first_data_line, notation, sample }, schema))
}

/// A first row of 0, 1, 2, … may be pandas' column numbers or a point. Says which it was taken for.
fn numbered_header_warning(header: Option<&HeaderRow>, sample: &[Record]) -> Option<Warning> {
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

fn columns(header: Option<&[String]>, contents: &[Content], sample: &[Vec<String>]) -> Vec<TableColumn> {
    let is_filled = |&column: &usize| sample.iter().any(|row| row.get(column).is_some_and(|cell| !cell.is_empty()));
    let first = (0..contents.len()).find(is_filled);
    let last = (0..contents.len()).rfind(is_filled);
    let column = |(column, &content): (usize, &Content)| {
        let name = header.map_or("", |header| &header[column]);
        // Without a header, an empty column between filled ones is missing data.
        let is_outside = header.is_some() || Some(column) < first || Some(column) > last;
        let is_padding = content == Content::Nothing && name.is_empty() && is_outside;
        TableColumn { hint: is_padding.then_some(Role::Padding), ..TableColumn::new(name, content) }
    };
    contents.iter().enumerate().map(column).collect()
}

fn infer_decimal(text: &str, sample: &[Record], contents: &[Content], delimiter: Delimiter) -> Result<Decimal> {
    let numbers = || numbers(sample, contents);
    let last_mark = |cell: &str| cell.chars().rfind(|character| matches!(character, '.' | ','));
    // 1,5 and 1.234,5 prove a decimal comma; 1,234 proves nothing.
    let proves = |mark: char| numbers().any(|cell| last_mark(cell) == Some(mark) && !is_grouped(cell, &[mark]));
    // Where semicolons are the custom, so are points between thousands.
    let with_point = || numbers().find(|cell| delimiter == Delimiter::Semicolon && cell.contains('.'));
    let doubtful = numbers().find(|cell| cell.contains(',')).or_else(with_point);
    match (proves('.'), proves(','), doubtful) {
        (true, ..) => Ok(Decimal::Point),
        (_, true, _) => Ok(Decimal::Comma),
        (_, _, Some(cell)) if delimiter == Delimiter::Semicolon && cell.contains(',') => Ok(Decimal::Comma),
        (_, _, Some(cell)) => {
            let advice = "set `decimal` to comma or point";
            refuse!(AmbiguousTable, "in {} the mark could stand for decimals or thousands; {advice}", quoted(cell))
        }
        // The first rows may be all whole numbers.
        _ if delimiter == Delimiter::Semicolon && !text.contains('.') => Ok(Decimal::Comma),
        _ => Ok(Decimal::Point),
    }
}

/// A warning if the decimal mark comes from a dataset, and this table has only the other mark.
fn remembered_decimal_warning(sample: &[Record], contents: &[Content], options: &TableOptions) -> Option<Warning> {
    let decimal = options.dialect.decimal.filter(|_| options.is_decimal_remembered)?;
    let (mark, other_mark) = if decimal == Decimal::Comma { (',', '.') } else { ('.', ',') };
    let cell = numbers(sample, contents).find(|cell| cell.contains(other_mark))?;
    let message = format!(
        "the dataset's table had a decimal {}, so the mark in {} was read as thousands; `decimal` says otherwise",
        <&str>::from(decimal),
        quoted(cell)
    );
    numbers(sample, contents).all(|cell| !cell.contains(mark)).then(|| Warning::new("decimal_remembered", message))
}

/// The sample's numbers, without their signs.
fn numbers<'a>(sample: &'a [Record], contents: &'a [Content]) -> impl Iterator<Item = &'a str> {
    let cells = sample.iter().flat_map(move |row| row.numeric_cells(contents));
    cells.filter(|cell| is_numeric(cell)).map(|cell| cell.trim_start_matches(['-', '−']))
}
