//! How a table would be read, for a person to check before ranking it.

use serde::Serialize;
use utoipa::ToSchema;

use super::options::TableOptions;
use super::reader::{Content, Role, TableReader};
use super::roles;
use crate::error::Result;
use crate::read::meter::Meter;

#[derive(Default, Serialize, ToSchema)]
pub struct Preview {
    /// Empty if the body is not a table.
    columns: Vec<Column>,
    /// The first rows of data.
    rows: Vec<Vec<String>>,
    /// With `other_cells`: for each column that is left out, by its name, its text in all rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    other_cells: Option<serde_json::Map<String, serde_json::Value>>,
}

#[derive(Serialize, ToSchema)]
struct Column {
    /// Null if the table has no header.
    #[schema(required)]
    name: Option<String>,
    is_text: bool,
    /// How many features it would make: more than one for vectors.
    width: usize,
    /// `feature`, `id`, `label`, `teleport` or `ignored`; null until options settle the table.
    #[schema(required)]
    role: Option<&'static str>,
}

const ROWS: usize = 5;
/// Each costs a pass over the file.
const MOST_OTHER_COLUMNS: usize = 12;

pub fn preview(reader: &dyn TableReader, options: &TableOptions, other_cells: bool, meter: Meter) -> Result<Preview> {
    let (schema, roles) = (reader.schema(), roles::assign(reader, options, &mut Vec::new(), meter).ok());
    let role = |role: Role| if role == Role::Padding { Role::Ignored } else { role }.into();
    let column = |column: usize| Column {
        name: schema.has_header.then(|| schema.columns[column].name.clone()),
        is_text: matches!(schema.columns[column].content, Content::Text | Content::Booleans),
        width: schema.columns[column].width(),
        role: roles.as_ref().map(|roles| role(roles[column])),
    };
    let all = 0..schema.columns.len();
    let samples: Vec<Vec<String>> =
        all.clone().map(|column| reader.sample(column, ROWS, meter)).collect::<Result<_>>()?;
    let cell =
        |cells: &Vec<String>, row: usize| cells.get(row).map_or(String::new(), |cell| cell.chars().take(80).collect());
    let rows = 0..samples.iter().map(Vec::len).max().unwrap_or(0).min(ROWS);

    let is_shown = |&column: &usize| {
        roles.as_ref().is_some_and(|roles| roles[column] == Role::Ignored)
            && !matches!(schema.columns[column].content, Content::Vectors(_) | Content::Other)
    };
    let cells = |column: usize| {
        let roles: Vec<Role> =
            all.clone().map(|other| if other == column { Role::Id } else { Role::Ignored }).collect();
        let names = reader.extract(&roles, options.skips_missing(), meter)?.ids.unwrap_or_default();
        Ok((schema.key(column), names.into_iter().map(|name| name.map(|name| name.to_string())).collect()))
    };
    Ok(Preview {
        other_cells: other_cells
            .then(|| all.clone().filter(is_shown).take(MOST_OTHER_COLUMNS).map(cells).collect())
            .transpose()?,
        rows: rows.map(|row| samples.iter().map(|cells| cell(cells, row)).collect()).collect(),
        columns: all.clone().map(column).collect(),
    })
}
