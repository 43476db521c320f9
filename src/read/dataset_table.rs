//! Reads a table that is sent to a stored dataset.
//!
//! A few new rows are too little to infer a dialect, roles or kinds from, so they are read as the dataset's first table
//! was. This file holds all of that policy, and passes it down as plain [`TableOptions`] and [`Presets`].

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;

use super::format::{Format, check_dialect, read_contents};
use super::opened::Contents;
use crate::dataset::Dataset;
use crate::prelude::*;
use crate::table::{
    ColumnRoles, ColumnsByName, Dialect, Name, Presets, Role, Rows, Schema, TableOptions, TableReader, find_columns,
    is_unnamed_index, read_rows_with_presets, split_column_names,
};

/// Why a table is sent to a dataset.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Its rows are compared with the dataset's.
    Query,
    /// Its rows add, replace, relabel or delete points. A wrong guess about its ids would overwrite stored points.
    Change,
}

/// What a dataset expects of a table.
pub struct DatasetTable<'a> {
    purpose: Purpose,
    /// How the dataset's first table was read.
    stored: Arc<ColumnRoles>,
    labels: &'a [Name],
    /// The names of the columns to carry along unless the request sets `include`.
    pub carried: Vec<&'a str>,
}

impl<'a> DatasetTable<'a> {
    pub fn new(dataset: &'a Dataset, purpose: Purpose) -> Self {
        Self { purpose, stored: dataset.cloud.columns(), labels: dataset.cloud.labels.names(), carried: Vec::new() }
    }

    /// Removes the dataset's features from the option `ignore_columns`, and no longer expects them. Returns their indices.
    pub fn ignore_features(&mut self, ignore_columns: &mut Option<String>) -> Result<Vec<usize>> {
        let (Some(list), true) = (ignore_columns.as_deref(), self.stored.has_header) else { return Ok(Vec::new()) };
        let feature = |name: &str| self.stored.feature_named(name);
        let names = split_column_names(list, |name| feature(name).is_some());
        let mut features: Vec<usize> = names.iter().filter_map(|name| feature(name)).collect();
        features.sort_unstable();
        features.dedup();
        if features.is_empty() {
            return Ok(features);
        } else if features.len() == self.stored.features.len() {
            refuse!(["ignore_columns"], "`ignore_columns` names every feature of the dataset");
        }
        let others: Vec<&str> = names.into_iter().filter(|name| feature(name).is_none()).collect();
        *ignore_columns = (!others.is_empty()).then(|| others.join(","));
        self.stored = Arc::new(self.stored.without_features(&features));
        Ok(features)
    }

    /// Reads a file. The dataset's dialect is tried first. If that finds the dataset's columns, it is written to
    /// `options`, so that the rest of the request is decoded in the same way.
    pub fn read_file(
        &self,
        content: &Bytes,
        format: Format,
        options: &mut TableOptions,
        warnings: &mut Vec<Warning>,
        control: &Control,
    ) -> Result<Contents<Box<Rows>>> {
        options.allows_no_features = self.purpose == Purpose::Change;
        options.default_sheet.clone_from(&self.stored.dialect.sheet);
        let requested = options.dialect.clone();
        for attempt in self.with_stored_dialect(options) {
            let read_if_matching = |reader: &dyn TableReader| {
                if !self.has_stored_columns(reader.schema()) {
                    refuse!(InvalidData, "the table lacks the dataset's columns");
                }
                self.read_table(reader, &attempt, &requested, control)
            };
            match read_contents(content, format, &attempt, warnings, control, read_if_matching) {
                // The file may be in another dialect, so the next attempt decides.
                Err(error) if !matches!(error.code, Code::TooLarge | Code::Busy | Code::Cancelled) => {}
                Ok(rows @ Contents::Table(_)) => {
                    *options = attempt;
                    return Ok(rows);
                }
                other => return other,
            }
        }
        let read_table = |reader: &dyn TableReader| self.read_table(reader, options, &requested, control);
        read_contents(content, format, options, warnings, control, read_table)
    }

    /// The `columns` option for an array of this `width`, if the dataset came from such an array and uses only some of
    /// its columns.
    pub fn array_columns(&self, width: usize) -> Option<String> {
        let stored = &self.stored;
        let names: Vec<&str> = stored.features.iter().map(|(name, _)| &name[..]).collect();
        let has_other_roles = stored.id.is_some() || stored.label.is_some();
        let is_array = !stored.has_header && !has_other_roles && stored.dimensions() == names.len();
        (is_array && !stored.ignored.is_empty() && stored.len() == width).then(|| names.join(","))
    }

    /// The options to try, in order. The first takes from the dataset's dialect all that the caller left open, and the
    /// second only the encoding and the handling of missing values.
    fn with_stored_dialect(&self, options: &TableOptions) -> Vec<TableOptions> {
        let stored = &self.stored.dialect;
        let mut partial = options.clone();
        partial.dialect.missing = options.dialect.missing.or(stored.missing);
        partial.charset = options.charset.or(stored.encoding);

        let mut attempts = Vec::new();
        if stored.header.is_some() || stored.delimiter.is_some() || stored.decimal.is_some() {
            let mut full = partial.clone();
            full.dialect.header = options.dialect.header.or(stored.header);
            full.dialect.delimiter = options.dialect.delimiter.or(stored.delimiter);
            full.dialect.decimal = options.dialect.decimal.or(stored.decimal);
            attempts.push(full);
        }
        if stored.missing.is_some() || stored.encoding.is_some() {
            attempts.push(partial);
        }
        attempts
    }

