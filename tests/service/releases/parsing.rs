//! Turns an answer in any text format into JSON, so that one comparison serves them all.

use serde_json::{Value, json};

/// Parses JSON, CSV, or the last event of an event stream.
pub fn parse_answer(text: &str) -> Value {
    let text = text.rsplit("\ndata: ").next().unwrap();
    serde_json::from_str(text).unwrap_or_else(|_| parse_csv(text))
}

/// Gives an object for each row, and a field for each column that pins its index. Columns may be added at the end.
fn parse_csv(text: &str) -> Value {
    let mut lines = split_outside_quotes(text, '\n');
    let names: Vec<&str> = lines.next().unwrap_or_default().split(',').collect();
    let columns: Value = names.iter().enumerate().map(|(index, name)| (format!("{name} at {index}"), true)).collect();
    let parse_cell = |cell: &str| serde_json::from_str(cell).unwrap_or_else(|_| Value::from(cell));
    let parse_row = |line| names.iter().copied().zip(split_outside_quotes(line, ',').map(parse_cell)).collect();
    json!({"columns": columns, "rows": lines.map(parse_row).collect::<Vec<Value>>()})
}

/// Splits at each separator that is not between double quotes. A final line end is ignored.
fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let text = text.strip_suffix('\n').unwrap_or(text);
    text.split(move |character| {
        is_quoted ^= character == '"';
        character == separator && !is_quoted
    })
}
