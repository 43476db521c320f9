//! The [`TableReader`] of a [`Columnar`] source.

use super::cell::{Cell, Columnar};
use super::chunks::Chunked;
use crate::cloud::Name;
use crate::error::{Result, refuse};
use crate::read::meter::{Meter, Names, whole_number};
use crate::read::table::reader::{Content, Extracted, Role, Schema, TableReader};
use crate::read::table::vector_text::{are_categories, vector_width};

pub struct ColumnarReader<'a>(Chunked<'a>);

impl<'a> ColumnarReader<'a> {
    /// Finds the lengths of the vectors, and the columns of text that hold some.
    pub fn open(schema: Schema, source: impl Columnar + 'a, meter: Meter) -> Result<Box<dyn TableReader + 'a>> {
        let (mut chunks, mut rows) = (Vec::new(), 0usize);
        for length in source.chunks() {
            chunks.push(rows..rows.saturating_add(length));
            rows = rows.saturating_add(length);
        }
        meter.limits.check_shape(rows, schema.columns.len().saturating_sub(256))?;
        let mut reader = Self(Chunked { schema, source: Box::new(source), chunks });
        for column in 0..reader.0.schema.columns.len() {
            let mut content = reader.0.schema.columns[column].content;
            if !matches!(content, Content::Vectors(0) | Content::Text) {
                continue;
            }
            reader.0.visit_all(column, meter, &mut |cell| {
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
                let sample = reader.sample(column, 200, meter)?;
                if reader.0.schema.columns.len() > 1 && are_categories(sample.iter().map(String::as_str)) {
                    continue;
                }
            }
            reader.0.schema.columns[column].content =
                if content == Content::Vectors(0) { Content::Other } else { content };
        }
        Ok(Box::new(reader))
    }

    fn names(&self, column: usize, meter: Meter) -> Result<Vec<Option<Name>>> {
        let (mut names, mut rows) = (Names::new(meter), 0..);
        self.0.visit_all(column, meter, &mut |cell| {
            let row = rows.next().unwrap_or_default();
            let name = match cell {
                Cell::Missing | Cell::Text("") => None,
                Cell::Number(value) if value.is_nan() => None,
                Cell::Bool(value) => Some(Name::Bool(value)),
                Cell::Integer(value) if (i64::MIN.into()..=u64::MAX.into()).contains(&value) => {
                    Some(Name::Integer(value))
                }
                Cell::Integer(value) => Some(Name::Text(value.to_string().into())),
                Cell::Number(value) => whole_number(value).or_else(|| Some(Name::Text(value.to_string().into()))),
                Cell::Text(text) => Some(Name::Text(text.into())),
                Cell::Singles(_) | Cell::Doubles(_) => {
                    return Err(self.0.bad_cell(row, column, "is a list, and no name"));
                }
            };
            names.push(name).map(|()| true)
        })?;
        Ok(names.finish())
    }
}

impl TableReader for ColumnarReader<'_> {
    fn schema(&self) -> &Schema {
        &self.0.schema
    }

    fn sample(&self, column: usize, rows: usize, meter: Meter) -> Result<Vec<String>> {
        let (mut cells, own) = (Vec::new(), &self.0.schema.columns[column]);
        if own.content == Content::Other {
            return Ok(cells);
        }
        self.0.visit_all(column, meter, &mut |cell| {
            let text = match cell {
                Cell::Missing => String::new(),
                Cell::Bool(value) => value.to_string(),
                Cell::Integer(value) => value.to_string(),
                Cell::Number(value) if own.is_single => (value as f32).to_string(),
                Cell::Number(value) => value.to_string(),
                Cell::Text(text) => text.chars().take(2000).collect(),
                Cell::Singles(values) => format!("{:?}", &values[..values.len().min(40)]),
                Cell::Doubles(values) => format!("{:?}", &values[..values.len().min(40)]),
            };
            meter.control.reserve(2 * size_of::<String>() + text.len())?;
            cells.push(text);
            Ok(cells.len() < rows)
        })?;
        Ok(cells)
    }

    fn extract(&self, roles: &[Role], keeps_missing: bool, meter: Meter) -> Result<Extracted> {
        let having = |role: Role| (0..roles.len()).filter(move |&column| roles[column] == role);
        let is_used = |&column: &usize| !matches!(roles[column], Role::Ignored | Role::Padding);
        if let Some(column) =
            (0..roles.len()).filter(is_used).find(|&column| self.0.schema.columns[column].content == Content::Other)
        {
            refuse!(
                InvalidData,
                "{} holds dates, bytes or nested values; convert it to numbers or text, or leave it out with `ignore_columns`",
                self.0.schema.describe(column)
            );
        }
        let names = |role| having(role).next().map(|column| self.names(column, meter)).transpose();
        Ok(Extracted {
            rows: self.0.rows(),
            features: self.0.features(&having(Role::Feature).collect::<Vec<_>>(), keeps_missing, meter)?,
            ids: names(Role::Id)?,
            labels: names(Role::Label)?,
            teleport: having(Role::Teleport).next().map(|column| self.0.numbers(&[column], true, meter)).transpose()?,
            warnings: Vec::new(),
        })
    }
}
