//! What pandas notes about its index in a Parquet or Arrow file.

use serde::Deserialize;

use crate::table::{INDEX_NAME, IndexRange, Role, Schema};

#[derive(Deserialize)]
struct Note {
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

pub fn mark_index(schema: &mut Schema, note: Option<&str>) {
    let Some(note) = note.and_then(|note| serde_json::from_str::<Note>(note).ok()) else { return };
    for level in note.index_columns.into_iter().take(64) {
        match level {
            IndexLevel::Range { name, start, stop, step } => {
                let name = name.map(|name| name.as_str().map_or_else(|| name.to_string(), String::from));
                let is_row_numbers = name.is_none() && (start, step) == (0, 1);
                schema.index_range = (!is_row_numbers).then_some(IndexRange { name, start, stop, step });
            }
            // Without a name of its own, it yields to a column that is a key.
            IndexLevel::Stored(name) if name == INDEX_NAME => {}
            IndexLevel::Stored(name) => {
                let named = schema.columns.iter_mut().filter(|column| column.name == name);
                named.for_each(|column| column.hint = Some(Role::Id));
            }
        }
    }
}
