//! Writes an answer table as CSV.

use std::io::{self, Write};

use super::table::{AnswerColumn, AnswerTable};
use crate::table::{Cell, FeatureKind};

/// Text is quoted in chunks of this size, so that a long cell needs no allocation.
const CHUNK_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum TextEscaping {
    /// Text that a spreadsheet would run as a formula gets a leading `'`, and control characters that a terminal would
    /// interpret are written as escape sequences.
    Safe,
    Verbatim,
}

pub fn write(table: &AnswerTable, escaping: TextEscaping, out: &mut impl Write) -> io::Result<()> {
    let separator = |index: usize| if index + 1 < table.columns.len() { b"," } else { b"\n" };
    let mut writer = FieldWriter { dialect: csv_core::Writer::new(), out };
    for (index, column) in table.columns.iter().enumerate() {
        writer.write_text(&column.name, escaping)?;
        writer.out.write_all(separator(index))?;
    }
    for row in 0..table.rows {
        for (index, column) in table.columns.iter().enumerate() {
            writer.write_cell(column, row, escaping)?;
            writer.out.write_all(separator(index))?;
        }
    }
    Ok(())
}

/// Writes single fields with the library's quoting functions. Its record writer is not used because it cannot be told
/// to quote an individual field, which [`Self::needs_quotes`] requires.
struct FieldWriter<W> {
    dialect: csv_core::Writer,
    out: W,
}

impl<W: Write> FieldWriter<W> {
    fn write_cell(&mut self, column: &AnswerColumn, row: usize, escaping: TextEscaping) -> io::Result<()> {
        if let Some(spelling) = column.spelling(row) {
            return self.write_text(spelling, TextEscaping::Verbatim);
        }
        let typed = column.cell(row);
        match typed.cell {
            // A negative amount in an input column, such as `-$5`, starts like a formula but is not one.
            Cell::Text(text)
                if column.is_carried
                    && text.starts_with('-')
                    && FeatureKind::Amount.value(typed.cell, None).is_ok() =>
            {
                self.write_text(text, TextEscaping::Verbatim)
            }
            Cell::Text(text) => self.write_text(text, escaping),
            Cell::Json(json) => self.write_text(json, TextEscaping::Verbatim),
            Cell::Doubles(_) => self.write_text(&typed.to_string(), TextEscaping::Verbatim),
            _ => write!(self.out, "{typed}"),
        }
    }

    fn write_text(&mut self, text: &str, escaping: TextEscaping) -> io::Result<()> {
        let quote: &[u8] = if self.needs_quotes(text) { b"\"" } else { b"" };
        self.out.write_all(quote)?;
        let mut written = 0;
        if escaping == TextEscaping::Safe {
            if looks_like_formula(text) {
                self.out.write_all(b"'")?;
            }
            for (offset, control) in text.match_indices(is_unsafe_in_terminal) {
                self.write_with_doubled_quotes(&text[written..offset])?;
                write!(self.out, "{}", control.escape_default())?;
                written = offset + control.len();
            }
        }
        self.write_with_doubled_quotes(&text[written..])?;
        self.out.write_all(quote)
    }

    /// In addition to the standard cases, this quotes semicolons and tabs, at which a spreadsheet may start a new cell
    /// that could be a formula, and surrounding whitespace, which many readers trim.
    fn needs_quotes(&self, text: &str) -> bool {
        self.dialect.should_quote(text.as_bytes()) || text.contains([';', '\t']) || text.trim() != text
    }

    fn write_with_doubled_quotes(&mut self, text: &str) -> io::Result<()> {
        // This is large enough even for a chunk that consists only of quotes.
        let mut buffer = [0; 2 * CHUNK_BYTES];
        for chunk in text.as_bytes().chunks(CHUNK_BYTES) {
            let (_, _, length) = csv_core::quote(chunk, &mut buffer, b'"', b'"', true);
            self.out.write_all(&buffer[..length])?;
        }
        Ok(())
    }
}

fn looks_like_formula(text: &str) -> bool {
    text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r'])
}

fn is_unsafe_in_terminal(character: char) -> bool {
    character.is_control() && !matches!(character, '\n' | '\t')
}
