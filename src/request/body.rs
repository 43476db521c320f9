//! Unpacks a request body. The main file is read into rows immediately, and the other parameters when a route asks for
//! them.

use std::sync::Arc;

use bytes::Bytes;

use super::duplicates::{DUPLICATE_COLUMNS, DUPLICATES};
use super::large_value::LargeValue;
use super::params::{Kind, MATRIX, Parameter, Params, RawValue, parameters};
use super::table_options::{CATEGORICAL_COLUMNS, COLUMNS, INCLUDE, MISSING, ONLY_FOR_TABLES, read_table_options};
use super::upload::{MainFile, RawRequest};
use crate::dataset::{Dataset, Revision};
use crate::model::GraphOptions;
use crate::prelude::*;
use crate::read::format::looks_like_json;
use crate::read::json::Document;
use crate::read::{
    Contents, DatasetTable, NPY_MAGIC, NeighborLists, NpyArray, Purpose, decode, decompress_if_compressed, format,
};
use crate::table::{Features, Ids, Names, PointArray, Rows, SentRows, TableOptions, Tensor, unify_spellings};
use crate::transform::{Metric, Scale};

parameters! {
    POINTS "points" Kind::Points, "n rows of d finite numbers. An array of more dimensions has one row for each first index. A sparse row is an object with `indices` and `values`, and a sparse file is SciPy's .npz.";
    NEIGHBORS "neighbors" Kind::Neighbors, "The result of your own neighbour search, instead of `points`: `indices` and `distances` in rows of any length, an n×n matrix of `distances` alone, or SciPy's sparse .npz as a file. Self-references and -1 padding are dropped.";
    INDICES "indices" MATRIX, "The `indices` of `neighbors`, sent as a separate part or file.";
    DISTANCES "distances" MATRIX, "The `distances` of `neighbors`, sent as a separate part or file.";
    IDS "ids" Kind::Ids, "n distinct strings or 64-bit integers, echoed exactly. Default: row numbers from 0.";
    LABELS "labels" Kind::Labels, "n strings, integers or booleans; null for a point that is in no class.";
    METADATA "metadata" Kind::Objects, "n JSON objects, which are returned unchanged in the answer or stored with the points.";
    TELEPORT "teleport" Kind::Teleport, "Where the random walk restarts: n weights, {\"ids\": [...], \"weights\": [...]} or {\"label\": L}. Default: one ranking per label, or one over all points.";
}

