//! What pandas notes about its index in a Parquet or Arrow file.

use serde::Deserialize;

use super::table::{INDEX_NAME, IndexRange, Role, Schema};

#[derive(Deserialize)]
struct Note {
    index_columns: Vec<IndexLevel>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum IndexLevel {
    Stored(String),
    Range(IndexRange),
}

pub fn mark_index(schema: &mut Schema, note: Option<&str>) {
    for level in note
        .and_then(|note| serde_json::from_str::<Note>(note).ok())
        .into_iter()
        .flat_map(|note| note.index_columns)
        .take(64)
    {
        match level {
            IndexLevel::Range(range) => {
                schema.index_range =
                    Some(range).filter(|range| range.name().is_some() || (range.start, range.step) != (0, 1))
            }
            // Without a name of its own, it yields to a column that is a key.
            IndexLevel::Stored(name) if name == INDEX_NAME => {}
            IndexLevel::Stored(name) => {
                schema
                    .columns
                    .iter_mut()
                    .filter(|column| column.name == name)
                    .for_each(|column| column.hint = Some(Role::Id));
            }
        }
    }
}
