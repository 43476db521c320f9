//! Reads a table's columns, according to their roles, into points, ids, labels and teleport weights.

use std::sync::Arc;

use super::cells::{Cell, Tensor};
use super::column_roles::{ColumnRoles, Dialect, Missing, Reading, SkippedRow, drop_skipped};
use super::digest::{ColumnDigest, DigestRole};
use super::kind::FeatureKind;
use super::level_names::{LevelCollector, LevelNames};
use super::metadata::{Metadata, can_be_carried};
use super::names::{Name, Names, count_distinct, normalize_name};
use super::options::TableOptions;
use super::planning::{check_types, columns_with, has_table_columns, plan_reading, read_table};
use super::presets::Presets;
use super::reader::{ReadPlan, Table, TableReader};
use super::roles::LABEL_HEADINGS;
use super::schema::{INDEX_NAME, Role, Schema, TableColumn, is_unnamed_index};
use super::unreadable::UnreadableCells;
use crate::linalg::{Matrix, Values, with_values};
use crate::prelude::*;

/// The minimum length of a vector that is treated as an embedding.
pub const MIN_EMBEDDING_WIDTH: usize = 8;

/// The points of an input, before they are validated.
pub enum PointArray {
    Dense(Tensor),
    Sparse(Matrix),
}

/// The rows of one input. `points`, `ids`, `labels` and `teleport` are `None` if no column has that role.
#[derive(Default)]
pub struct Rows {
    pub points: Option<PointArray>,
    pub ids: Option<Names>,
    pub labels: Option<Names>,
    pub teleport: Option<Buffer<f64>>,
    pub levels: LevelNames,
    pub metadata: Option<Metadata>,
    /// `None` for a plain array, unless options select some of its columns or rows.
    pub reading: Option<Reading>,
    /// Whether the kinds of the features were preset, so that their values must not change them.
    pub has_preset_kinds: bool,
    /// Whether the labels come from a column that neither an option, its heading nor the format declares as labels.
    pub has_guessed_labels: bool,
    pub unreadable: UnreadableCells,
    /// The columns that are no features, if the options want them.
    pub digests: Vec<ColumnDigest>,
    pub warnings: Vec<Warning>,
}

/// Infers the roles and kinds that the options leave open, and reads the table.
pub fn read_rows(reader: &dyn TableReader, options: &TableOptions, control: &Control) -> Result<Rows> {
    read_rows_with_presets(reader, options, &Presets::default(), control)
}

