//! A table as CSV.

use std::io::{self, Write};

use super::table::{AnswerColumn, AnswerTable};
use crate::table::Name;

pub fn write(table: &AnswerTable, escapes_formulas: bool, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}", table.columns.iter().map(|column| column.0).collect::<Vec<_>>().join(","))?;
    for row in 0..table.rows {
        for (at, (_, column)) in table.columns.iter().enumerate() {
            match column {
                AnswerColumn::Names(cells) => cells(row).map(|name| write!(out, "{}", cell(&name, escapes_formulas))),
                AnswerColumn::Counts(cells) => cells(row).map(|count| write!(out, "{count}")),
                AnswerColumn::Numbers(cells) => cells(row).map(|number| write!(out, "{number:?}")),
            }
            .transpose()?;
            out.write_all(if at + 1 < table.columns.len() { b"," } else { b"\n" })?;
        }
    }
    Ok(())
}

/// With `escapes`, a spreadsheet cannot run the cell as a formula, nor a terminal obey its control characters.
fn cell(name: &Name, escapes: bool) -> String {
    let Name::Text(text) = name else { return name.to_string() };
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
