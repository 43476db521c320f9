//! Works out from its first rows how a table is written: the delimiter, what stands above the
//! data, which columns hold numbers, and the decimal mark.

use super::header::HeaderSearch;
use super::records::{Record, Records};
use super::sample::{contents, first_rows, is_comment, likeliest_delimiter, usual_width};
use crate::prelude::*;
use crate::table::{
    Content, Decimal, Delimiter, Notation, Role, Schema, TableColumn, TableOptions, is_grouped, is_numeric,
};

pub struct Layout {
    /// The bytes that a `sep=` line takes.
    start: usize,
    delimiter: Delimiter,
    most_cells: usize,
    contents: Vec<Content>,
    pub first_data_line: usize,
    pub notation: Notation,
    /// The first rows of data.
    pub sample: Vec<Vec<String>>,
}

impl Layout {
    pub fn is_comment(&self, record: &Record) -> bool {
        is_comment(record, &self.contents)
    }

    pub fn records<'a>(&self, text: &'a str) -> Records<'a> {
        let mut records = Records::new(&text[self.start..], self.delimiter, self.most_cells);
        records.keeps_empty_quotes = self.contents.len() == 1;
        records
    }
}

pub fn detect(text: &str, options: &TableOptions, most_cells: usize) -> Result<(Layout, Schema)> {
    // Excel reads, and some programs write, a first line that names the delimiter.
    let declared = text.strip_prefix("sep=").and_then(|rest| {
        Delimiter::ALL.into_iter().find(|delimiter| rest.as_bytes().first() == Some(&delimiter.byte()))
    });
    let text = if declared.is_some() { &text[5..] } else { text };
    let stated = options.dialect.delimiter.or(declared);
    let delimiter = stated.unwrap_or_else(|| likeliest_delimiter(text, most_cells));
    let (mut rows, failure) = first_rows(Records::new(text, delimiter, most_cells));
    failure?;
    let width = usual_width(&rows);
    let contents = contents(&rows, width);
    let is_guessed_comma = delimiter == Delimiter::Comma && stated.is_none();
    if is_guessed_comma && options.dialect.decimal == Some(Decimal::Comma) && width > 1 && !text.contains('"') {
        refuse!(
            AmbiguousTable,
            "commas seem to separate the columns, but `decimal` is comma; set `delimiter` to comma, or to semicolon for a single column"
        );
    }

    let (start, header) = HeaderSearch { rows: &rows, contents: &contents, options, delimiter }.find()?;
    let Some(mut first_data_line) = rows.get(start).map(|row| row.line) else {
        let seen = rows.last().map(|row| format!("; line {} is {}", row.line, row.quoted()));
        refuse!(InvalidData, "the table has no rows of numbers{}", seen.unwrap_or_default())
    };
    if width == 1
        || header.is_some() && rows[..start].last().map(|row| row.line) == header.as_ref().map(|header| header.0)
    {
        // What lies between is empty, but may be a row.
        first_data_line = header.as_ref().map_or(first_data_line, |header| header.0 + 1);
    }
    let sample: Vec<Record> = rows.split_off(start).into_iter().filter(|row| !is_comment(row, &contents)).collect();
    let titles =
        rows.iter().filter(|row| !row.starts_with_hash && header.as_ref().is_none_or(|header| header.0 != row.line));
    let mut warnings: Vec<Warning> = titles
        .take(1)
        .map(|row| {
            Warning::new("title_skipped", format!("line {} is neither the header nor data, and was skipped", row.line))
        })
        .collect();
    if let Some((line, _)) = header
        .as_ref()
        .filter(|header| options.dialect.header.is_none() && header.1.iter().all(|name| is_numeric(name)))
    {
        warnings.push(Warning::new(
            "header_inferred",
            format!(
                "line {line} counts up from 0, so it was taken as column names; if it is a point, set `header` to false"
            ),
        ));
    }
    if let (None, None, [first, _, ..]) = (&header, options.dialect.header, &sample[..])
        && first.cells.iter().zip(0..).all(|(cell, column): (_, u32)| *cell == column.to_string())
    {
        let message = format!(
            "line {} was taken as a point; if pandas numbered its columns so, set `header` to true",
            first.line
        );
        warnings.push(Warning::new("header_inferred", message));
    }
    let contents = self::contents(&sample, width);
    let notation = notation(text, &sample, &contents, delimiter, options)?;
    warnings.extend(doubt(&sample, &contents, options));
    let sample: Vec<Vec<String>> =
        sample.iter().map(|row| row.cells.iter().map(|cell| cell.to_string()).collect()).collect();
    let columns = columns(header.as_ref().map(|header| &header.1[..]), &contents, &sample);
    let schema = Schema { format: "csv", columns, has_header: header.is_some(), index_range: None, warnings };
    let start = if declared.is_some() { 5 } else { 0 };
    Ok((Layout { start, delimiter, most_cells, contents, first_data_line, notation, sample }, schema))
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

pub fn notation(
    text: &str,
    sample: &[Record],
    contents: &[Content],
    delimiter: Delimiter,
    options: &TableOptions,
) -> Result<Notation> {
    if let Some(decimal) = options.dialect.decimal {
        return Ok(Notation { decimal, certain: true });
    }
    let numbers = || numbers(sample, contents);
    let last_mark = |cell: &str| cell.chars().rfind(|character| matches!(character, '.' | ','));
    // 1,5 and 1.234,5 prove a decimal comma; 1,234 proves nothing.
    let proves = |mark: char| numbers().any(|cell| last_mark(cell) == Some(mark) && !is_grouped(cell, &[mark]));
    // Where semicolons are the custom, so are points between thousands.
    let with_point = || numbers().find(|cell| delimiter == Delimiter::Semicolon && cell.contains('.'));
    let doubtful = numbers().find(|cell| cell.contains(',')).or_else(with_point);
    let decimal = match (proves('.'), proves(','), doubtful) {
        (true, ..) => Decimal::Point,
        (_, true, _) => Decimal::Comma,
        (_, _, Some(cell)) if delimiter == Delimiter::Semicolon && cell.contains(',') => Decimal::Comma,
        (_, _, Some(cell)) => refuse!(
            AmbiguousTable,
            "in {} the mark could stand for decimals or thousands; set `decimal` to comma or point",
            quoted(cell)
        ),
        // The first rows may be all whole numbers.
        _ if delimiter == Delimiter::Semicolon && !text.contains('.') => Decimal::Comma,
        _ => Decimal::Point,
    };
    Ok(Notation { decimal, certain: false })
}

/// A warning if the mark comes from a dataset, and all that this table has is the other one.
pub fn doubt(sample: &[Record], contents: &[Content], options: &TableOptions) -> Option<Warning> {
    let decimal = options.dialect.decimal.filter(|_| options.is_decimal_remembered)?;
    let (own, other) = if decimal == Decimal::Comma { (',', '.') } else { ('.', ',') };
    let cell = numbers(sample, contents).find(|cell| cell.contains(other))?;
    let message = format!(
        "the dataset's table had a decimal {}, so the mark in {} was read as thousands; `decimal` says otherwise",
        <&str>::from(decimal),
        quoted(cell)
    );
    numbers(sample, contents).all(|cell| !cell.contains(own)).then(|| Warning::new("decimal_remembered", message))
}

fn numbers<'a>(sample: &'a [Record], contents: &'a [Content]) -> impl Iterator<Item = &'a str> {
    sample
        .iter()
        .flat_map(move |row| row.cells.iter().zip(contents))
        .filter(|(cell, content)| **content == Content::Numbers && is_numeric(cell))
        .map(|(cell, _)| cell.trim_start_matches(['-', '−']))
}
