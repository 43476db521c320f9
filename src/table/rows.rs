//! Reads a table's columns by their roles into points, ids, labels and teleport weights.

use std::sync::Arc;

use super::by_name::remembered_features;
use super::cells::{Cell, Tensor};
use super::column_roles::{ColumnRoles, Dialect, Missing, Reading, SkippedRow};
use super::infer_kind::kinds;
use super::kind::FeatureKind;
use super::level_names::{LevelCollector, LevelNames};
use super::metadata::{Metadata, can_be_carried, included_columns};
use super::names::{Name, Names, count_distinct};
use super::options::TableOptions;
use super::reader::{ReadPlan, Table, TableReader};
use super::roles::assign;
use super::schema::{Content, INDEX_NAME, Role, Schema, TableColumn, is_unnamed_index};
use crate::linalg::{Values, with_values};
use crate::prelude::*;

/// A shorter list of numbers is not taken for an embedding.
pub const MIN_EMBEDDING_WIDTH: usize = 8;

/// The rows of one input. Each of the first four fields is `None` if no column has that role.
#[derive(Default)]
pub struct Rows {
    pub points: Option<Tensor>,
    pub ids: Option<Names>,
    pub labels: Option<Names>,
    pub teleport: Option<Buffer<f64>>,
    pub levels: LevelNames,
    pub metadata: Option<Metadata>,
    /// Absent for a plain array, unless options choose among its columns or rows.
    pub reading: Option<Reading>,
    pub warnings: Vec<Warning>,
}

pub fn read_rows(reader: &dyn TableReader, options: &TableOptions, control: &Control) -> Result<Rows> {
    let schema = reader.schema();
    let mut warnings = schema.warnings.clone();
    let mut roles = assign(reader, options, &mut warnings, control)?;
    check_types(schema, &roles)?;
    let is_scan = ["ply", "las", "laz"].contains(&schema.format);
    let missing = options.dialect.missing.or(is_scan.then_some(Missing::Error));
    let kinds = kinds(reader, &roles, options, control)?;
    let categories = (0..kinds.len()).filter(|&column| kinds[column] == FeatureKind::Category);
    let levels = categories.map(|column| (column, LevelCollector::new(control))).collect();
    let mut carried = included_columns(schema, &options.include, &mut warnings)?;
    if options.include.is_none() && roles.contains(&Role::Feature) {
        let is_stored = |&column: &usize| options.stored_columns.contains(&schema.key(column));
        carried.extend((0..roles.len()).filter(is_stored).filter(|&column| can_be_carried(schema, column)));
    }
    let plan = ReadPlan { roles: roles.clone(), kinds, missing, carried, levels };
    let mut table = reader.read(&plan, control)?;
    let id_column = columns_with(&roles, Role::Id).next();
    let label_columns: Vec<usize> = columns_with(&roles, Role::Label).collect();
    let mut ids = id_column.map(|column| table.take_ids(column, control)).transpose()?;
    let labels = combined_labels(&mut table, &label_columns, control)?;
    let weights = |column: usize| table.columns[&column].iter().map(Cell::number).collect_in(control);
    let teleport = columns_with(&roles, Role::Teleport).next().map(weights).transpose()?;
    let Table { rows, matrix: mut values, carried, .. } = table;
    let metadata = (options.include.is_some() || !carried.is_empty()).then(|| Metadata::new(carried, rows));
    warnings.append(&mut table.warnings);

    // Data frames that were concatenated repeat the values of their index.
    if let (Some(column), Some(names), None) = (id_column, &ids, &options.id_column)
        && (schema.columns[column].hint == Some(Role::Id) || is_unnamed_index(&schema.key(column)))
        && count_distinct(names.iter().flatten()) < names.iter().flatten().count()
    {
        ids = None;
        roles[column] = Role::Ignored;
        let index = schema.describe(column);
        let message = format!("{index} is an index whose values repeat, so the ids are the row numbers");
        warnings.push(Warning::new("id_column_inferred", message));
    }
    let key = |column| schema.key(column);
    let mut id = columns_with(&roles, Role::Id).next().map(key);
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
            let advice =
                "to add them, write it without the index, and to replace the points with those ids, head it `id`";
            refuse!(AmbiguousTable, "the table's index only counts its rows; {advice}");
        }
        let message =
            "the table's index was taken as the ids, as in the dataset's own; a point with such an id is replaced";
        warnings.push(Warning::new("id_column_inferred", message));
    }

    // A dataset's features keep their order, whatever the order of this table's columns.
    let mut features: Vec<usize> = columns_with(&roles, Role::Feature).collect();
    if let Some(order) = remembered_features(schema, &options.remembered)
        && order != features
        && order.len() == features.len()
        && order.iter().all(|&column| roles[column] == Role::Feature)
    {
        rearrange(&mut values, schema, &features, &order, control)?;
        features = order;
    }
    // An archive's matrix, or bare lists on each line, may hold any table, as an array or a short list may.
    let is_array = schema.format == "npz" || schema.format == "jsonl" && !schema.has_header;
    let is_embedding =
        !is_array && matches!(features[..], [column] if schema.columns[column].width() >= MIN_EMBEDDING_WIDTH);
    let columns = ColumnRoles {
        features: features.iter().map(|&column| (key(column), schema.columns[column].width())).collect(),
        kinds: features.iter().map(|&column| plan.kinds[column]).collect(),
        has_one_unit: is_scan || is_embedding,
        ignored: columns_with(&roles, Role::Ignored).chain(columns_with(&roles, Role::Teleport)).map(key).collect(),
        id,
        label: label_columns.into_iter().map(key).reduce(|all, next| format!("{all},{next}")),
        has_header: schema.has_header,
        dialect: Dialect { encoding: options.dialect.encoding.or(options.charset), ..options.dialect.clone() },
    };
    let points = (!features.is_empty()).then(|| Tensor { shape: vec![rows, columns.dimensions()], values });
    let reading = Reading { format: schema.format, columns: Arc::new(columns), rows, skipped: Buffer::default() };
    let levels = LevelCollector::finish(plan.levels.into_values(), control)?;
    Ok(Rows { points, ids, labels, teleport, levels, metadata, reading: Some(reading), warnings })
}

