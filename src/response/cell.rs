//! Converts a cell of an answer to text, to JSON, or to the number that a binary format stores.

use std::fmt;

use arrow_schema::DataType;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use crate::table::{Cell, Metadata, MetadataRow, NANOSECONDS_PER_DAY, nanoseconds_in};

/// A cell together with the data type of its column.
#[derive(Clone, Copy)]
pub struct TypedCell<'a> {
    pub cell: Cell<'a>,
    pub data_type: &'a DataType,
}

impl<'a> TypedCell<'a> {
    /// Returns the integer that a binary format stores: a decimal's unscaled digits, a time as a count of the column's
    /// unit, 0 or 1 for a boolean, or the number itself.
    pub fn integer(self) -> Option<i128> {
        let nanoseconds_per_unit = match (self.cell, self.data_type) {
            (Cell::Integer(value) | Cell::Decimal { digits: value, .. }, _) => return Some(value),
            (Cell::Bool(value), _) => return Some(value.into()),
            (Cell::Number(value), _) => return value.is_finite().then_some(value as i128),
            (_, DataType::Date32) => NANOSECONDS_PER_DAY,
            (_, DataType::Timestamp(unit, _) | DataType::Duration(unit)) => nanoseconds_in(*unit),
            (_, DataType::Time32(unit) | DataType::Time64(unit)) => nanoseconds_in(*unit),
            _ => return None,
        };
        Some(self.cell.nanoseconds()?.div_euclid(nanoseconds_per_unit.into()))
    }

    pub fn float(self) -> Option<f64> {
        match self.cell {
            Cell::Number(_) | Cell::Integer(_) | Cell::Decimal { .. } => Some(self.cell.number()),
            _ => None,
        }
    }

    pub fn text(self) -> Option<String> {
        if self.cell == Cell::Missing { None } else { Some(self.to_string()) }
    }

    /// Returns the items of a list cell, or `None` for any other cell.
    pub fn items(self) -> Option<Vec<Self>> {
        let DataType::List(item) = self.data_type else { return None };
        let data_type = item.data_type();
        let of_number = |value: f64| match data_type {
            DataType::Float32 | DataType::Float64 => Cell::Number(value),
            _ if value.is_nan() => Cell::Missing,
            DataType::Boolean => Cell::Bool(value != 0.0),
            _ => Cell::Integer(value as i128),
        };
        let of_json = |json: &'a str| match json {
            "true" | "false" => Cell::Bool(json == "true"),
            _ if json.starts_with('[') => Cell::Json(json),
            _ if let Ok(value) = json.parse() => Cell::Integer(value),
            _ => json.parse().map_or(Cell::Missing, Cell::Number),
        };
        let typed = |cell| Self { cell, data_type };
        match self.cell {
            Cell::Doubles(values) => Some(values.iter().map(|&value| typed(of_number(value))).collect()),
            Cell::Json(json) => {
                let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
                Some(items.into_iter().map(|item| typed(of_json(item.get()))).collect())
            }
            _ => None,
        }
    }

    /// Estimates the cell's size in any output format.
    pub fn estimated_bytes(self) -> usize {
        const BYTES_PER_VALUE: usize = 16;
        BYTES_PER_VALUE
            + match self.cell {
                Cell::Json(list) if matches!(self.data_type, DataType::List(_)) => BYTES_PER_VALUE * list.len() / 2,
                Cell::Text(text) | Cell::Json(text) => text.len(),
                Cell::Doubles(values) => BYTES_PER_VALUE * values.len(),
                _ => 0,
            }
    }
}

impl fmt::Display for TypedCell<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.cell, self.data_type) {
            (Cell::Number(value), DataType::Float32) => write!(f, "{:?}", value as f32),
            (Cell::Time(time), DataType::Timestamp(_, None)) => write!(f, "{time:?}"),
            (Cell::Time(time), DataType::Timestamp(_, Some(_))) => write!(f, "{time:?}Z"),
            (Cell::Doubles(_), _) => f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?),
            (cell, _) => cell.fmt(f),
        }
    }
}

impl Serialize for TypedCell<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let verbatim = |json: String| RawValue::from_string(json).map_err(serde::ser::Error::custom);
        match self.cell {
            Cell::Missing => serializer.serialize_none(),
            Cell::Bool(value) => value.serialize(serializer),
            Cell::Integer(value) if let Ok(value) = i64::try_from(value) => value.serialize(serializer),
            Cell::Integer(value) => value.serialize(serializer),
            Cell::Number(value) if *self.data_type == DataType::Float32 => (value as f32).serialize(serializer),
            Cell::Number(value) => value.serialize(serializer),
            Cell::Text(text) => text.serialize(serializer),
            Cell::Decimal { .. } | Cell::Json(_) => verbatim(self.to_string())?.serialize(serializer),
            _ if let Some(items) = self.items() => serializer.collect_seq(items),
            Cell::Singles(values) => values.serialize(serializer),
            Cell::Doubles(values) => values.serialize(serializer),
            Cell::Time(_) | Cell::TimeOfDay(_) | Cell::Duration(_) => serializer.collect_str(self),
        }
    }
}

/// Serializes one point's metadata as a JSON object.
#[derive(Clone, Copy)]
pub struct MetadataObject<'a> {
    /// `None` is serialized as an empty object.
    pub row: Option<MetadataRow<'a>>,
}

impl<'a> MetadataObject<'a> {
    pub fn of(metadata: Option<&'a Metadata>, point: u32) -> Option<Self> {
        metadata.map(|metadata| Self { row: Some(metadata.of_point(point)) })
    }
}

impl Serialize for MetadataObject<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fields = self.row.into_iter().flat_map(MetadataRow::fields);
        serializer
            .collect_map(fields.map(|(column, cell)| (&column.name, TypedCell { cell, data_type: &column.data_type })))
    }
}
