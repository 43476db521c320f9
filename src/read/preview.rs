//! A preview of how a table would be read, for a person to check before ranking it.

use serde::Serialize;
use utoipa::ToSchema;

use crate::prelude::*;
use crate::table::{ColumnProfiles, Content, Name, Presets, Role, TableOptions, TableReader, assign_roles};

#[derive(Default, Serialize, ToSchema)]
pub struct Preview {
    /// Empty if the body is not a table.
    columns: Vec<PreviewColumn>,
    /// The first rows of data.
    rows: Vec<Vec<String>>,
    /// With `other_cells`: the text of each ignored column in every row, by column name.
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
    /// The number of dimensions that the column would have as a feature. Only vectors have more than one.
    width: usize,
    /// `feature`, `id`, `label`, `teleport` or `ignored`; null if the roles cannot be assigned without more options.
    #[schema(required)]
    role: Option<&'static str>,
}

const PREVIEW_ROWS: usize = 5;
/// Longer cells are truncated in `rows`.
const MAX_CELL_CHARACTERS: usize = 80;
/// The maximum number of columns in `other_cells`.
const MAX_OTHER_COLUMNS: usize = 12;

pub fn preview(
    reader: &dyn TableReader,
    options: &TableOptions,
    with_other_cells: bool,
    control: &Control,
) -> Result<Preview> {
    let schema = reader.schema();
    let roles =
        assign_roles(&mut ColumnProfiles::new(reader, control), options, &Presets::default(), &mut Vec::new()).ok();
    let role_name = |role: Role| if role == Role::Padding { Role::Ignored } else { role }.into();
    let describe = |column: usize| PreviewColumn {
        name: schema.has_header.then(|| schema.columns[column].name.clone()),
        is_text: matches!(schema.columns[column].content, Content::Text | Content::Booleans),
        width: schema.columns[column].width(),
        role: roles.as_ref().map(|roles| role_name(roles[column])),
    };
    let columns = (0..schema.columns.len()).map(describe).collect();

    let samples: Vec<Vec<String>> =
        (0..schema.columns.len()).map(|column| reader.sample(column, PREVIEW_ROWS, control)).collect::<Result<_>>()?;
    let truncated = |cell: &String| cell.chars().take(MAX_CELL_CHARACTERS).collect::<String>();
    let row = |row: usize| samples.iter().map(|cells| cells.get(row).map(truncated).unwrap_or_default()).collect();
    let rows = (0..samples.iter().map(Vec::len).max().unwrap_or(0).min(PREVIEW_ROWS)).map(row).collect();

    let mut other_cells = None;
    if with_other_cells {
        other_cells = Some(ignored_cells(reader, &roles.unwrap_or_default(), options, control)?);
    }
    Ok(Preview { columns, rows, other_cells })
}

/// The text of the first ignored columns that hold neither vectors nor nested values.
fn ignored_cells(
    reader: &dyn TableReader,
    roles: &[Role],
    options: &TableOptions,
    control: &Control,
) -> Result<serde_json::Map<String, serde_json::Value>> {
    let schema = reader.schema();
    let is_shown = |&column: &usize| {
        roles[column] == Role::Ignored
            && !matches!(schema.columns[column].content, Content::Vectors(_) | Content::Other)
    };
    let shown: Vec<usize> = (0..roles.len()).filter(is_shown).take(MAX_OTHER_COLUMNS).collect();
    let mut cells = serde_json::Map::new();
    for (&column, names) in shown.iter().zip(reader.read_names(&shown, options.dialect.missing, control)?) {
        cells.insert(schema.key(column), names.iter().map(|name| name.as_ref().map(Name::to_string)).collect());
    }
    Ok(cells)
}
