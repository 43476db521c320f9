//! What pandas notes about its index in a Parquet or Arrow file.

use serde::Deserialize;

use super::table::{Role, Schema};

#[derive(Deserialize)]
struct Note {
    index_columns: Vec<IndexLevel>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum IndexLevel {
    Stored(String),
    Range { start: i64, step: i64 },
}

pub fn mark_index(schema: &mut Schema, note: Option<&str>) {
    for level in note
        .and_then(|note| serde_json::from_str::<Note>(note).ok())
        .into_iter()
        .flat_map(|note| note.index_columns)
        .take(64)
    {
        match level {
            IndexLevel::Range { start, step } => {
                schema.index_range = Some((start, step)).filter(|range| *range != (0, 1))
            }
            // Without a name of its own, it yields to a column that is a key.
            IndexLevel::Stored(name) if name == "__index_level_0__" => {}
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
