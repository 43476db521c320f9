//! Splits text into rows of cells. The `csv` crate cannot split on runs of spaces, and reads past
//! an unclosed quote in silence.

use std::borrow::Cow;

use crate::prelude::*;
use crate::table::{Content, Delimiter, most_cells};
use crate::util::control::LONG_TEXT;

#[derive(Clone, Default)]
pub struct Record<'a> {
    /// From 1, as editors count.
    pub line: usize,
    /// Trimmed, and without quotes.
    pub cells: Vec<Cow<'a, str>>,
    /// The column and untrimmed text of each cell that has spaces at its ends inside its quotes.
    padded: Vec<(usize, String)>,
    /// Each cell as it stands between its delimiters, if [`Records::keeps_raw`].
    pub raw: Vec<&'a str>,
    pub starts_with_hash: bool,
    pub starts_with_quote: bool,
    pub quoted_cells: usize,
}

impl Record<'_> {
    /// A cell with any spaces that its quotes protect.
    pub fn exact(&self, column: usize) -> &str {
        self.padded.iter().find(|cell| cell.0 == column).map_or(&self.cells[column], |cell| &cell.1)
    }

    /// The cells, cut short if they are very long.
    pub fn texts(&self) -> Vec<String> {
        self.cells.iter().map(|cell| cell[..cell.floor_char_boundary(LONG_TEXT)].into()).collect()
    }

    /// The cells that stand in columns of numbers.
    pub fn numeric_cells(&self, contents: &[Content]) -> impl Iterator<Item = &str> {
        self.cells.iter().zip(contents).filter_map(|(cell, &content)| (content == Content::Numbers).then_some(&**cell))
    }

    /// The row as an error message shows it.
    pub fn quoted(&self) -> String {
        quoted(&self.texts().join(", "))
    }
}

pub struct Records<'a> {
    rest: &'a str,
    line: usize,
    delimiter: Delimiter,
    /// In a table of one column, pandas writes a missing value as a line of `""`.
    pub keeps_empty_quotes: bool,
    pub keeps_raw: bool,
    control: &'a Control,
}

const QUOTING: &str = "a quote inside a cell is written as two";

impl<'a> Records<'a> {
    pub fn new(text: &'a str, delimiter: Delimiter, control: &'a Control) -> Self {
        // DOS ends files with Ctrl-Z.
        Self {
            rest: text.trim_end_matches('\x1a'),
            line: 1,
            delimiter,
            control,
            keeps_empty_quotes: false,
            keeps_raw: false,
        }
    }

    /// Reads the next row that has anything in it; false at the end.
    pub fn read(&mut self, record: &mut Record<'a>) -> Result<bool> {
        while self.read_any(record)? {
            if !self.is_empty(record) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn is_empty(&self, record: &Record) -> bool {
        record.cells.iter().all(|cell| cell.is_empty()) && !(self.keeps_empty_quotes && record.starts_with_quote)
    }

    /// Reads the next row, empty or not; false at the end.
    pub fn read_any(&mut self, record: &mut Record<'a>) -> Result<bool> {
        if self.rest.is_empty() {
            return Ok(false);
        }
        self.control.check()?;
        let delimiter = self.delimiter.byte();
        let on_spaces = self.delimiter == Delimiter::Space;
        let is_padding = |byte: u8| byte == b' ' || (byte == b'\t' && delimiter != b'\t');
        let ends_cell = |byte: u8| byte == delimiter || byte == b'\n' || byte == b'\r' || (on_spaces && byte == b'\t');
        record.cells.clear();
        record.padded.clear();
        record.raw.clear();
        record.quoted_cells = 0;
        record.line = self.line;
        let mut from_cell = self.rest;
        self.skip(is_padding);
        record.starts_with_hash = self.rest.starts_with('#');
        record.starts_with_quote = self.rest.starts_with('"');
        loop {
            let quoted = if self.rest.starts_with('"') {
                self.quoted(record.starts_with_hash, |byte| ends_cell(byte) || is_padding(byte))?
            } else {
                None
            };
            record.quoted_cells += usize::from(quoted.is_some());
            let (cell, rest) = self.rest.split_at(self.rest.bytes().position(ends_cell).unwrap_or(self.rest.len()));
            record.cells.push(match quoted {
                Some(quoted) if cell.trim().is_empty() && quoted.trim().len() < quoted.len() => {
                    record.padded.push((record.cells.len(), quoted.to_string()));
                    quoted.trim().to_owned().into()
                }
                Some(quoted) if cell.trim().is_empty() => quoted,
                Some(_) => refuse!(UnreadableBody, "line {}: text follows a closing quote; {QUOTING}", self.line),
                None => Cow::Borrowed(cell.trim()),
            });
            if record.cells.len() > most_cells(self.control) {
                let advice = "raise the limit with --max-dimensions";
                refuse!(TooLarge, "line {} has more than {} cells; {advice}", self.line, most_cells(self.control));
            }
            if self.keeps_raw {
                let raw = &from_cell[..from_cell.len() - rest.len()];
                record.raw.push(if on_spaces { raw.trim() } else { raw });
            }
            self.rest = rest;
            let has_delimiter = !on_spaces && self.rest.as_bytes().first() == Some(&delimiter);
            self.rest = &self.rest[usize::from(has_delimiter)..];
            from_cell = self.rest;
            self.skip(is_padding);
            if !has_delimiter && matches!(self.rest.as_bytes(), [] | [b'\n' | b'\r', ..]) {
                self.rest = self.rest.strip_prefix("\r\n").or(self.rest.get(1..)).unwrap_or("");
                self.line += 1;
                return Ok(true);
            }
        }
    }

    fn skip(&mut self, skips: impl Fn(u8) -> bool) {
        self.rest = &self.rest[self.rest.bytes().position(|byte| !skips(byte)).unwrap_or(self.rest.len())..];
    }

    /// Reads a quoted cell. In what may be a comment, a quote that does not close properly on its
    /// line is an ordinary character.
    fn quoted(&mut self, in_comment: bool, may_follow: impl Fn(u8) -> bool) -> Result<Option<Cow<'a, str>>> {
        let inside = &self.rest[1..];
        let mut end = 0;
        let closed = loop {
            let stop = if in_comment { inside[end..].find(['"', '\n', '\r']) } else { inside[end..].find('"') };
            let Some(at) = stop.map(|at| end + at).filter(|&at| inside.as_bytes()[at] == b'"') else { break false };
            end = at;
            match inside.as_bytes().get(end + 1) {
                Some(b'"') => end += 2,
                next => break next.is_none_or(|&next| may_follow(next)),
            }
        };
        if !closed && in_comment {
            return Ok(None);
        } else if !closed {
            refuse!(UnreadableBody, "line {}: a quoted cell is not closed; {QUOTING}", self.line);
        }
        let cell = &inside[..end];
        self.line += cell.matches('\n').count();
        self.rest = &inside[end + 1..];
        let unescape = || cell.replace("\"\"", "\"").replace("\r\n", "\n").replace('\r', "\n");
        if cell.contains(['"', '\r']) || cell.trim().len() < cell.len() {
            self.control.check_room(4 * cell.len())?;
        }
        Ok(Some(if cell.contains(['"', '\r']) { unescape().into() } else { cell.into() }))
    }
}