    /// `requested` is the part of the dialect in `options` that came from the caller.
    fn read_table(
        &self,
        reader: &dyn TableReader,
        options: &TableOptions,
        requested: &Dialect,
        control: &Control,
    ) -> Result<Rows> {
        let schema = reader.schema();
        check_dialect(schema, requested)?;
        let mut rows = read_rows_with_presets(reader, options, &self.presets(schema, options), control)?;
        if let (None, Some(decimal), Some(number)) =
            (requested.decimal, options.dialect.decimal, &schema.number_with_other_mark)
        {
            let message = format!(
                "the dataset's table had a decimal {}, so the mark in {} was read as thousands; `decimal` says otherwise",
                <&str>::from(decimal),
                quoted(number)
            );
            // It belongs with the other warnings about the file's layout, which come first.
            rows.warnings.insert(schema.warnings.len(), Warning::new("decimal_remembered", message));
        }
        if self.purpose == Purpose::Change && options.id_column.is_none() {
            check_index_as_ids(&mut rows, schema)?;
        }
        Ok(rows)
    }

    fn presets(&self, schema: &Schema, options: &TableOptions) -> Presets<'_> {
        let stored = &*self.stored;
        let is_change = self.purpose == Purpose::Change;
        let mut presets = Presets {
            feature_order: self.stored_features(schema),
            kinds: Some(&stored.kinds),
            carried: (0..schema.columns.len())
                .filter(|&column| self.carried.contains(&&schema.key(column)[..]))
                .collect(),
            label_values: self.labels,
            // The index of a new data frame starts at 0 again, so as the ids of a change it would replace points.
            ignores_unnamed_index: is_change && !stored.id.as_deref().is_some_and(is_unnamed_index),
            ..Presets::default()
        };
        let names_no_features = find_columns(schema, "columns", &options.columns).is_ok_and(|named| named.is_empty());
        let features = if names_no_features { presets.feature_order.as_deref() } else { None };
        let both_have_headers = stored.has_header && schema.has_header;
        if features.is_none() && !both_have_headers {
            // Nothing links this table's columns to the dataset's.
            return presets;
        }
        presets.requires_label_value = features.is_some() || is_change;
        presets.ignores_guessed_ids = is_change;
        presets.roles.extend(features.into_iter().flatten().map(|&column| (column, Role::Feature)));

        let by_name = ColumnsByName::new(schema);
        let label_names =
            stored.label.iter().flat_map(|list| split_column_names(list, |name| !by_name.get(name).is_empty()));
        let ids = stored.id.iter().map(|name| (&name[..], Role::Id));
        let labels = label_names.map(|name| (name, Role::Label));
        let ignored = stored.ignored.iter().map(|name| (&name[..], Role::Ignored));
        for (name, role) in ids.chain(labels).chain(ignored) {
            if let Some(&column) = by_name.get(name).first() {
                presets.roles.push((column, role));
            }
        }
        presets
    }

    /// The column of each of the dataset's features, if the table has them all. A table without a header must also
    /// have the same number of columns as the dataset's.
    fn stored_features(&self, schema: &Schema) -> Option<Vec<usize>> {
        let stored = &self.stored;
        let width = schema.columns.iter().filter(|column| column.hint != Some(Role::Padding)).count();
        let has_same_shape = schema.has_header == stored.has_header && (stored.has_header || stored.len() == width);
        if !has_same_shape || stored.features.is_empty() {
            return None;
        }
        let by_name = ColumnsByName::new(schema);
        let mut taken = HashSet::default();
        // If several columns share a name, each feature of that name takes the next one.
        let mut next_column = |name: &str| by_name.get(name).iter().copied().find(|&column| taken.insert(column));
        stored.features.iter().map(|(name, _)| next_column(name)).collect()
    }

    /// Whether the table has the dataset's features or, for a change, at least its id column.
    fn has_stored_columns(&self, schema: &Schema) -> bool {
        let has_ids = || self.stored.id.as_ref().is_some_and(|id| !ColumnsByName::new(schema).get(id).is_empty());
        self.stored_features(schema).is_some()
            || self.purpose == Purpose::Change && self.stored.has_header && schema.has_header && has_ids()
    }
}

/// If the ids of a change came from an unnamed index, warns that they replace points. Refuses an index column that
/// merely numbers the rows, because its author probably meant to add them.
fn check_index_as_ids(rows: &mut Rows, schema: &Schema) -> Result<()> {
    let Some(columns) = rows.reading.as_ref().map(|reading| &reading.columns) else { return Ok(()) };
    let Some(id) = columns.id.as_ref().filter(|id| is_unnamed_index(id)) else { return Ok(()) };
    // Otherwise the index is a range in the file's metadata.
    let is_column = (0..schema.columns.len()).any(|column| schema.key(column) == *id) && !columns.ignored.contains(id);
    let counts_from = |first| rows.ids.iter().flatten().zip(first..).all(|(id, row)| *id == Some(Name::Integer(row)));
    // pandas numbers the rows of a new data frame from 0, and R from 1.
    if is_column && (counts_from(0) || counts_from(1)) {
        let advice = "to add them, write it without the index, and to replace the points with those ids, head it `id`";
        refuse!(AmbiguousTable, "the table's index only counts its rows; {advice}");
    }
    let message =
        "the table's index was taken as the ids, as in the dataset's own; a point with such an id is replaced";
    rows.warnings.push(Warning::new("id_column_inferred", message));
    Ok(())
}
