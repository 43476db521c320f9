//! A table's columns, once they have their roles: points, ids, labels and teleport weights.

use std::sync::Arc;

use foldhash::HashSet;

use super::by_name::remembered_features;
use super::cells::{Cell, ReadAs, Table, TableReader, Tensor};
use super::column_roles::{ColumnRoles, Dialect, Reading};
use super::names::{Name, Names};
use super::options::TableOptions;
use super::roles::assign;
use super::schema::{INDEX_NAME, Role, Schema, is_unnamed_index};
use crate::linalg::{Values, with_values};
use crate::prelude::*;

/// Each is absent if no column has that role.
#[derive(Default)]
pub struct Rows {
    pub points: Option<Tensor>,
    pub ids: Option<Names>,
    pub labels: Option<Names>,
    pub teleport: Option<Buffer<f64>>,
    /// Absent for a plain array, unless options choose among its columns or rows.
    pub reading: Option<Reading>,
    pub warnings: Vec<Warning>,
}

pub fn read_rows(reader: &dyn TableReader, options: &TableOptions, control: &Control) -> Result<Rows> {
    let schema = reader.schema();
    let mut warnings = schema.warnings.clone();
    let mut roles = assign(reader, options, &mut warnings, control)?;
    let mut table = read_for_roles(reader, &roles, options.skips_missing(), control)?;
    let column_of = |role| roles.iter().position(|&other| other == role);
    let mut ids = column_of(Role::Id).map(|column| table.take_ids(column, control)).transpose()?;
    let labels = column_of(Role::Label).map(|column| table.take_labels(column, control)).transpose()?;
    let weights = |column: usize| table.columns[&column].iter().map(Cell::number).collect_in(control);
    let teleport = column_of(Role::Teleport).map(weights).transpose()?;
    let Table { rows, matrix: mut values, .. } = table;
    warnings.append(&mut table.warnings);

    // The index of frames that were joined repeats its values.
    let is_index =
        |&column: &usize| schema.columns[column].hint == Some(Role::Id) || is_unnamed_index(&schema.key(column));
    if let Some(column) = having(&roles, Role::Id).find(is_index).filter(|_| options.id_column.is_none())
        && ids
            .take_if(|ids| ids.iter().flatten().collect::<HashSet<_>>().len() < ids.iter().flatten().count())
            .is_some()
    {
        roles[column] = Role::Ignored;
        let message =
            format!("{} is an index whose values repeat, so the ids are the row numbers", schema.describe(column));
        warnings.push(Warning::new("id_column_inferred", message));
    }
    let mut id = having(&roles, Role::Id).next().map(|column| schema.key(column));
    if let Some(range) = &schema.index_range
        && ids.is_none()
        && options.wants_ids
        && (range.name.is_some() || options.takes_index())
        && let Some(values) = range.values(rows)
    {
        id = Some(range.name.clone().unwrap_or(INDEX_NAME.into()));
        ids = Some(values.map(|id| Some(Name::Integer(id))).collect_in(control)?);
    }
    if options.is_change && options.id_column.is_none() && id.as_deref().is_some_and(is_unnamed_index) {
        // pandas numbers a new frame's rows from 0, and R from 1.
        let counts_from = |first| ids.iter().flatten().zip(first..).all(|(id, row)| *id == Some(Name::Integer(row)));
        if roles.contains(&Role::Id) && (counts_from(0) || counts_from(1)) {
            refuse!(
                AmbiguousTable,
                "the table's index only counts its rows; to add them, write it without the index, and to replace the points with those ids, head it `id`"
            );
        }
        let message =
            "the table's index was taken as the ids, as in the dataset's own; a point with such an id is replaced";
        warnings.push(Warning::new("id_column_inferred", message));
    }

    let mut features: Vec<usize> = having(&roles, Role::Feature).collect();
    if let Some(order) = remembered_features(schema, &options.remembered)
        && order != features
        && order.len() == features.len()
        && order.iter().all(|&column| roles[column] == Role::Feature)
    {
        rearrange(&mut values, schema, &features, &order);
        features = order;
    }
    let key = |column| schema.key(column);
    let columns = ColumnRoles {
        features: features.iter().map(|&column| (key(column), schema.columns[column].width())).collect(),
        ignored: having(&roles, Role::Ignored).chain(having(&roles, Role::Teleport)).map(key).collect(),
        id,
        label: having(&roles, Role::Label).next().map(key),
        has_header: schema.has_header,
        dialect: Dialect { encoding: options.dialect.encoding.or(options.charset), ..options.dialect.clone() },
    };
    let points = (!features.is_empty()).then(|| Tensor { shape: vec![rows, columns.dimensions()], values });
    let reading = Reading { format: schema.format, columns: Arc::new(columns), rows, skipped: Buffer::default() };
    Ok(Rows { points, ids, labels, teleport, reading: Some(reading), warnings })
}

fn read_for_roles<'a>(
    reader: &'a dyn TableReader,
    roles: &[Role],
    keeps_missing: bool,
    control: &Control,
) -> Result<Table<'a>> {
    let schema = reader.schema();
    let read_as = |(column, role): (usize, &Role)| {
        Ok(match role {
            Role::Ignored => ReadAs::Skipped,
            Role::Padding => ReadAs::Padding,
            _ if !schema.columns[column].content.can_have_role() => refuse!(
                InvalidData,
                "{} holds dates, bytes or nested values; convert it to numbers or text, or leave it out with `ignore_columns`",
                schema.describe(column)
            ),
            Role::Feature => ReadAs::Matrix,
            Role::Teleport => ReadAs::Numbers,
            Role::Id | Role::Label => ReadAs::Cells,
        })
    };
    reader.read(&roles.iter().enumerate().map(read_as).collect::<Result<Vec<_>>>()?, keeps_missing, control)
}

fn having(roles: &[Role], role: Role) -> impl Iterator<Item = usize> + use<> {
    (0..roles.len()).filter(|&column| roles[column] == role).collect::<Vec<_>>().into_iter()
}

/// Each row holds the `columns` in rising order, and afterwards in the given `order`.
fn rearrange(values: &mut Values, schema: &Schema, columns: &[usize], order: &[usize]) {
    let mut spans = vec![0..0; schema.columns.len()];
    let mut width = 0;
    for &column in columns {
        spans[column] = width..width + schema.columns[column].width();
        width = spans[column].end;
    }
    let sources: Vec<usize> = order.iter().flat_map(|&column| spans[column].clone()).collect();
    with_values!(values, values => values.par_chunks_mut(width).for_each_init(Vec::new, |old, row| {
        row.clone_into(old);
        row.iter_mut().zip(&sources).for_each(|(value, &source)| *value = old[source]);
    }));
}

/// The names in a table that has a single column besides its index.
pub fn only_column(reader: &dyn TableReader, control: &Control) -> Result<Names> {
    let columns = reader.schema().columns.iter();
    let roles: Vec<Role> =
        columns.map(|column| if column.hint == Some(Role::Id) { Role::Ignored } else { Role::Label }).collect();
    let labels: Vec<usize> = having(&roles, Role::Label).collect();
    let [column] = labels[..] else {
        let format = reader.schema().format;
        refuse!(InvalidData, "the {format} file has {} columns, but one value a point is needed", labels.len())
    };
    read_for_roles(reader, &roles, true, control)?.take_labels(column, control)
}
