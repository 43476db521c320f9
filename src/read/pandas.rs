//! The index that pandas describes in the metadata of a Parquet or Arrow file.

use serde::Deserialize;

use crate::table::{INDEX_NAME, IndexRange, Role, Schema};

#[derive(Deserialize)]
struct PandasMetadata {
    index_columns: Vec<IndexLevel>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum IndexLevel {
    Stored(String),
    Range {
        /// Text, or whatever else pandas allows.
        name: Option<serde_json::Value>,
        start: i64,
        stop: i64,
        step: i64,
    },
}

pub fn mark_index(schema: &mut Schema, json: Option<&str>) {
    let Some(metadata) = json.and_then(|json| serde_json::from_str::<PandasMetadata>(json).ok()) else { return };
    for level in metadata.index_columns.into_iter().take(64) {
        match level {
            IndexLevel::Range { name, start, stop, step } => {
                let name = name.map(|name| name.as_str().map_or_else(|| name.to_string(), String::from));
                let is_row_numbers = name.is_none() && (start, step) == (0, 1);
                schema.index_range = (!is_row_numbers).then_some(IndexRange { name, start, stop, step });
            }
            // An unnamed index gets no hint, so that a column that looks like a key is preferred as the ids.
            IndexLevel::Stored(name) if name == INDEX_NAME => {}
            IndexLevel::Stored(name) => {
                let named = schema.columns.iter_mut().filter(|column| column.name == name);
                named.for_each(|column| column.hint = Some(Role::Id));
            }
        }
    }
}
