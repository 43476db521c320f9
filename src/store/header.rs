//! The JSON parts of a stored dataset: its header, the description of its columns, and its ids and labels.
//!
//! The field names are part of the stored format.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::arrays::ArrayReader;
use super::container::damaged;
use crate::dataset::Dataset;
use crate::index::SearchChoice;
use crate::model::{GraphOptions, Summary, has_automatic_k};
use crate::prelude::*;
use crate::table::{ColumnRoles, Dialect, FeatureKind, Labels, Name};
use crate::transform::Scale;

/// The description of one version of a dataset, which can be read from its header without loading the arrays.
#[derive(Clone)]
pub struct VersionInfo {
    /// A random identifier that changes with every PUT and every commit.
    pub version: String,
    /// The Unix time in milliseconds. It increases along a log, even if the writers' clocks disagree.
    pub stored_at_ms: u64,
    pub classes: usize,
    /// The graph of the default ranking at the time when the file was written.
    pub graph: Summary,
    /// Whether the file predates format 3. It must be rewritten before it gets a log, because an earlier release would
    /// read the file and ignore the log.
    pub is_old_format: bool,
    /// Whether the file holds the neighbour graph over all points. It is `None` before format 4, which could not.
    pub has_neighbor_graph: Option<bool>,
}

impl VersionInfo {
    /// Creates a new version identifier and timestamp. The caller fills in the classes and the graph.
    pub fn of_new_version() -> Self {
        Self {
            version: format!("{:016x}", fastrand::u64(..)),
            stored_at_ms: unix_milliseconds(),
            classes: 0,
            graph: Summary::default(),
            is_old_format: false,
            has_neighbor_graph: None,
        }
    }

    /// Describes a new version that follows this one in the log.
    pub fn successor(&self, points: usize, classes: usize) -> Self {
        Self {
            stored_at_ms: unix_milliseconds().max(self.stored_at_ms + 1),
            classes,
            graph: self.estimate_graph(points),
            has_neighbor_graph: self.has_neighbor_graph,
            ..Self::of_new_version()
        }
    }

    /// Estimates the graph's summary for a new number of `points` without fitting, by scaling the edge count.
    pub fn estimate_graph(&self, points: usize) -> Summary {
        let edges = (self.graph.edges as f64 * points as f64 / self.graph.points.max(1) as f64).round() as u64;
        Summary { points, edges, ..self.graph.clone() }
    }
}

pub fn unix_milliseconds() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64)
}

/// A Unix time, as the fields of a header.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct StoredTime {
    /// In seconds.
    stored_at: u64,
    /// Absent before format 4.
    stored_at_ms: Option<u64>,
}

impl StoredTime {
    pub fn new(milliseconds: u64) -> Self {
        Self { stored_at: milliseconds / 1000, stored_at_ms: Some(milliseconds) }
    }

