//! The arrays of a stored dataset that hold JSON. The names here are part of the format.

use serde::{Deserialize, Serialize};

use super::container::{ArrayReader, damaged};
use crate::cloud::{Name, TableShape};
use crate::error::{Code, Result};

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredName {
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Text(Box<str>),
}

#[derive(Serialize, Deserialize)]
pub struct StoredTable {
    features: Vec<(String, usize)>,
    ignored: Vec<String>,
    id: Option<String>,
    label: Option<String>,
    has_header: bool,
    dialect: Vec<(String, String)>,
}

impl From<&TableShape> for StoredTable {
    fn from(shape: &TableShape) -> Self {
        let TableShape { features, ignored, id, label, has_header, dialect } = shape.clone();
        Self { features, ignored, id, label, has_header, dialect }
    }
}

pub fn as_json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|error| Code::Internal.because(error.to_string()))
}

pub fn read_shape(file: &ArrayReader) -> Result<TableShape> {
    if let Some(table) = file.optional::<u8>("table") {
        let StoredTable { features, ignored, id, label, has_header, dialect } =
            serde_json::from_slice(&table).map_err(damaged)?;
        return Ok(TableShape { features, ignored, id, label, has_header, dialect });
    }
    // Format 1 has only the features' names, one a line.
    let names = file.optional::<u8>("columns").unwrap_or_default();
    let features: Vec<_> = String::from_utf8_lossy(&names).lines().map(|name| (name.to_owned(), 1)).collect();
    Ok(TableShape { has_header: !features.is_empty(), features, ..TableShape::default() })
}

pub fn names_as_json(names: &[Name]) -> Result<Vec<u8>> {
    let stored = |name: &Name| match name {
        Name::Bool(value) => StoredName::Bool(*value),
        Name::Integer(value) => i64::try_from(*value).map_or(StoredName::Unsigned(*value as u64), StoredName::Signed),
        Name::Text(value) => StoredName::Text(value.clone()),
    };
    as_json(&names.iter().map(stored).collect::<Vec<_>>())
}

pub fn read_names(file: &ArrayReader, array: &str) -> Result<Vec<Name>> {
    let name = |stored| match stored {
        StoredName::Bool(value) => Name::Bool(value),
        StoredName::Signed(value) => Name::Integer(value.into()),
        StoredName::Unsigned(value) => Name::Integer(value.into()),
        StoredName::Text(value) => Name::Text(value),
    };
    Ok(serde_json::from_slice::<Vec<StoredName>>(&file.get::<u8>(array)?)
        .map_err(damaged)?
        .into_iter()
        .map(name)
        .collect())
}
