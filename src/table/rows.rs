//! Reads a table's columns by their roles into points, ids, labels and teleport weights, and makes features of the
//! points.

use std::sync::Arc;

use super::by_name::remembered_features;
use super::cells::{Cell, Table, TableReader, Tensor};
use super::column_roles::{ColumnRoles, Dialect, Features, Reading, SkippedRow};
use super::names::{Name, Names, count_distinct};
use super::options::TableOptions;
use super::roles::assign;
use super::schema::{IF_MISSING, INDEX_NAME, Role, Schema, TableColumn, is_unnamed_index};
use crate::linalg::{Values, first_not_finite, widen, with_values};
use crate::prelude::*;

/// The rows of one input. Each of the first four fields is `None` if no column has that role.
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
    check_types(schema, &roles)?;
    let mut table = reader.read(&roles, options.skips_missing(), control)?;
    let id_column = columns_with(&roles, Role::Id).next();
    let label_column = columns_with(&roles, Role::Label).next();
    let mut ids = id_column.map(|column| table.take_ids(column, control)).transpose()?;
    let labels = label_column.map(|column| table.take_labels(column, control)).transpose()?;
    let weights = |column: usize| table.columns[&column].iter().map(Cell::number).collect_in(control);
    let teleport = columns_with(&roles, Role::Teleport).next().map(weights).transpose()?;
    let Table { rows, matrix: mut values, .. } = table;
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
        rearrange(&mut values, schema, &features, &order);
        features = order;
    }
    let columns = ColumnRoles {
        features: features.iter().map(|&column| (key(column), schema.columns[column].width())).collect(),
        ignored: columns_with(&roles, Role::Ignored).chain(columns_with(&roles, Role::Teleport)).map(key).collect(),
        id,
        label: label_column.map(key),
        has_header: schema.has_header,
        dialect: Dialect { encoding: options.dialect.encoding.or(options.charset), ..options.dialect.clone() },
    };
    let points = (!features.is_empty()).then(|| Tensor { shape: vec![rows, columns.dimensions()], values });
    let reading = Reading { format: schema.format, columns: Arc::new(columns), rows, skipped: Buffer::default() };
    Ok(Rows { points, ids, labels, teleport, reading: Some(reading), warnings })
}

fn check_types(schema: &Schema, roles: &[Role]) -> Result<()> {
    for (column, role) in roles.iter().enumerate() {
        if !matches!(role, Role::Ignored | Role::Padding) && !schema.columns[column].content.can_have_role() {
            let advice = "convert it to numbers or text, or leave it out with `ignore_columns`";
            refuse!(InvalidData, "{} holds dates, bytes or nested values; {advice}", schema.describe(column));
        }
    }
    Ok(())
}

fn columns_with(roles: &[Role], role: Role) -> impl Iterator<Item = usize> {
    (0..roles.len()).filter(move |&column| roles[column] == role)
}

/// Permutes each row, which holds the `columns` in rising order, into the given `order`.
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
    let schema = reader.schema();
    let role = |column: &TableColumn| if column.hint == Some(Role::Id) { Role::Ignored } else { Role::Label };
    let roles: Vec<Role> = schema.columns.iter().map(role).collect();
    let labels: Vec<usize> = columns_with(&roles, Role::Label).collect();
    let [column] = labels[..] else {
        let format = schema.format;
        refuse!(InvalidData, "the {format} file has {} columns, but one value a point is needed", labels.len())
    };
    check_types(schema, &roles)?;
    reader.read(&roles, true, control)?.take_labels(column, control)
}

