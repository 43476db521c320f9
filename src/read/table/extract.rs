//! A table's columns into points, ids and labels.

use foldhash::HashSet;
use rayon::prelude::*;

use super::by_name::remembered_features;
use super::options::TableOptions;
use super::reader::{Extracted, INDEX_NAME, Role, Schema, TableReader, is_unnamed_index};
use super::roles::assign;
use crate::cloud::{Name, TableShape, Values, with_values};
use crate::error::{Result, Warning, refuse};
use crate::read::meter::{Meter, Tensor};

pub struct Table {
    pub format: &'static str,
    pub shape: TableShape,
    /// Absent only if the options allow that.
    pub points: Option<Tensor>,
    pub ids: Option<Vec<Option<Name>>>,
    pub labels: Option<Vec<Option<Name>>>,
    pub teleport: Option<Vec<f64>>,
    pub warnings: Vec<Warning>,
}

pub fn read(reader: &dyn TableReader, options: &TableOptions, meter: Meter) -> Result<Table> {
    let (schema, mut warnings) = (reader.schema(), reader.schema().warnings.clone());
    let mut roles = assign(reader, options, &mut warnings, meter)?;
    let Extracted { rows, features: mut values, mut ids, labels, teleport, warnings: more } =
        reader.extract(&roles, options.skips_missing(), meter)?;
    warnings.extend(more);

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
        && (range.name().is_some() || options.takes_index())
        && let Some(values) = range.values(rows)
    {
        meter.control.reserve(4 * rows * size_of::<Name>())?;
        id = Some(range.name().unwrap_or(INDEX_NAME.into()));
        ids = Some(values.map(|id| Some(Name::Integer(id))).collect());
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
    let shape = TableShape {
        features: features.iter().map(|&column| (key(column), schema.columns[column].width())).collect(),
        ignored: having(&roles, Role::Ignored).chain(having(&roles, Role::Teleport)).map(key).collect(),
        id,
        label: having(&roles, Role::Label).next().map(key),
        has_header: schema.has_header,
        dialect: Vec::new(),
    };
    let points = (!features.is_empty()).then(|| Tensor { shape: vec![rows, shape.dimensions()], values });
    Ok(Table { format: schema.format, shape, points, ids, labels, teleport, warnings })
}

fn having(roles: &[Role], role: Role) -> impl Iterator<Item = usize> + use<> {
    (0..roles.len()).filter(|&column| roles[column] == role).collect::<Vec<_>>().into_iter()
}

/// Each row holds the `columns` in rising order, and afterwards in the given `order`.
fn rearrange(values: &mut Values, schema: &Schema, columns: &[usize], order: &[usize]) {
    let (mut spans, mut width) = (vec![0..0; schema.columns.len()], 0);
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
pub fn only_column(reader: &dyn TableReader, meter: Meter) -> Result<Vec<Option<Name>>> {
    let columns = reader.schema().columns.iter();
    let roles: Vec<Role> =
        columns.map(|column| if column.hint == Some(Role::Id) { Role::Ignored } else { Role::Label }).collect();
    match having(&roles, Role::Label).count() {
        1 => Ok(reader.extract(&roles, true, meter)?.labels.unwrap_or_default()),
        count => refuse!(
            InvalidData,
            "the {} file has {count} columns, but one value a point is needed",
            reader.schema().format
        ),
    }
}