    pub fn milliseconds(self) -> u64 {
        self.stored_at_ms.unwrap_or(self.stored_at.saturating_mul(1000))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Header {
    version: String,
    #[serde(flatten)]
    time: StoredTime,
    classes: usize,
    #[serde(with = "StoredSummary")]
    graph: Summary,
    metric: String,
    kernel: String,
    /// The code and the message of each warning.
    warnings: Vec<(String, String)>,
    /// Absent in format 1.
    options: Option<StoredOptions>,
    /// For a dataset that started empty, the number of rows that its transform was fitted on.
    pub grown_to: Option<usize>,
    /// Absent before format 4.
    has_neighbor_graph: Option<bool>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Summary")]
struct StoredSummary {
    points: usize,
    dimensions: Option<usize>,
    k: Option<usize>,
    k_range: Option<[usize; 2]>,
    intrinsic_dimension: Option<f64>,
    landmarks: Option<usize>,
    radius: Option<f64>,
    edges: u64,
    search: String,
    recall: Option<f64>,
    #[serde(skip)]
    warnings: Vec<Warning>,
}

#[derive(Serialize, Deserialize)]
struct StoredOptions {
    k: Option<usize>,
    standardize: bool,
    search: String,
    recall: f64,
    /// Absent in format 2.
    scale: Option<String>,
    /// Absent before format 4.
    surface: Option<bool>,
}

/// The codes of warnings about the stored graph. All other warnings are about the input, and apply to any graph built
/// from it.
const GRAPH_WARNING_CODES: [&str; 5] =
    ["k_reduced", "k_too_small", "recall_not_reached", "isolated_points", "search_not_used"];

impl Header {
    pub fn new(dataset: &Dataset, info: &VersionInfo) -> Self {
        let GraphOptions { k, metric, standardize, kernel, search, recall, scale, surface, .. } = dataset.options;
        let scale = Some(<&str>::from(scale).into());
        let search = <&str>::from(search).into();
        let options = Some(StoredOptions { k, standardize, search, recall, scale, surface });
        let warnings = dataset.warnings.iter().chain(&info.graph.warnings).cloned();
        Self {
            version: info.version.clone(),
            time: StoredTime::new(info.stored_at_ms),
            classes: info.classes,
            graph: info.graph.clone(),
            metric: <&str>::from(metric).into(),
            kernel: <&str>::from(kernel).into(),
            warnings: warnings.map(|warning| (warning.code, warning.message)).collect(),
            options,
            grown_to: dataset.grown_to,
            has_neighbor_graph: info.has_neighbor_graph,
        }
    }

    pub fn info(&self) -> VersionInfo {
        let graph = Summary { warnings: self.graph_warnings(), ..self.graph.clone() };
        let is_old_format = self.options.as_ref().is_none_or(|options| options.scale.is_none());
        VersionInfo {
            version: self.version.clone(),
            stored_at_ms: self.time.milliseconds(),
            classes: self.classes,
            graph,
            is_old_format,
            has_neighbor_graph: self.has_neighbor_graph,
        }
    }

    pub fn input_warnings(&self) -> Vec<Warning> {
        self.warnings().filter(|warning| !GRAPH_WARNING_CODES.contains(&warning.code.as_str())).collect()
    }

    fn graph_warnings(&self) -> Vec<Warning> {
        self.warnings().filter(|warning| GRAPH_WARNING_CODES.contains(&warning.code.as_str())).collect()
    }

    fn warnings(&self) -> impl Iterator<Item = Warning> {
        self.warnings.iter().map(|(code, message)| Warning::new(code, message))
    }

    /// Returns the graph options except for the geometry, which is stored in the arrays.
    pub fn options(&self, labels: &Labels) -> Result<GraphOptions> {
        let metric = self.metric.parse().map_err(damaged)?;
        let kernel = self.kernel.parse().map_err(damaged)?;
        let scale = self.options.as_ref().and_then(|options| options.scale.as_deref());
        let scale = scale.map_or(Ok(Scale::None), str::parse).map_err(damaged)?;
        let options = GraphOptions { metric, kernel, scale, ..GraphOptions::default() };
        if let Some(StoredOptions { k, standardize, ref search, recall, surface, .. }) = self.options {
            let search = search.parse().map_err(damaged)?;
            return Ok(GraphOptions { k, standardize, search, recall, surface, ..options });
        }
        // Format 1 does not record whether the caller set k. If it equals the automatic choice, treat it as automatic.
        let is_automatic = self.graph.k.is_none() || has_automatic_k(&self.info().graph, labels);
        let k = if is_automatic { None } else { self.graph.k };
        let search = if self.graph.search == "hnsw" { SearchChoice::Hnsw } else { SearchChoice::default() };
        Ok(GraphOptions { k, search, ..options })
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
pub enum StoredName {
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Text(Box<str>),
}

impl From<StoredName> for Name {
    fn from(stored: StoredName) -> Self {
        match stored {
            StoredName::Bool(value) => Self::Bool(value),
            StoredName::Signed(value) => Self::Integer(value.into()),
            StoredName::Unsigned(value) => Self::Integer(value.into()),
            StoredName::Text(value) => Self::Text(value),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredTable {
    features: Vec<(String, usize)>,
    /// Absent before format 3.
    #[serde(default)]
    kinds: Vec<FeatureKind>,
    ignored: Vec<String>,
    id: Option<String>,
    label: Option<String>,
    has_header: bool,
    #[serde(default)]
    has_one_unit: bool,
    /// Absent before format 4, so the scans of earlier releases are not ranked as surfaces.
    #[serde(default)]
    is_scan: bool,
    dialect: Vec<(String, String)>,
}

impl From<&ColumnRoles> for StoredTable {
    fn from(columns: &ColumnRoles) -> Self {
        let ColumnRoles { features, kinds, ignored, id, label, has_header, has_one_unit, is_scan, dialect } =
            columns.clone();
        let options = [
            ("missing", dialect.missing.map(<&str>::from)),
            ("header", dialect.header.map(|header| if header { "true" } else { "false" })),
            ("delimiter", dialect.delimiter.map(<&str>::from)),
            ("decimal", dialect.decimal.map(<&str>::from)),
            ("encoding", dialect.encoding.map(encoding_rs::Encoding::name)),
            ("sheet", dialect.sheet.as_deref()),
        ];
        let dialect = options.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into()))).collect();
        Self { features, kinds, ignored, id, label, has_header, has_one_unit, is_scan, dialect }
    }
}

pub fn to_json(value: &impl Serialize, control: &Control) -> Result<Buffer<u8>> {
    let mut json = Buffer::new(control);
    serde_json::to_writer(&mut json, value).map_err(|error| Error::of_writing(error.into()))?;
    Ok(json)
}

pub fn read_columns(file: &ArrayReader) -> Result<ColumnRoles> {
    let Some(table) = file.optional::<u8>("table") else {
        // Format 1 stores only the feature names, one per line.
        let names = file.optional::<u8>("columns").unwrap_or_default();
        let features: Vec<_> = String::from_utf8_lossy(&names).lines().map(|name| (name.to_owned(), 1)).collect();
        return Ok(ColumnRoles { has_header: !features.is_empty(), features, ..ColumnRoles::default() });
    };
    let StoredTable { features, kinds, ignored, id, label, has_header, has_one_unit, is_scan, dialect } =
        serde_json::from_slice(&table).map_err(damaged)?;
    let option = |name: &str| dialect.iter().find(|(other, _)| other == name).map(|(_, value)| value);
    let dialect = Dialect {
        missing: option("missing").and_then(|value| value.parse().ok()),
        header: option("header").and_then(|value| value.parse().ok()),
        delimiter: option("delimiter").and_then(|value| value.parse().ok()),
        decimal: option("decimal").and_then(|value| value.parse().ok()),
        encoding: option("encoding").and_then(|name| encoding_rs::Encoding::for_label(name.as_bytes())),
        sheet: option("sheet").cloned(),
    };
    Ok(ColumnRoles { features, kinds, ignored, id, label, has_header, has_one_unit, is_scan, dialect })
}

pub fn read_names(file: &ArrayReader, array: &str) -> Result<Buffer<Name>> {
    read_list::<StoredName, _>(file, array, Name::from)
}

/// Parses an array that holds a JSON list, and applies `convert` to each item.
pub fn read_list<S: DeserializeOwned, T: HeapSize>(
    file: &ArrayReader,
    array: &str,
    convert: impl Fn(S) -> T,
) -> Result<Buffer<T>> {
    let json = file.take::<u8>(array)?;
    // This lease covers the vector and the strings that `serde_json` allocates.
    let _lease = file.control.lease(json.len() + 2 * size_of::<S>() * memchr::memchr_iter(b',', &json).count())?;
    let stored: Vec<S> = serde_json::from_slice(&json).map_err(damaged)?;
    stored.into_iter().map(convert).collect_deep_in(file.control)
}