/// Like [`read_rows`], but infers only what the `presets` leave open too.
pub fn read_rows_with_presets(
    reader: &dyn TableReader,
    options: &TableOptions,
    presets: &Presets,
    control: &Control,
) -> Result<Rows> {
    let schema = reader.schema();
    let mut warnings = schema.warnings.clone();
    let mut plan = plan_reading(reader, options, presets, &mut warnings, control)?;
    let (mut table, unreadable) = read_table(reader, &mut plan, options, presets, &mut warnings, control)?;
    let ReadPlan { mut roles, kinds, mut levels, missing, .. } = plan;

    let id_column = columns_with(&roles, Role::Id).next();
    let mut ids = id_column.map(|column| table.take_ids(column, control)).transpose()?;
    let label_columns: Vec<usize> = columns_with(&roles, Role::Label).collect();
    let labels = combined_labels(&mut table, &label_columns, control)?;
    let teleport = match columns_with(&roles, Role::Teleport).next() {
        Some(column) => Some(table.columns[&column].iter().map(Cell::number).collect_in(control)?),
        None => None,
    };
    let Table { rows, matrix: mut values, carried, .. } = table;
    let metadata = (options.include.is_some() || !carried.is_empty()).then(|| Metadata::new(carried, rows, control));
    let metadata = metadata.transpose()?;
    warnings.append(&mut table.warnings);

    // Concatenating data frames repeats the values of their index, and a row that was entered twice repeats its id. Rows that
    // are sent to a dataset must still have its ids.
    if let (Some(column), Some(names), None) = (id_column, &ids, &options.id_column)
        && let is_index = (schema.columns[column].hint == Some(Role::Id) || is_unnamed_index(&schema.key(column)))
        && (is_index || presets.kinds.is_none())
        && count_distinct(names.iter().flatten()) < names.iter().flatten().count()
    {
        ids = None;
        roles[column] = Role::Ignored;
        let described = schema.describe(column);
        let problem = if is_index { "is an index whose values repeat" } else { "has values that repeat" };
        let message = format!("{described} {problem}, so the ids are the row numbers");
        warnings.retain(|warning| warning.code != "id_column_inferred" || !warning.message.starts_with(&described));
        warnings.push(Warning::new("id_column_inferred", message));
    }
    let key = |column| schema.key(column);
    let mut id = columns_with(&roles, Role::Id).next().map(key);
    if let Some(range) = &schema.index_range
        && ids.is_none()
        && options.wants_ids
        && (range.name.is_some() || !presets.ignores_unnamed_index)
        && let Some(values) = range.values(rows)
    {
        id = Some(range.name.clone().unwrap_or(INDEX_NAME.into()));
        ids = Some(values.map(|id| Some(Name::Integer(id))).collect_in(control)?);
    }

    let is_declared = |&column: &usize| {
        let TableColumn { name, hint, .. } = &schema.columns[column];
        *hint == Some(Role::Label) || LABEL_HEADINGS.contains(&normalize_name(name).as_str())
    };
    let has_guessed_labels = options.label_column.is_none() && !label_columns.iter().all(is_declared);
    let mut digests = Vec::new();
    if options.wants_digests && (options.names_duplicate_columns || has_table_columns(schema, &roles)) {
        let role_of = |column: usize| match roles[column] {
            Role::Feature | Role::Padding => None,
            _ if !can_be_carried(schema, column) => None,
            Role::Id if options.id_column.is_some() => Some(DigestRole::Key),
            Role::Label if !has_guessed_labels => Some(DigestRole::Label),
            _ => Some(DigestRole::Other),
        };
        digests = read_digests(reader, role_of, missing, control)?;
    }

    let mut features: Vec<usize> = columns_with(&roles, Role::Feature).collect();
    let mut collectors = Vec::new();
    let mut width = 0;
    for column in &features {
        collectors.extend(levels.remove(column).map(|collector| (width, collector)));
        width += schema.columns[*column].width();
    }
    let similar = collectors.iter().zip(features.iter().filter(|&&column| kinds[column] == FeatureKind::Category));
    warnings.extend(
        similar
            .filter_map(|((_, levels), &column)| levels.similar_levels(&schema.describe(column)))
            .take(Warning::MAX_PER_CODE),
    );
    let levels = LevelCollector::finish(collectors.into_iter(), &mut values, width, control)?;
    if let Some(order) = &presets.feature_order
        && *order != features
        && order.len() == features.len()
        && order.iter().all(|&column| roles[column] == Role::Feature)
    {
        reorder_columns(&mut values, schema, &features, order, control)?;
        features.clone_from(order);
    }
    let mut feature_columns = vec![0; roles.len()];
    let mut next = 0;
    for &column in &features {
        feature_columns[column] = next;
        next += schema.columns[column].width();
    }
    let unreadable = UnreadableCells::new(unreadable, &feature_columns);
    let is_embedding = !schema.traits.has_plain_arrays
        && matches!(features[..], [column] if schema.columns[column].width() >= MIN_EMBEDDING_WIDTH);
    let columns = ColumnRoles {
        features: features.iter().map(|&column| (key(column), schema.columns[column].width())).collect(),
        kinds: features.iter().map(|&column| kinds[column]).collect(),
        has_one_unit: schema.traits.is_scan || is_embedding,
        is_scan: schema.traits.is_scan,
        ignored: columns_with(&roles, Role::Ignored).chain(columns_with(&roles, Role::Teleport)).map(key).collect(),
        id,
        label: label_columns.into_iter().map(key).reduce(|joined, next| format!("{joined},{next}")),
        has_header: schema.has_header,
        dialect: Dialect { encoding: options.dialect.encoding.or(options.charset), ..options.dialect.clone() },
    };
    let points =
        (!features.is_empty()).then(|| PointArray::Dense(Tensor { shape: vec![rows, columns.dimensions()], values }));
    let reading = Some(Reading { format: schema.format, columns: Arc::new(columns), rows, skipped: Buffer::default() });
    let has_preset_kinds = presets.kinds.is_some();
    Ok(Rows {
        points,
        ids,
        labels,
        teleport,
        levels,
        metadata,
        reading,
        has_preset_kinds,
        has_guessed_labels,
        unreadable,
        digests,
        warnings,
    })
}

/// Hashes the columns to which `role_of` gives a role, in one pass over the file.
fn read_digests(
    reader: &dyn TableReader,
    role_of: impl Fn(usize) -> Option<DigestRole>,
    missing: Option<Missing>,
    control: &Control,
) -> Result<Vec<ColumnDigest>> {
    let schema = reader.schema();
    let digest = |column| Some((column, ColumnDigest::new(schema.key(column), role_of(column)?, control)));
    let (columns, mut digests): (Vec<usize>, Vec<ColumnDigest>) = (0..schema.columns.len()).filter_map(digest).unzip();
    if !columns.is_empty() {
        reader.scan(&columns, missing, &mut |index, cell| digests[index].push(cell), control)?;
    }
    Ok(digests)
}

/// Joins the values of several label columns into one label, such as `north / retail`. It is missing if any part is.
fn combined_labels(table: &mut Table, columns: &[usize], control: &Control) -> Result<Option<Names>> {
    let Some((&first, others)) = columns.split_first() else { return Ok(None) };
    let mut labels = table.take_labels(first, control)?;
    for &column in others {
        let join = |(left, right): (&Option<Name>, &Option<Name>)| {
            // The separator is escaped, so that different combinations cannot produce the same label.
            let right = right.as_ref()?.to_string().replace(" / ", " \\/ ");
            Some(Name::Text(format!("{} / {right}", left.as_ref()?).into()))
        };
        labels = labels.iter().zip(&table.take_labels(column, control)?).map(join).collect_deep_in(control)?;
    }
    Ok(Some(labels))
}

/// Reorders each row of the feature matrix from the order of `columns` into `order`.
fn reorder_columns(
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
    with_values!(values, values => values.to_mut(control)?.par_chunks_mut(width).for_each_init(Vec::new, |original, row| {
        row.clone_into(original);
        for (value, &source) in row.iter_mut().zip(&sources) {
            *value = original[source];
        }
    }));
    Ok(())
}

/// Reads names from a table that must have exactly one column apart from its index.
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

    /// Moves the ids and labels of the skipped rows out of `ids` and `labels`, and into their [`SkippedRow`] entries.
    /// If there are no ids, the remaining rows get their original row numbers as ids.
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
        for names in ids.iter_mut().chain(labels) {
            drop_skipped(names, skipped);
        }
        Ok(())
    }
}
