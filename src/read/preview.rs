//! How a table would be read, for a person to check before ranking it.

use serde::Serialize;
use utoipa::ToSchema;

use crate::prelude::*;
use crate::table::{Content, Name, Role, TableOptions, TableReader, assign};

#[derive(Default, Serialize, ToSchema)]
pub struct Preview {
    /// Empty if the body is not a table.
    columns: Vec<PreviewColumn>,
    /// The first rows of data.
    rows: Vec<Vec<String>>,
    /// With `other_cells`: for each column that is left out, by its name, its text in all rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    other_cells: Option<serde_json::Map<String, serde_json::Value>>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Column)]
struct PreviewColumn {
    /// Null if the table has no header.
    #[schema(required)]
    name: Option<String>,
    is_text: bool,
    /// How many dimensions it would make as a feature: more than one for vectors.
    width: usize,
    /// `feature`, `id`, `label`, `teleport` or `ignored`; null if the roles cannot be assigned without more options.
    #[schema(required)]
    role: Option<&'static str>,
}

const ROWS: usize = 5;
/// The most columns in `other_cells`. Each costs a pass over the file.
const MAX_OTHER_COLUMNS: usize = 12;

pub fn preview(
    reader: &dyn TableReader,
    options: &TableOptions,
    other_cells: bool,
    control: &Control,
) -> Result<Preview> {
    let schema = reader.schema();
    let roles = assign(reader, options, &mut Vec::new(), control).ok();
    let role = |role: Role| if role == Role::Padding { Role::Ignored } else { role }.into();
    let column = |column: usize| PreviewColumn {
        name: schema.has_header.then(|| schema.columns[column].name.clone()),
        is_text: matches!(schema.columns[column].content, Content::Text | Content::Booleans),
        width: schema.columns[column].width(),
        role: roles.as_ref().map(|roles| role(roles[column])),
    };
    let all = 0..schema.columns.len();
    let samples: Vec<Vec<String>> =
        all.clone().map(|column| reader.sample(column, ROWS, control)).collect::<Result<_>>()?;
    let shortened = |cell: &String| cell.chars().take(80).collect::<String>();
    let row = |row: usize| samples.iter().map(|cells| cells.get(row).map(shortened).unwrap_or_default()).collect();
    let rows = (0..samples.iter().map(Vec::len).max().unwrap_or(0).min(ROWS)).map(row).collect();

    let is_shown = |&column: &usize| {
        roles.as_ref().is_some_and(|roles| roles[column] == Role::Ignored)
            && !matches!(schema.columns[column].content, Content::Vectors(_) | Content::Other)
    };
    let cells = |column: usize| {
        let names = reader.read_names(column, options.dialect.missing, control)?;
        Ok((schema.key(column), names.iter().map(|name| name.as_ref().map(Name::to_string)).collect()))
    };
    let shown = all.clone().filter(is_shown).take(MAX_OTHER_COLUMNS);
    let other_cells = other_cells.then(|| shown.map(cells).collect()).transpose()?;
    Ok(Preview { columns: all.map(column).collect(), rows, other_cells })
}
