//! Reads JSON Lines and JSON arrays of records as a table.

use std::borrow::Cow;
use std::fmt;

use arrow_schema::DataType;
use foldhash::HashMap;
use serde::de::{Deserializer, MapAccess, Visitor as MapVisitor};
use serde_json::value::RawValue;

use super::general::explain;
use crate::prelude::*;
use crate::read::columnar::{Columnar, ColumnarReader, Visitor};
use crate::read::vector_text::parse_vector;
use crate::table::{
    CarriedColumn, Cell, Content, Metadata, Schema, SparseCells, TableColumn, TableReader, is_missing, is_numeric,
    max_columns,
};

/// The number of non-missing values that a column's type is inferred from.
const TYPE_SAMPLE_SIZE: usize = 50;
const CHUNK_ROWS: usize = 1024;
/// An answer nests a field a few levels deeper still, and common JSON parsers refuse more than 128 levels.
const MAX_NESTING_DEPTH: usize = 100;

fn is_array_of_objects(text: &str) -> bool {
    text.trim_start().strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{'))
}

/// Whether the text is an array of objects or JSON Lines.
pub fn holds_records(text: &str) -> bool {
    is_array_of_objects(text) || is_json_lines(text.trim_start())
}

fn is_json_lines(text: &str) -> bool {
    let Some(end) = memchr::memchr(b'\n', text.as_bytes()) else { return false };
    let first = text[..end].trim_end();
    let next = text[end..].trim_start();
    first.ends_with('}') && next.starts_with('{') || first.ends_with(']') && next.starts_with('[')
}

/// The unparsed JSON text of one field of one record.
struct FieldValue<'a> {
    row: u32,
    json: &'a str,
}

/// The fields of all records, grouped by column.
#[derive(Default)]
struct RecordCells<'a> {
    by_name: HashMap<String, usize>,
    /// Each column's name and values, in row order. A record that lacks the field has no entry.
    columns: Vec<(String, Buffer<FieldValue<'a>>)>,
    rows: u32,
    /// Covers each column's name and its copies in the map and the schema.
    names_memory: Vec<Lease>,
}

/// Visits the items of an array if `is_array`, and otherwise the value on each line.
fn for_each_record<'a>(
    text: &'a str,
    is_array: bool,
    control: &Control,
    mut visit: impl FnMut(&'a str) -> Result<()>,
) -> Result<()> {
    if !is_array {
        for record in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
            visit(record.map_err(|error| explain(&error, text).within("JSON Lines"))?.get())?;
        }
        return Ok(());
    }
    let max_records = memchr::memchr_iter(b',', text.as_bytes()).count().min(text.len() / 2);
    let _memory = control.lease(2 * size_of::<&str>() * max_records)?;
    let records: Vec<&RawValue> = serde_json::from_str(text).map_err(|error| explain(&error, text))?;
    records.into_iter().try_for_each(|record| visit(record.get()))
}

pub fn records<'a>(text: &'a str, control: &Control) -> Result<Box<dyn TableReader + 'a>> {
    let mut cells = RecordCells::default();
    let is_array = is_array_of_objects(text);
    for_each_record(text, is_array, control, |record| cells.add(record, control))?;
    let columns: Vec<_> = cells.columns.iter().map(|(name, values)| TableColumn::new(name, content(values))).collect();
    let has_header = columns.iter().any(|column| !column.name.is_empty());
    let schema = Schema { has_header, ..Schema::named(if is_array { "json" } else { "jsonl" }, columns) };
    ColumnarReader::open(schema, cells, control)
}

/// The most frequent type among a column's first non-missing values.
fn content(values: &[FieldValue]) -> Content {
    let of_value = |value: &str| match value.as_bytes() {
        [b'"', inside @ .., _] if str::from_utf8(inside).is_ok_and(|text| is_numeric(text.trim())) => Content::Numbers,
        [b'"', ..] => Content::Text,
        [b't' | b'f', ..] => Content::Booleans,
        [b'[', ..] if !value[1..].contains(['"', '[', '{']) => Content::Vectors(0),
        [b'[' | b'{', ..] => Content::Other,
        _ => Content::Numbers,
    };
    let is_filled = |value: &&str| *value != "[]" && !is_missing(value.trim_matches('"'));
    let filled = values.iter().map(|value| value.json).filter(is_filled);
    let kinds: Vec<Content> = filled.take(TYPE_SAMPLE_SIZE).map(of_value).collect();
    let count = |kind: &Content| kinds.iter().filter(|&other| other == kind).count();
    kinds.iter().copied().max_by_key(count).unwrap_or(Content::Nothing)
}

impl<'a> RecordCells<'a> {
    fn add(&mut self, record: &'a str, control: &Control) -> Result<()> {
        let row = self.rows;
        if record.starts_with('[') {
            self.add_value("", record, control)?;
        } else if record.starts_with('{') {
            let mut parser = serde_json::Deserializer::from_str(record);
            parser
                .deserialize_map(RecordFields { cells: self, control })
                .map_err(|error| explain(&error, record))??;
        } else {
            refuse!(InvalidData, "row {row} is {}, but a record must be an object or an array", quoted(record));
        }
        self.rows += 1;
        control.limits.check_shape(self.rows as usize, 1)?;
        control.check()
    }

    fn add_value(&mut self, name: &str, value: &'a str, control: &Control) -> Result<()> {
        let column = match self.by_name.get(name) {
            Some(&column) => column,
            None if self.columns.len() == max_columns(control) => {
                let advice = "raise the limit with --max-dimensions";
                refuse!(TooLarge, "the records have more than {} different fields; {advice}", self.columns.len())
            }
            None => {
                self.names_memory.push(control.lease(4 * name.len() + 512)?);
                self.columns.push((name.into(), Buffer::new(control)));
                *self.by_name.entry(name.into()).or_insert(self.columns.len() - 1)
            }
        };
        let (_, values) = &mut self.columns[column];
        if values.last().is_some_and(|last| last.row == self.rows) {
            refuse!(InvalidData, "row {} has the field {} twice", self.rows, quoted(name));
        }
        values.push(FieldValue { row: self.rows, json: value })
    }
}

