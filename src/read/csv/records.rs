//! Splits delimited text into rows of cells. The `csv` crate is not used because it cannot split on runs of spaces, and
//! silently reads past an unclosed quote.

use std::borrow::Cow;

use crate::prelude::*;
use crate::read::grid::{GridRow, Record, Sample};
use crate::table::{Cell, Delimiter, max_columns};

#[derive(Default)]
pub struct CsvRow<'a> {
    pub record: Record<'a>,
    /// The column and the untrimmed text of each quoted cell that has leading or trailing spaces inside its quotes.
    untrimmed: Vec<(usize, String)>,
    /// The text between each pair of delimiters. Empty unless [`Records::keeps_raw`] is set.
    raw: Vec<&'a str>,
}

impl CsvRow<'_> {
    /// A cell's text, including any spaces inside its quotes.
    pub fn unquoted(&self, column: usize) -> &str {
        match self.untrimmed.iter().find(|(other, _)| *other == column) {
            Some((_, text)) => text,
            None => &self.record.cells[column],
        }
    }
}

impl GridRow for CsvRow<'_> {
    fn line(&self) -> usize {
        self.record.line
    }

    fn cell_count(&self) -> usize {
        self.record.cells.len()
    }

    #[inline(always)]
    fn cell(&self, column: usize) -> Cell<'_> {
        Cell::Text(&self.record.cells[column])
    }

    fn text(&self, column: usize) -> Cow<'_, str> {
        Cow::Borrowed(&self.record.cells[column])
    }

    fn untrimmed_text(&self, column: usize) -> Cow<'_, str> {
        Cow::Borrowed(self.unquoted(column))
    }

    fn original(&self, column: usize) -> Cell<'_> {
        match self.raw.get(column).copied().unwrap_or_default() {
            "" => Cell::Missing,
            raw if raw.trim_start().starts_with('"') => Cell::Text(self.unquoted(column)),
            raw => Cell::Text(raw),
        }
    }
}

/// Reads the rows of a text one by one.
pub struct Records<'a> {
    /// The text that has not been read yet.
    rest: &'a str,
    line: usize,
    delimiter: Delimiter,
    /// Whether to keep the raw text of each cell, which [`GridRow::original`] needs.
    pub keeps_raw: bool,
    control: &'a Control,
}

const QUOTING_ADVICE: &str = "a quote inside a cell is written as two";

impl<'a> Records<'a> {
    pub fn new(text: &'a str, delimiter: Delimiter, control: &'a Control) -> Self {
        // DOS ends files with Ctrl-Z.
        Self { rest: text.trim_end_matches('\x1a'), line: 1, delimiter, control, keeps_raw: false }
    }

    /// Reads rows into `sample` until it is full or the text ends.
    pub fn fill(mut self, sample: &mut Sample<'a>) -> Result<()> {
        let mut row = CsvRow::default();
        while !sample.is_full() && self.read(&mut row)? {
            if !row.record.is_blank() {
                sample.push(row.record.clone());
            }
        }
        Ok(())
    }

