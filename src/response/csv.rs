//! A table as CSV.

use std::io::{self, Write};

use super::table::AnswerTable;
use crate::table::{Cell, FeatureKind};

pub fn write(table: &AnswerTable, escapes_formulas: bool, out: &mut impl Write) -> io::Result<()> {
    let header: Vec<String> = table.columns.iter().map(|column| text_cell(&column.name, escapes_formulas)).collect();
    writeln!(out, "{}", header.join(","))?;
    for row in 0..table.rows {
        for (at, column) in table.columns.iter().enumerate() {
            let typed = column.cell(row);
            match typed.cell {
                _ if let Some(spelling) = column.spelling(row) => out.write_all(text_cell(spelling, false).as_bytes()),
                Cell::Text(text) => {
                    // A negative amount begins as a formula does, and is none.
                    let is_amount = || column.is_carried && FeatureKind::Amount.value(typed.cell, None).is_ok();
                    let escapes = escapes_formulas && !(text.starts_with('-') && is_amount());
                    out.write_all(text_cell(text, escapes).as_bytes())
                }
                Cell::Json(_) | Cell::Doubles(_) => out.write_all(text_cell(&typed.to_string(), false).as_bytes()),
                _ => write!(out, "{typed}"),
            }?;
            out.write_all(if at + 1 < table.columns.len() { b"," } else { b"\n" })?;
        }
    }
    Ok(())
}

/// With `escapes`, a spreadsheet cannot run the cell as a formula, nor a terminal obey its control characters.
fn text_cell(text: &str, escapes: bool) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']);
    let mut cell = String::from(if escapes && is_formula { "'" } else { "" });
    for character in text.chars() {
        if character == '"' {
            cell.push_str("\"\"");
        } else if escapes && character.is_control() && !matches!(character, '\n' | '\t') {
            cell.extend(character.escape_default());
        } else {
            cell.push(character);
        }
    }
    if cell.contains([',', ';', '"', '\n', '\r', '\t']) || cell.trim() != cell { format!("\"{cell}\"") } else { cell }
}
