//! Reads the description of a DataFrame's index and types that pandas stores in the metadata of a Parquet or Arrow file.

use serde::Deserialize;

use crate::table::{INDEX_NAME, IndexRange, Role, Schema};

const MAX_INDEX_COLUMNS: usize = 64;

#[derive(Deserialize)]
struct PandasMetadata {
    index_columns: Vec<IndexColumn>,
    #[serde(default)]
    columns: Vec<PandasColumn>,
}

#[derive(Deserialize)]
struct PandasColumn {
    field_name: Option<String>,
    numpy_type: Option<String>,
}

/// Whether pandas needs this name of a type in order to restore it. Otherwise a null turns integers into floats.
fn is_nullable(dtype: &str) -> bool {
    let bits = ["Int", "UInt", "Float"].iter().find_map(|kind| dtype.strip_prefix(kind));
    matches!(bits, Some("8" | "16" | "32" | "64")) || matches!(dtype, "boolean" | "string")
}

#[derive(Deserialize)]
#[serde(untagged)]
enum IndexColumn {
    /// The name of a column that is stored in the file.
    Stored(String),
    /// A `RangeIndex`, which has no stored column.
    Range {
        /// Usually a string, but pandas allows other types.
        name: Option<serde_json::Value>,
        start: i64,
        stop: i64,
        step: i64,
    },
}

/// Marks the index as the source of the ids, and notes nullable types. Metadata that is absent or malformed is ignored.
pub fn apply_pandas_metadata(schema: &mut Schema, json: Option<&str>) {
    let Some(metadata) = json.and_then(|json| serde_json::from_str::<PandasMetadata>(json).ok()) else { return };
    for (column, PandasColumn { field_name, numpy_type }) in schema.columns.iter_mut().zip(metadata.columns) {
        if field_name.as_ref() == Some(&column.name) {
            column.pandas_dtype = numpy_type.filter(|dtype| is_nullable(dtype));
        }
    }
    for index_column in metadata.index_columns.into_iter().take(MAX_INDEX_COLUMNS) {
        match index_column {
            IndexColumn::Range { name, start, stop, step } => {
                let name = name.map(|name| name.as_str().map_or_else(|| name.to_string(), String::from));
                let is_row_numbers = name.is_none() && (start, step) == (0, 1);
                schema.index_range = (!is_row_numbers).then_some(IndexRange { name, start, stop, step });
            }
            // An unnamed index gets no hint, so that a column that looks like a key is preferred as the ids.
            IndexColumn::Stored(name) if name == INDEX_NAME => {}
            IndexColumn::Stored(name) => {
                for column in schema.columns.iter_mut().filter(|column| column.name == name) {
                    column.hint = Some(Role::Id);
                }
            }
        }
    }
}
