//! Reads parameters that may be large, such as labels or teleport weights. They are sent as JSON or as a separate file.

use bytes::Bytes;

use super::params::unknown_field;
use crate::prelude::*;
use crate::read::format::Format;
use crate::read::{CsvReader, NpyArray, Opened, SparseTable, Text, format, json, lines_of_names};
use crate::table::{Metadata, Names, PointArray, TableOptions, TableReader, Tensor, only_column, read_rows};

pub enum LargeValue<'a> {
    Json(&'a str),
    Npy(NpyArray<'a>),
    /// Plain text with one value or row per line.
    Lines(&'a str),
    /// A file in any other binary format.
    File(&'a Bytes),
}

impl LargeValue<'_> {
    pub fn tensor(self, control: &Control) -> Result<Tensor> {
        let options = &TableOptions::default();
        let not_an_array = || Code::InvalidData.because("an array of numbers is needed");
        let read_table = |reader: &dyn TableReader| match read_rows(reader, options, control)?.points {
            Some(PointArray::Dense(points)) => Ok(points),
            _ => Err(not_an_array()),
        };
        match self {
            Self::Json(text) => json::tensor(text, control),
            Self::Npy(array) => array.tensor(control),
            Self::Lines(text) => read_table(&CsvReader::new(Text::borrowed(text), options, control)?),
            Self::File(content) => format::open(content, Format::Unknown, options, control, |opened, _| match opened {
                Opened::Table(reader) => read_table(&*reader),
                _ => Err(not_an_array()),
            }),
        }
    }

    /// Reads an array, or a JSON list of objects that each have only `indices` and `values`.
    pub fn points(self, control: &Control) -> Result<PointArray> {
        if let Self::Json(text) = self
            && json::holds_records(text)
            && let records = json::records(text, control)?
            && let Some(sparse) = SparseTable::find(&*records)
        {
            if let Some(other) =
                records.schema().columns.iter().find(|column| !["indices", "values"].contains(&&*column.name))
            {
                return Err(unknown_field(&other.name, &["indices", "values"]));
            }
            return sparse.points(control).map(PointArray::Sparse);
        }
        self.tensor(control).map(PointArray::Dense)
    }

    pub fn vector(self, control: &Control) -> Result<Buffer<f64>> {
        self.tensor(control)?.into_vector(control)
    }

    pub fn metadata(self, control: &Control) -> Result<Metadata> {
        let Self::Json(text) = self else { refuse!(InvalidData, "a JSON array of objects, or JSON Lines, is needed") };
        json::metadata(text, control)
    }

    /// Reads ids or labels. `count` is the number of points, if that is known.
    pub fn names(self, are_ids: bool, count: Option<usize>, control: &Control) -> Result<Names> {
        let options = &TableOptions::default();
        match self {
            Self::Json(text) => json::names(text, control),
            Self::Npy(array) => array.names(control),
            Self::Lines(text) => lines_of_names(text, are_ids, count, control),
            Self::File(content) => format::open(content, Format::Unknown, options, control, |opened, _| match opened {
                Opened::Table(reader) => only_column(&*reader, control),
                _ => Ok(Names::default()),
            }),
        }
    }
}

/// Returns the JSON text of each member of an object, in the order of `names`. A null member counts as absent, and a
/// member with any other name is an error.
pub fn members<'a, const N: usize>(text: &'a str, names: [&str; N], control: &Control) -> Result<[Option<&'a str>; N]> {
    let object = json::object(text, control)?;
    let mut values = [None; N];
    // The parser returns `points` separately. Only its name is needed here, to report it as unknown.
    let points = object.points.map(|_| ("points".into(), ""));
    for (name, value) in object.fields.into_iter().chain(points) {
        match names.iter().position(|known| *known == name) {
            Some(index) if values[index].is_none() => values[index] = Some(value).filter(|&value| value != "null"),
            Some(_) => refuse!(InvalidData, "`{name}` is given twice"),
            None => return Err(unknown_field(&name, &names)),
        }
    }
    Ok(values)
}