/// What a route expects the main file to contain.
#[derive(Clone, Copy)]
pub enum Expects<'a> {
    Nothing,
    /// Points only.
    Points,
    /// Points with ids and labels, or neighbours.
    Cloud,
    /// Like `Cloud`, but it is not stored, so its unreadable cells can be reported instead of refused.
    CloudToRank,
    /// Points with ids and labels, in the columns of this dataset.
    NewPoints(&'a Dataset),
    /// Like `NewPoints`, but unreadable cells are reported, and `ignore_columns` may name the dataset's features.
    PointsToScore(&'a Dataset),
    /// Like `NewPoints`, or only ids and labels.
    Change(&'a Revision),
    /// Only ids, in the id column of this dataset.
    Ids(&'a Dataset),
}

pub struct Body<'a> {
    pub params: Params,
    pub rows: Rows,
    pub neighbors: Option<NeighborLists>,
    /// The main file, if it is a 3D scan.
    pub scan: Option<Bytes>,
    /// The indices of the dataset's features that `ignore_columns` names. The points lack those.
    pub ignored_features: Vec<usize>,
    pub control: &'a Control,
    expects: Expects<'a>,
    options: TableOptions,
    /// Set if the rows are sent to a stored dataset.
    dataset_table: Option<DatasetTable<'a>>,
}

/// The ids and labels of the rows that were not skipped.
pub struct RowNames {
    pub ids: Ids,
    /// Whether the caller sent ids. Otherwise they are row numbers.
    pub has_ids: bool,
    pub labels: Option<Names>,
}

impl<'a> Body<'a> {
    pub fn unpack(mut raw: RawRequest, expects: Expects<'a>, control: &'a Control) -> Result<Self> {
        control.begin(Step::Parse, 1)?;
        let file = raw.main_file(control)?;
        let dataset_table = match expects {
            Expects::Nothing | Expects::Points | Expects::Cloud | Expects::CloudToRank => None,
            Expects::NewPoints(dataset) | Expects::PointsToScore(dataset) => {
                Some(DatasetTable::new(dataset, Purpose::Query))
            }
            Expects::Ids(dataset) => Some(DatasetTable::new(dataset, Purpose::Change)),
            Expects::Change(revision) => {
                let mut table = DatasetTable::new(&revision.base, Purpose::Change);
                // Changed rows keep the columns that the dataset stores, unless the request has other metadata.
                if !raw.params.has(&METADATA) {
                    table.carried = revision.stored_columns().collect();
                }
                Some(table)
            }
        };
        let mut body = Self {
            params: raw.params,
            rows: Rows::default(),
            neighbors: None,
            scan: None,
            ignored_features: Vec::new(),
            control,
            expects,
            options: TableOptions::default(),
            dataset_table,
        };
        body.read_file(file)?;
        Ok(body)
    }

    fn read_file(&mut self, MainFile { content, format, charset, additional_parts, is_part }: MainFile) -> Result<()> {
        const NOT_A_TABLE: &str = "only applies to a table, and the points are not one";
        let expects = self.expects;
        let expects_cloud = matches!(expects, Expects::Cloud | Expects::CloudToRank);
        // Reading the options consumes them, so this is checked first. It only counts if the file is not a table.
        let table_options_check = self.params.forbid(ONLY_FOR_TABLES, NOT_A_TABLE);
        self.options = TableOptions {
            charset,
            additional_parts,
            square_matrix_holds_points: is_part || !expects_cloud,
            allows_unreadable: matches!(expects, Expects::CloudToRank | Expects::PointsToScore(_)),
            wants_digests: matches!(expects, Expects::CloudToRank) && self.params.has(&DUPLICATES),
            names_duplicate_columns: self.params.has(&DUPLICATE_COLUMNS),
            wants_ids: !matches!(expects, Expects::Nothing | Expects::Points) && !self.params.has(&IDS),
            wants_labels: !matches!(expects, Expects::Nothing | Expects::Points | Expects::Ids(_))
                && !self.params.has(&LABELS),
            ..read_table_options(&mut self.params)?
        };
        if matches!(expects, Expects::Change(_)) && self.options.categorical_columns.is_some() {
            refuse!(
                InvalidOption,
                "`categorical_columns` only applies to a dataset's first rows, which settle its columns"
            );
        }
        if let (Expects::PointsToScore(_), Some(table)) = (expects, &mut self.dataset_table) {
            self.ignored_features = table.ignore_features(&mut self.options.ignore_columns)?;
        }
        let warnings = &mut self.rows.warnings;
        let contents = match &self.dataset_table {
            Some(table) => table.read_file(&content, format, &mut self.options, warnings, self.control)?,
            None => format::read_file(&content, format, &self.options, warnings, self.control)?,
        };
        match contents {
            Contents::Table(rows) => {
                self.scan = rows.reading.as_ref().is_some_and(|reading| reading.columns.is_scan).then_some(content);
                return self.add_rows(*rows);
            }
            Contents::Document(document) => self.add_document(document)?,
            Contents::Sparse(points) => {
                self.params.check_available(POINTS.name)?;
                self.rows.points = Some(PointArray::Sparse(points));
            }
            Contents::Neighbors(lists) if expects_cloud => {
                let message = "the file was read as distances to neighbours; send a square matrix of features as the part `points`";
                self.rows.warnings.push(Warning::new("neighbors_inferred", message));
                self.params.check_available(NEIGHBORS.name)?;
                self.neighbors = Some(lists);
            }
            Contents::Neighbors(_) => {
                refuse!(InvalidData, "the file holds distances to neighbours, but points are needed here")
            }
            Contents::Blank => {
                let has_other_input = [NEIGHBORS, INDICES, DISTANCES, IDS].iter().any(|other| self.params.has(other));
                if !matches!(expects, Expects::Nothing | Expects::Ids(_)) && content.is_empty() && !has_other_input {
                    refuse!(UnreadableBody, "the body is empty; send JSON, a table or a .npy array");
                }
            }
        }
        table_options_check?;
        // A JSON document may have contained table options too.
        self.params.forbid(ONLY_FOR_TABLES, NOT_A_TABLE)
    }

    /// Adopts the rows of a table. It is an error if a parameter gives the same data as one of its columns.
    fn add_rows(&mut self, mut rows: Rows) -> Result<()> {
        if matches!(self.expects, Expects::Ids(_)) {
            rows.points = None;
        }
        let found = [
            (POINTS, rows.points.is_some()),
            (IDS, rows.ids.is_some()),
            (LABELS, rows.labels.is_some()),
            (TELEPORT, rows.teleport.is_some()),
        ];
        for (parameter, _) in found.iter().filter(|(_, is_found)| *is_found) {
            self.params.check_available(parameter.name)?;
        }
        rows.warnings.splice(..0, self.rows.warnings.drain(..));
        self.rows = rows;
        Ok(())
    }

    /// Adds the fields of a JSON document to the parameters.
    fn add_document(&mut self, document: Document) -> Result<()> {
        let is_column = |(name, value): &(String, Bytes)| {
            self.params.declared(name).is_none() && matches!(value[..], [b'{' | b'[', ..])
        };
        if document.points.is_none() && document.fields.len() > 1 && document.fields.iter().all(is_column) {
            let advice = "in pandas, write it with to_json(orient=\"records\")";
            refuse!(
                UnknownField,
                "{} is not a field here; a table is a list of records: {advice}",
                quoted(&document.fields[0].0)
            );
        }
        for (name, value) in document.fields {
            if value != "null" || self.params.declared(&name).is_none() {
                self.params.add(&name, RawValue::Json(value))?;
            }
        }
        self.options.dialect.missing = self.params.choice(&MISSING)?.or(self.options.dialect.missing);
        self.options.columns = self.params.text(&COLUMNS)?.or(self.options.columns.take());
        self.options.include = self.params.text(&INCLUDE)?.or(self.options.include.take());
        self.options.categorical_columns =
            self.params.text(&CATEGORICAL_COLUMNS)?.or(self.options.categorical_columns.take());
        if document.points.is_some() {
            self.params.check_available(POINTS.name)?;
        }
        self.rows.points = document.points.map(PointArray::Dense);
        Ok(())
    }

    /// Takes a parameter that may be large, and converts it with `read`. Errors name the parameter.
    pub fn large<T>(&mut self, parameter: &Parameter, read: impl FnOnce(LargeValue) -> Result<T>) -> Result<Option<T>> {
        let value = match self.params.take(parameter) {
            None => return Ok(None),
            Some(RawValue::Json(json)) => read(LargeValue::Json(&String::from_utf8_lossy(&json))),
            Some(RawValue::Untyped(content)) => decompress_if_compressed(content, self.control).and_then(|content| {
                if content.starts_with(NPY_MAGIC) {
                    return read(LargeValue::Npy(NpyArray::parse(&content)?));
                } else if format::is_binary(&content) {
                    return read(LargeValue::File(&content));
                }
                let (text, encoding_warning) = decode(&content, &self.options, self.control)?;
                self.rows.warnings.extend(encoding_warning);
                read(if looks_like_json(&text) { LargeValue::Json(&text) } else { LargeValue::Lines(&text) })
            }),
        };
        value.map(Some).map_err(|error| error.within(&format!("`{}`", parameter.name)))
    }

    pub fn tensor(&mut self, parameter: &Parameter) -> Result<Option<Tensor>> {
        self.large(parameter, |value| value.tensor(self.control))
    }

    pub fn has_points(&self) -> bool {
        self.rows.points.is_some() || self.params.has(&POINTS)
    }

    fn take_points(&mut self) -> Result<Option<PointArray>> {
        Ok(self.large(&POINTS, |value| value.points(self.control))?.or(self.rows.points.take()))
    }

    /// Whether `points` is an empty list or array.
    pub fn has_no_rows(&mut self) -> Result<bool> {
        self.rows.points = self.take_points()?;
        let is_empty = matches!(&self.rows.points, Some(PointArray::Dense(points)) if points.shape.first() == Some(&0));
        Ok(self.rows.reading.is_none() && is_empty)
    }

    /// Takes the points, whose distances the `graph` options define.
    pub fn features(&mut self, graph: &GraphOptions) -> Result<Features> {
        let points = match self.take_points()?.ok_or_else(|| POINTS.missing())? {
            PointArray::Dense(points) => PointArray::Dense(points.flattened()),
            sparse => sparse,
        };
        if self.options.columns.is_none()
            && let (Some(table), PointArray::Dense(points)) = (&self.dataset_table, &points)
            && let [_, width] = points.shape[..]
        {
            self.options.columns = table.array_columns(width);
        }
        // Scaling the columns also centres them, which gives a row of zeros a direction.
        self.options.skips_zero_rows = graph.metric == Metric::Cosine && graph.scale != Scale::Columns;
        self.rows.features(points, &self.options, self.control)
    }

    /// Takes [`IDS`] or [`LABELS`] from the parameter or from the table. If `count` is given, there must be exactly
    /// that many.
    pub fn names(&mut self, parameter: &Parameter, count: Option<usize>) -> Result<Option<Names>> {
        let are_ids = parameter.kind == Kind::Ids;
        let from_table = if are_ids { self.rows.ids.take() } else { self.rows.labels.take() };
        let names = self.large(parameter, |value| value.names(are_ids, count, self.control))?.or(from_table);
        if let (Some(found), Some(count)) = (names.as_ref().map(|names| names.len()), count)
            && found != count
        {
            refuse!(InvalidData, "`{}`: there are {found} for {count} points; one a point is needed", parameter.name);
        }
        Ok(names)
    }

    /// Takes the ids and the labels. `kept_count` is the number of rows that were not skipped.
    pub fn row_names(&mut self, kept_count: usize) -> Result<RowNames> {
        let count = Some(kept_count + self.rows.skipped().len());
        let mut ids = self.names(&IDS, count)?;
        let mut labels = self.names(&LABELS, count)?;
        let has_ids = ids.is_some();
        if let Some(labels) = &mut labels {
            unify_spellings(labels);
        }
        self.rows.set_aside_skipped(&mut ids, &mut labels, self.control)?;
        let ids = ids.map_or(Ok(Ids::RowNumbers(kept_count)), |ids| Ids::given(ids, self.control))?;
        Ok(RowNames { ids, has_ids, labels })
    }

    /// Takes the record of how the rows were read, and their metadata. `kept_count` is the number of rows that were not
    /// skipped.
    pub fn sent_rows(&mut self, kept_count: usize) -> Result<SentRows> {
        if self.rows.metadata.is_some() {
            self.params.forbid(&[METADATA], "cannot be combined with `include`")?;
        }
        if self.options.include.is_some() && self.rows.metadata.is_none() && self.rows.reading.is_none() {
            refuse!(["include"], "`include` only applies to a table or an array of points");
        }
        let mut metadata = self.large(&METADATA, |value| value.metadata(self.control))?.or(self.rows.metadata.take());
        if let Some(metadata) = &mut metadata {
            let count = kept_count + self.rows.skipped().len();
            if metadata.rows != count {
                refuse!(
                    InvalidData,
                    "`metadata`: there are {} for {count} points; one a point is needed",
                    metadata.rows
                );
            }
            metadata.set_skipped_rows(self.rows.skipped(), self.control)?;
        }
        Ok(SentRows { reading: self.rows.reading.take(), metadata: metadata.map(Arc::new) })
    }

    /// Takes exactly `count` finite numbers. `unit` names what is counted, such as "points", in the error.
    pub fn numbers(&mut self, parameter: &Parameter, count: usize, unit: &str) -> Result<Option<Buffer<f64>>> {
        let Some(values) = self.large(parameter, |value| value.vector(self.control))? else { return Ok(None) };
        let found = values.len();
        if found != count {
            refuse!(InvalidData, "`{}` has {found} numbers for {count} {unit}; it needs one for each", parameter.name);
        }
        finite(parameter, values).map(Some)
    }
}

/// Returns `values` if all of them are finite.
pub fn finite(parameter: &Parameter, values: Buffer<f64>) -> Result<Buffer<f64>> {
    if let Some(index) = values.iter().position(|value| !value.is_finite()) {
        refuse!(InvalidData, "`{}`: entry {index} is {}; numbers must be finite", parameter.name, values[index]);
    }
    Ok(values)
}
