//! How a table would be read, for a person to check before ranking it.

use serde::Serialize;
use utoipa::ToSchema;

use super::layout;
use super::options::TableOptions;
use super::roles::{self, Role};
use super::sample::Content;
use crate::error::Result;
use crate::read::meter::Meter;

const ROWS: usize = 5;

#[derive(Default, Serialize, ToSchema)]
pub struct Preview {
    /// Empty if the body is not a table.
    columns: Vec<Column>,
    /// The first rows of data.
    rows: Vec<Vec<String>>,
}

#[derive(Serialize, ToSchema)]
struct Column {
    /// Null if the table has no header.
    #[schema(required)]
    name: Option<String>,
    is_text: bool,
    /// `feature`, `id`, `label`, `teleport` or `ignored`; null until options settle the table.
    #[schema(required)]
    role: Option<&'static str>,
}

pub fn preview(text: &str, options: &TableOptions, meter: Meter) -> Result<Preview> {
    let layout = layout::detect(text, options, super::options::most_cells(meter))?;
    let roles = roles::assign(&layout, options, &mut Vec::new()).ok();
    let role = |role: Role| if role == Role::Padding { Role::Ignored } else { role }.into();
    let column = |column: usize| Column {
        name: layout.header.as_ref().map(|header| header[column].clone()),
        is_text: layout.contents[column] == Content::Text,
        role: roles.as_ref().map(|roles| role(roles[column])),
    };
    let rows = layout
        .sample
        .iter()
        .take(ROWS)
        .map(|row| row.cells.iter().map(|cell| cell.chars().take(80).collect()).collect());
    Ok(Preview { columns: (0..layout.contents.len()).map(column).collect(), rows: rows.collect() })
}