/// Each combination of the `columns`' values is a label, such as `north / retail`. It is missing if any of them is.
fn combined_labels(table: &mut Table, columns: &[usize], control: &Control) -> Result<Option<Names>> {
    let Some((&first, others)) = columns.split_first() else { return Ok(None) };
    let mut labels = table.take_labels(first, control)?;
    for &column in others {
        let join = |(left, right): (&Option<Name>, &Option<Name>)| {
            // Escaped, so that different combinations cannot get the same label.
            let right = right.as_ref()?.to_string().replace(" / ", " \\/ ");
            Some(Name::Text(format!("{} / {right}", left.as_ref()?).into()))
        };
        labels = labels.iter().zip(&table.take_labels(column, control)?).map(join).collect_deep_in(control)?;
    }
    Ok(Some(labels))
}

fn check_types(schema: &Schema, roles: &[Role]) -> Result<()> {
    for (column, role) in roles.iter().enumerate() {
        if !matches!(role, Role::Ignored | Role::Padding) && schema.columns[column].content == Content::Other {
            let advice = "convert it to numbers or text, or leave it out with `ignore_columns`";
            refuse!(InvalidData, "{} holds bytes or nested values; {advice}", schema.describe(column));
        }
    }
    Ok(())
}

fn columns_with(roles: &[Role], role: Role) -> impl Iterator<Item = usize> {
    (0..roles.len()).filter(move |&column| roles[column] == role)
}

/// Permutes each row, which holds the `columns` in rising order, into the given `order`.
fn rearrange(
    values: &mut Values,
    schema: &Schema,
    columns: &[usize],
    order: &[usize],
    control: &Control,
) -> Result<()> {
    let mut spans = vec![0..0; schema.columns.len()];
    let mut width = 0;
    for &column in columns {
        spans[column] = width..width + schema.columns[column].width();
        width = spans[column].end;
    }
    let sources: Vec<usize> = order.iter().flat_map(|&column| spans[column].clone()).collect();
    with_values!(values, values => values.to_mut(control)?.par_chunks_mut(width).for_each_init(Vec::new, |old, row| {
        row.clone_into(old);
        row.iter_mut().zip(&sources).for_each(|(value, &source)| *value = old[source]);
    }));
    Ok(())
}

/// The names in a table that has a single column besides its index.
pub fn only_column(reader: &dyn TableReader, control: &Control) -> Result<Names> {
    let schema = reader.schema();
    let role = |column: &TableColumn| if column.hint == Some(Role::Id) { Role::Ignored } else { Role::Label };
    let roles: Vec<Role> = schema.columns.iter().map(role).collect();
    let labels: Vec<usize> = columns_with(&roles, Role::Label).collect();
    let [column] = labels[..] else {
        let format = schema.format;
        refuse!(InvalidData, "the {format} file has {} columns, but one value a point is needed", labels.len())
    };
    check_types(schema, &roles)?;
    reader.read(&ReadPlan::plain(roles, Some(Missing::Skip)), control)?.take_labels(column, control)
}

impl Rows {
    pub fn skipped(&self) -> &[SkippedRow] {
        self.reading.as_ref().map_or(&[], |reading| &reading.skipped)
    }

    /// Takes the skipped rows' names out of `ids` and `labels`, and notes them with those rows. The other rows keep
    /// their row numbers as ids.
    pub fn set_aside_skipped(
        &mut self,
        ids: &mut Option<Names>,
        labels: &mut Option<Names>,
        control: &Control,
    ) -> Result<()> {
        let reading = self.reading.as_mut().filter(|reading| !reading.skipped.is_empty());
        let Some(Reading { skipped, rows, .. }) = reading else { return Ok(()) };
        if ids.is_none() {
            *ids = Some((0..*rows + skipped.len()).map(|row| Some(Name::Integer(row as i128))).collect_in(control)?);
        }
        for skipped in skipped.iter_mut() {
            let take = |names: &mut Option<Names>| names.as_mut()?[skipped.row as usize].take();
            skipped.id = take(ids);
            skipped.label = take(labels);
        }
        ids.iter_mut().chain(labels).for_each(|names| drop_skipped(names, skipped));
        Ok(())
    }
}

/// Removes the skipped rows' entries from a list that has one for every row.
pub fn drop_skipped<T>(list: &mut Buffer<T>, skipped: &[SkippedRow]) {
    let mut rows = 0..;
    let mut skipped = skipped.iter().peekable();
    list.retain(|_| rows.next().is_some_and(|row| skipped.next_if(|skipped| skipped.row == row).is_none()));
}
