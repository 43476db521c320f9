//! Reads any format whose cells are typed and can be had a column at a time.

mod numbers;
mod source;

use std::collections::BTreeMap;

use source::Chunked;
pub use source::{Columnar, Visitor};

use super::vector_text::{are_categories, vector_width};
use crate::prelude::*;
use crate::table::{Cell, Column, Content, ReadAs, Schema, Table, TableReader};

pub struct ColumnarReader<'a>(Chunked<'a>);

impl<'a> ColumnarReader<'a> {
    /// Finds the lengths of the vectors, and the columns of text that hold some.
    pub fn open(schema: Schema, source: impl Columnar + 'a, control: &Control) -> Result<Box<dyn TableReader + 'a>> {
        let mut chunks = Vec::new();
        let mut rows = 0usize;
        for length in source.chunks() {
            chunks.push(rows..rows.saturating_add(length));
            rows = rows.saturating_add(length);
        }
        control.limits.check_shape(rows, schema.columns.len().saturating_sub(256))?;
        let mut reader = Self(Chunked { schema, source: Box::new(source), chunks });
        for column in 0..reader.0.schema.columns.len() {
            let mut content = reader.0.schema.columns[column].content;
            if !matches!(content, Content::Vectors(0) | Content::Text) {
                continue;
            }
            reader.0.visit_all(column, control, &mut |cell| {
                match cell {
                    Cell::Missing | Cell::Singles([]) | Cell::Doubles([]) | Cell::Text("" | "[]") => return Ok(true),
                    Cell::Singles(values) => content = Content::Vectors(values.len()),
                    Cell::Doubles(values) => content = Content::Vectors(values.len()),
                    Cell::Text(text) => content = vector_width(text).map_or(content, Content::Vectors),
                    _ => {}
                }
                Ok(false)
            })?;
            let is_text = reader.0.schema.columns[column].content == Content::Text;
            if is_text && matches!(content, Content::Vectors(..=3)) {
                let sample = reader.sample(column, 200, control)?;
                if reader.0.schema.columns.len() > 1 && are_categories(sample.iter().map(String::as_str)) {
                    continue;
                }
            }
            reader.0.schema.columns[column].content =
                if content == Content::Vectors(0) { Content::Other } else { content };
        }
        Ok(Box::new(reader))
    }
}

impl TableReader for ColumnarReader<'_> {
    fn schema(&self) -> &Schema {
        &self.0.schema
    }

    fn sample(&self, column: usize, rows: usize, control: &Control) -> Result<Vec<String>> {
        let mut cells = Vec::new();
        let own = &self.0.schema.columns[column];
        if own.content == Content::Other {
            return Ok(cells);
        }
        self.0.visit_all(column, control, &mut |cell| {
            let text = match cell {
                Cell::Missing => String::new(),
                Cell::Bool(value) => value.to_string(),
                Cell::Integer(value) => value.to_string(),
                Cell::Number(value) if own.is_single => (value as f32).to_string(),
                Cell::Number(value) => value.to_string(),
                Cell::Time(_) => cell.name().map(|time| time.to_string()).unwrap_or_default(),
                Cell::Text(text) => text.chars().take(2000).collect(),
                Cell::Singles(values) => format!("{:?}", &values[..values.len().min(40)]),
                Cell::Doubles(values) => format!("{:?}", &values[..values.len().min(40)]),
            };
            cells.push(text);
            Ok(cells.len() < rows)
        })?;
        Ok(cells)
    }

    fn read(&self, how: &[ReadAs], keeps_missing: bool, control: &Control) -> Result<Table<'_>> {
        let read_as = |wanted: ReadAs| (0..how.len()).filter(move |&column| how[column] == wanted);
        let matrix = self.0.features(&read_as(ReadAs::Matrix).collect::<Vec<_>>(), keeps_missing, control)?;
        let mut columns = BTreeMap::new();
        for column in read_as(ReadAs::Cells) {
            let cells = columns.entry(column).or_insert_with(|| Column::new(control));
            self.0.visit_all(column, control, &mut |cell| cells.push(cell).map(|()| true))?;
        }
        for column in read_as(ReadAs::Numbers) {
            let cells = columns.entry(column).or_insert_with(|| Column::new(control));
            self.0.numbers(&[column], true, control)?.iter().try_for_each(|&value| cells.push(Cell::Number(value)))?;
        }
        Ok(Table { schema: &self.0.schema, rows: self.0.rows(), matrix, columns, notation: None, warnings: Vec::new() })
    }
}
