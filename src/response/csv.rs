//! A table as CSV.

use std::io::{self, Write};

use super::table::AnswerTable;
use crate::table::{Cell, FeatureKind};

pub fn write(table: &AnswerTable, escapes_formulas: bool, out: &mut impl Write) -> io::Result<()> {
    let end_of_cell = |at: usize| if at + 1 < table.columns.len() { b"," } else { b"\n" };
    for (at, column) in table.columns.iter().enumerate() {
        write_text(&column.name, escapes_formulas, out)?;
        out.write_all(end_of_cell(at))?;
    }
    for row in 0..table.rows {
        for (at, column) in table.columns.iter().enumerate() {
            let typed = column.cell(row);
            match typed.cell {
                _ if let Some(spelling) = column.spelling(row) => write_text(spelling, false, out),
                Cell::Text(text) => {
                    // A negative amount begins as a formula does, and is none.
                    let is_amount = || column.is_carried && FeatureKind::Amount.value(typed.cell, None).is_ok();
                    let escapes = escapes_formulas && !(text.starts_with('-') && is_amount());
                    write_text(text, escapes, out)
                }
                Cell::Json(json) => write_text(json, false, out),
                Cell::Doubles(_) => write_text(&typed.to_string(), false, out),
                _ => write!(out, "{typed}"),
            }?;
            out.write_all(end_of_cell(at))?;
        }
    }
    Ok(())
}

/// With `escapes`, a spreadsheet cannot run the cell as a formula, nor a terminal obey its control characters.
fn write_text(text: &str, escapes: bool, out: &mut impl Write) -> io::Result<()> {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']);
    let needs_quotes = text.contains([',', ';', '"', '\n', '\r', '\t']) || text.trim() != text;
    let quote = if needs_quotes { "\"" } else { "" };
    write!(out, "{quote}{}", if escapes && is_formula { "'" } else { "" })?;
    let is_special =
        |character: char| character == '"' || escapes && character.is_control() && !matches!(character, '\n' | '\t');
    let mut written = 0;
    for (at, special) in text.match_indices(is_special) {
        out.write_all(&text.as_bytes()[written..at])?;
        if special == "\"" { out.write_all(b"\"\"") } else { write!(out, "{}", special.escape_default()) }?;
        written = at + special.len();
    }
    write!(out, "{}{quote}", &text[written..])
}