    /// Reads the next row, which may be empty, into `row`. Returns false at the end of the text.
    pub fn read(&mut self, row: &mut CsvRow<'a>) -> Result<bool> {
        if self.rest.is_empty() {
            return Ok(false);
        }
        self.control.check()?;
        let delimiter = self.delimiter.byte();
        let splits_on_spaces = self.delimiter == Delimiter::Space;
        let is_padding = |byte: u8| byte == b' ' || (byte == b'\t' && delimiter != b'\t');
        let ends_cell =
            |byte: u8| byte == delimiter || byte == b'\n' || byte == b'\r' || (splits_on_spaces && byte == b'\t');
        let record = &mut row.record;
        record.cells.clear();
        row.untrimmed.clear();
        row.raw.clear();
        record.quoted_cells = 0;
        record.line = self.line;
        let mut cell_start = self.rest;
        self.skip(is_padding);
        record.starts_with_hash = self.rest.starts_with('#');
        record.starts_with_quote = self.rest.starts_with('"');
        loop {
            let quoted = if self.rest.starts_with('"') {
                self.read_quoted(record.starts_with_hash, |byte| ends_cell(byte) || is_padding(byte))?
            } else {
                None
            };
            record.quoted_cells += usize::from(quoted.is_some());
            let (cell, rest) = self.rest.split_at(self.rest.bytes().position(ends_cell).unwrap_or(self.rest.len()));
            record.cells.push(match quoted {
                Some(quoted) if cell.trim().is_empty() && quoted.trim().len() < quoted.len() => {
                    row.untrimmed.push((record.cells.len(), quoted.to_string()));
                    quoted.trim().to_owned().into()
                }
                Some(quoted) if cell.trim().is_empty() => quoted,
                Some(_) => {
                    refuse!(UnreadableBody, "line {}: text follows a closing quote; {QUOTING_ADVICE}", self.line)
                }
                None => Cow::Borrowed(cell.trim()),
            });
            if record.cells.len() > max_columns(self.control) {
                let advice = "raise the limit with --max-dimensions";
                refuse!(TooLarge, "line {} has more than {} cells; {advice}", self.line, max_columns(self.control));
            }
            if self.keeps_raw {
                let raw = &cell_start[..cell_start.len() - rest.len()];
                row.raw.push(if splits_on_spaces { raw.trim() } else { raw });
            }
            self.rest = rest;
            let has_delimiter = !splits_on_spaces && self.rest.as_bytes().first() == Some(&delimiter);
            self.rest = &self.rest[usize::from(has_delimiter)..];
            cell_start = self.rest;
            self.skip(is_padding);
            if !has_delimiter && matches!(self.rest.as_bytes(), [] | [b'\n' | b'\r', ..]) {
                self.rest = self.rest.strip_prefix("\r\n").or(self.rest.get(1..)).unwrap_or("");
                self.line += 1;
                return Ok(true);
            }
        }
    }

    fn skip(&mut self, is_skipped: impl Fn(u8) -> bool) {
        self.rest = &self.rest[self.rest.bytes().position(|byte| !is_skipped(byte)).unwrap_or(self.rest.len())..];
    }

    /// Reads a quoted cell. `may_follow` says which bytes may follow the closing quote. On a line that may be a
    /// comment, a quote that is not properly closed on that line is an ordinary character, and the result is `None`.
    fn read_quoted(&mut self, in_comment: bool, may_follow: impl Fn(u8) -> bool) -> Result<Option<Cow<'a, str>>> {
        let inside = &self.rest[1..];
        let mut end = 0;
        let is_closed = loop {
            let stop = if in_comment { inside[end..].find(['"', '\n', '\r']) } else { inside[end..].find('"') };
            match stop {
                Some(offset) if inside.as_bytes()[end + offset] == b'"' => end += offset,
                _ => break false,
            }
            match inside.as_bytes().get(end + 1) {
                Some(b'"') => end += 2,
                next => break next.is_none_or(|&next| may_follow(next)),
            }
        };
        if !is_closed && in_comment {
            return Ok(None);
        } else if !is_closed {
            refuse!(UnreadableBody, "line {}: a quoted cell is not closed; {QUOTING_ADVICE}", self.line);
        }
        let cell = &inside[..end];
        self.line += cell.matches('\n').count();
        self.rest = &inside[end + 1..];
        let unescape = || cell.replace("\"\"", "\"").replace("\r\n", "\n").replace('\r', "\n");
        if cell.contains(['"', '\r']) || cell.trim().len() < cell.len() {
            // Unescaping and trimming make up to four copies of the cell.
            self.control.check_copy_fits(4 * cell.len())?;
        }
        Ok(Some(if cell.contains(['"', '\r']) { unescape().into() } else { cell.into() }))
    }
}
