//! Tells from a table's first numbers whether its decimal mark is a point or a comma.

use super::cells::{Notation, is_grouped, is_numeric};
use super::records::Record;
use crate::error::{Result, Warning, quoted, refuse};
use crate::read::table::{Content, Decimal, Delimiter, TableOptions};

pub fn notation(
    text: &str,
    sample: &[Record],
    contents: &[Content],
    delimiter: Delimiter,
    options: &TableOptions,
) -> Result<Notation> {
    if let Some(decimal) = options.decimal {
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
    let decimal = options.decimal.filter(|_| options.is_decimal_remembered)?;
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