impl Rows {
    /// Checks `points` and makes the features of them. They are this table's own, or an array that was sent apart.
    pub fn features(&mut self, points: Tensor, options: &TableOptions, control: &Control) -> Result<Features> {
        let mut points = points.flattened();
        if let [rows, width] = points.shape[..] {
            let wanted = options.columns.clone().or_else(|| remembered_array_columns(&options.remembered, width));
            if self.reading.is_none() && (wanted.is_some() || options.skips_missing()) {
                let columns = Arc::new(choose_columns(&mut points, wanted.as_deref())?);
                self.reading = Some(Reading { format: "array", columns, rows, skipped: Buffer::default() });
            }
            if let Some(reading) = self.reading.as_mut().filter(|_| options.skips_missing()) {
                reading.skipped = skip_incomplete_rows(&mut points, control)?;
                reading.rows = points.shape[0];
                self.warnings.extend(skipped_rows_warning(&reading.skipped, rows)?);
            }
            if let Some((at, value)) = with_values!(&points.values, values => first_not_finite(values)) {
                let cell = format!("row {}, column {}", at / points.shape[1], at % points.shape[1]);
                let shown = if value.is_nan() { "NaN or null".into() } else { value.to_string() };
                refuse!(InvalidData, "`points`: {cell} is {shown}; numbers must be finite: {IF_MISSING}");
            }
        }
        let columns = self.reading.as_ref().map(|reading| reading.columns.clone()).unwrap_or_default();
        Ok(Features { matrix: points.into_matrix("points", control)?, columns })
    }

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

/// As a value of `columns`: those that a dataset took from an array of this `width`, if it ignored the rest.
fn remembered_array_columns(known: &ColumnRoles, width: usize) -> Option<String> {
    let names: Vec<&str> = known.features.iter().map(|(name, _)| &name[..]).collect();
    let has_other_roles = known.id.is_some() || known.label.is_some();
    let is_array = !known.has_header && !has_other_roles && known.dimensions() == names.len();
    (is_array && !known.ignored.is_empty() && known.len() == width).then(|| names.join(","))
}

fn skip_incomplete_rows(points: &mut Tensor, control: &Control) -> Result<Buffer<SkippedRow>> {
    let width = points.shape[1].max(1);
    let is_complete = with_values!(&points.values, values => {
        values.chunks(width).map(|row| row.iter().all(|&value| widen(value).is_finite())).collect_in(control)?
    });
    let incomplete = (0..).zip(&is_complete).filter(|(_, is_complete)| !**is_complete);
    let skipped = incomplete.map(|(row, _)| SkippedRow { row, id: None, label: None }).collect_in(control)?;
    points.values.retain_rows(width, |row| is_complete[row]);
    points.shape[0] -= skipped.len();
    Ok(skipped)
}

/// Keeps the `wanted` columns of an array, which are given by number.
fn choose_columns(points: &mut Tensor, wanted: Option<&str>) -> Result<ColumnRoles> {
    let width = points.shape[1];
    let mut is_kept = vec![wanted.is_none(); width];
    for name in wanted.iter().flat_map(|list| list.split(',')) {
        let Some(column) = name.trim().parse::<usize>().ok().filter(|&column| column < width) else {
            let name = quoted(name);
            refuse!(InvalidOption, "`columns` has {name}, but an array's {width} columns have only numbers, from 0");
        };
        is_kept[column] = true;
    }
    let (kept, ignored): (Vec<usize>, Vec<usize>) = (0..width).partition(|&column| is_kept[column]);
    if !ignored.is_empty() {
        points.values.retain_rows(1, |at| is_kept[at % width]);
        points.shape[1] = kept.len();
    }
    let features = kept.iter().map(|column| (column.to_string(), 1)).collect();
    Ok(ColumnRoles { features, ignored: ignored.iter().map(usize::to_string).collect(), ..ColumnRoles::default() })
}

fn skipped_rows_warning(skipped: &[SkippedRow], rows: usize) -> Result<Option<Warning>> {
    let count = skipped.len();
    if rows > 0 && count == rows {
        let advice = "leave out the empty columns with `ignore_columns`";
        refuse!(InvalidData, "every row has a missing feature, so `missing=skip` leaves none; {advice}");
    }
    let first: Vec<String> = skipped.iter().take(10).map(|skipped| skipped.row.to_string()).collect();
    let more = if count > first.len() { ", …" } else { "" };
    let message =
        format!("{count} of {rows} rows have a missing feature, and were left out: {}{more}", first.join(", "));
    Ok((count > 0).then(|| Warning::new("rows_skipped", message)))
}