struct RecordFields<'c, 'a> {
    cells: &'c mut RecordCells<'a>,
    control: &'c Control,
}

impl<'a> MapVisitor<'a> for RecordFields<'_, 'a> {
    type Value = Result<()>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Result<()>, A::Error> {
        let mut outcome = Ok(());
        while let Some((name, value)) = map.next_entry::<Cow<str>, &RawValue>()? {
            // After an error the remaining fields must still be consumed, or serde_json would report its own.
            if outcome.is_ok() {
                outcome = self.cells.add_value(&name, value.get(), self.control);
            }
        }
        Ok(outcome)
    }
}

impl Columnar for RecordCells<'_> {
    fn chunks(&self) -> Vec<usize> {
        (0..self.rows as usize).step_by(CHUNK_ROWS).map(|first| CHUNK_ROWS.min(self.rows as usize - first)).collect()
    }

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, control: &Control) -> Result<()> {
        self.visit_cells(chunk, column, |_| true, visitor, control)
    }

    fn visit_exact(
        &self,
        chunk: usize,
        column: usize,
        _: Option<&DataType>,
        visitor: Visitor,
        control: &Control,
    ) -> Result<()> {
        let is_exact = |item: &str| item.parse::<i128>().ok().is_none_or(|value| value as f64 as i128 == value);
        let is_vector =
            |list: &str| !list[1..].contains('[') && list[1..list.len() - 1].split(',').map(str::trim).all(is_exact);
        self.visit_cells(chunk, column, is_vector, visitor, control)
    }
}

impl RecordCells<'_> {
    /// A list of numbers becomes a vector if its text passes `is_vector`.
    fn visit_cells(
        &self,
        chunk: usize,
        column: usize,
        is_vector: impl Fn(&str) -> bool,
        visitor: Visitor,
        control: &Control,
    ) -> Result<()> {
        let first = (chunk * CHUNK_ROWS) as u32;
        let (name, values) = &self.columns[column];
        let mut values = values[values.partition_point(|value| value.row < first)..].iter().peekable();
        let mut text = String::new();
        let mut vector = Vec::new();
        for row in (first..self.rows).take(CHUNK_ROWS) {
            let value = values.next_if(|value| value.row == row).map_or("null", |value| value.json);
            control.check_copy_fits(2 * value.len())?;
            let cell = match cell_of(value, &mut text).map_err(|reason| bad_field(row, name, &reason))? {
                Cell::Json(list)
                    if list.starts_with('[') && is_vector(list) && parse_vector(list, &mut vector).is_ok() =>
                {
                    Cell::Doubles(&vector)
                }
                other => other,
            };
            if !visitor(cell)? {
                break;
            }
        }
        Ok(())
    }
}

fn bad_field(row: u32, name: &str, reason: &str) -> Error {
    Code::InvalidData.because(format!("row {row}, field {}: {reason}", quoted(name)))
}

/// Converts a JSON `value` to a cell. A string is unescaped into `text`, which the cell then borrows.
fn cell_of<'a>(value: &'a str, text: &'a mut String) -> Result<Cell<'a>, String> {
    Ok(match value.as_bytes() {
        [b'n', ..] => Cell::Missing,
        [b't' | b'f', ..] => Cell::Bool(value == "true"),
        [b'"', ..] => {
            *text = serde_json::from_str(value).map_err(|error| error.to_string())?;
            Cell::Text(text)
        }
        [b'[' | b'{', ..] if nesting_depth(value) > MAX_NESTING_DEPTH => {
            return Err(format!("arrays and objects may nest at most {MAX_NESTING_DEPTH} deep"));
        }
        [b'[' | b'{', ..] => Cell::Json(value),
        _ if let Ok(integer) = value.parse() => Cell::Integer(integer),
        _ => Cell::Number(fast_float2::parse(value).map_err(|error| error.to_string())?),
    })
}

/// The maximum number of arrays and objects that enclose any part of valid `json`.
fn nesting_depth(json: &str) -> usize {
    let mut depth = 0;
    let mut max_depth = 0;
    let mut is_in_string = false;
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => drop(bytes.next()),
            b'[' | b'{' if !is_in_string => {
                depth += 1;
                max_depth = max_depth.max(depth);
            }
            b']' | b'}' if !is_in_string => depth -= 1,
            _ => {}
        }
    }
    max_depth
}

/// Reads an array of objects, or one object on each line, as metadata columns. A null counts as an empty object.
pub fn metadata(text: &str, control: &Control) -> Result<Metadata> {
    let mut records = RecordCells::default();
    for_each_record(text, text.trim_start().starts_with('['), control, |record| match record {
        "null" => records.add("{}", control),
        _ if record.starts_with('{') => records.add(record, control),
        _ => refuse!(InvalidData, "row {} is {}, but an object is needed", records.rows, quoted(record)),
    })?;
    let carry = |(name, values): &(String, Buffer<FieldValue>)| {
        let mut cells = SparseCells::new(control);
        let mut text = String::new();
        for &FieldValue { row, json } in values {
            cells.push(row, cell_of(json, &mut text).map_err(|reason| bad_field(row, name, &reason))?, control)?;
        }
        control.check()?;
        Ok(CarriedColumn::new(name.clone(), cells, None))
    };
    Metadata::new(records.columns.iter().map(carry).collect::<Result<_>>()?, records.rows as usize, control)
}
