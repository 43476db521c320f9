//! Works out from its first rows how a table is written: the delimiter, what stands above the
//! data, which columns hold numbers, and the decimal mark.

use super::cells::{Decimal, Notation, is_numeric};
use super::decimal_mark::notation;
use super::header::HeaderSearch;
use super::options::TableOptions;
use super::records::{Delimiter, Record, Records};
use super::sample::{Content, contents, first_rows, is_comment, likeliest_delimiter, usual_width};
use crate::error::{Result, Warning, refuse};

pub struct Layout<'a> {
    pub records: Records<'a>,
    pub first_data_line: usize,
    pub header: Option<Vec<String>>,
    pub contents: Vec<Content>,
    pub notation: Notation,
    /// The first rows of data.
    pub sample: Vec<Record<'a>>,
    pub warnings: Vec<Warning>,
}

impl Layout<'_> {
    pub fn is_comment(&self, record: &Record) -> bool {
        is_comment(record, &self.contents)
    }
}

pub fn detect<'a>(text: &'a str, options: &TableOptions, most_cells: usize) -> Result<Layout<'a>> {
    // Excel reads, and some programs write, a first line that names the delimiter.
    let declared = text.strip_prefix("sep=").and_then(|rest| {
        Delimiter::ALL.into_iter().find(|delimiter| rest.as_bytes().first() == Some(&delimiter.byte()))
    });
    let text = if declared.is_some() { &text[5..] } else { text };
    let stated = options.delimiter.or(declared);
    let delimiter = stated.unwrap_or_else(|| likeliest_delimiter(text, most_cells));
    let mut records = Records::new(text, delimiter, most_cells);
    let (mut rows, failure) = first_rows(records.clone());
    failure?;
    let width = usual_width(&rows);
    let contents = contents(&rows, width);
    let is_guessed_comma = delimiter == Delimiter::Comma && stated.is_none();
    if is_guessed_comma && options.decimal == Some(Decimal::Comma) && width > 1 && !text.contains('"') {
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
    if width == 1 {
        records.keeps_empty_quotes = true;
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
    if let Some((line, _)) =
        header.as_ref().filter(|header| options.header.is_none() && header.1.iter().all(|name| is_numeric(name)))
    {
        warnings.push(Warning::new(
            "header_inferred",
            format!(
                "line {line} counts up from 0, so it was taken as column names; if it is a point, set `header` to false"
            ),
        ));
    }
    let contents = self::contents(&sample, width);
    let notation = notation(text, &sample, &contents, delimiter, options)?;
    Ok(Layout { records, first_data_line, header: header.map(|header| header.1), contents, notation, sample, warnings })
}
