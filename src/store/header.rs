//! The parts of a stored dataset that are JSON: its header, its table's columns and its names.
//! The names here are part of the format.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::arrays::ArrayReader;
use super::container::damaged;
use crate::dataset::Dataset;
use crate::index::SearchChoice;
use crate::model::{GraphOptions, Summary, would_choose};
use crate::prelude::*;
use crate::table::{ColumnRoles, Dialect, FeatureKind, Labels, Name};
use crate::transform::Scale;

/// What a dataset's header tells without loading the rest.
#[derive(Clone)]
pub struct Facts {
    /// Differs with every PUT and every change.
    pub version: String,
    /// Seconds since 1970.
    pub stored_at: u64,
    pub classes: usize,
    /// The graph of its default ranking, when it was stored.
    pub graph: Summary,
    /// Such a file is rewritten before it gets a log, or an earlier release would read it and overlook the log.
    pub is_old_format: bool,
}

impl Facts {
    /// With no classes and no graph yet.
    pub fn of_new_version() -> Self {
        Self {
            version: format!("{:016x}", fastrand::u64(..)),
            stored_at: std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
            classes: 0,
            graph: Summary::default(),
            is_old_format: false,
        }
    }

    /// The graph as far as it can be told without fitting it on so many `points`.
    pub fn graph_of(&self, points: usize) -> Summary {
        let edges = (self.graph.edges as f64 * points as f64 / self.graph.points.max(1) as f64).round() as u64;
        Summary { points, edges, ..self.graph.clone() }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Header {
    version: String,
    stored_at: u64,
    classes: usize,
    #[serde(with = "StoredSummary")]
    graph: Summary,
    metric: String,
    kernel: String,
    /// Codes and messages.
    warnings: Vec<(String, String)>,
    /// Absent in format 1.
    options: Option<StoredOptions>,
    pub grown_to: Option<usize>,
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
}

/// The codes of warnings about the stored graph. All others are about the input, and hold for every graph of it.
const ABOUT_GRAPHS: [&str; 5] =
    ["k_reduced", "k_too_small", "recall_not_reached", "isolated_points", "search_not_used"];

impl Header {
    pub fn new(dataset: &Dataset, facts: &Facts) -> Self {
        let GraphOptions { k, metric, standardize, kernel, search, recall, scale, .. } = dataset.options;
        let scale = Some(<&str>::from(scale).into());
        let options = Some(StoredOptions { k, standardize, search: <&str>::from(search).into(), recall, scale });
        let warnings = dataset.warnings.iter().chain(&facts.graph.warnings).cloned();
        Self {
            version: facts.version.clone(),
            stored_at: facts.stored_at,
            classes: facts.classes,
            graph: facts.graph.clone(),
            metric: <&str>::from(metric).into(),
            kernel: <&str>::from(kernel).into(),
            warnings: warnings.map(|warning| (warning.code, warning.message)).collect(),
            options,
            grown_to: dataset.grown_to,
        }
    }

    pub fn facts(&self) -> Facts {
        let graph = Summary { warnings: self.warnings(true), ..self.graph.clone() };
        let is_old_format = self.options.as_ref().is_none_or(|options| options.scale.is_none());
        Facts { version: self.version.clone(), stored_at: self.stored_at, classes: self.classes, graph, is_old_format }
    }

    pub fn warnings(&self, about_graphs: bool) -> Vec<Warning> {
        let wanted = self.warnings.iter().filter(|(code, _)| ABOUT_GRAPHS.contains(&code.as_str()) == about_graphs);
        wanted.map(|(code, message)| Warning::new(code, message)).collect()
    }

    /// The options without the geometry, which is stored in the arrays.
    pub fn options(&self, labels: &Labels) -> Result<GraphOptions> {
        let metric = self.metric.parse().map_err(damaged)?;
        let kernel = self.kernel.parse().map_err(damaged)?;
        let scale = self.options.as_ref().and_then(|options| options.scale.as_deref());
        let scale = scale.map_or(Ok(Scale::None), str::parse).map_err(damaged)?;
        let options = GraphOptions { metric, kernel, scale, ..GraphOptions::default() };
        if let Some(StoredOptions { k, standardize, ref search, recall, .. }) = self.options {
            return Ok(GraphOptions { k, standardize, search: search.parse().map_err(damaged)?, recall, ..options });
        }
        // Format 1 does not say whether k was given. A k that would be chosen anyway counts as chosen.
        let k = self.graph.k.filter(|_| !would_choose(&self.facts().graph, labels));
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
    dialect: Vec<(String, String)>,
}

impl From<&ColumnRoles> for StoredTable {
    fn from(columns: &ColumnRoles) -> Self {
        let ColumnRoles { features, kinds, ignored, id, label, has_header, has_one_unit, dialect } = columns.clone();
        let options = [
            ("missing", dialect.missing.map(<&str>::from)),
            ("header", dialect.header.map(|header| if header { "true" } else { "false" })),
            ("delimiter", dialect.delimiter.map(<&str>::from)),
            ("decimal", dialect.decimal.map(<&str>::from)),
            ("encoding", dialect.encoding.map(encoding_rs::Encoding::name)),
            ("sheet", dialect.sheet.as_deref()),
        ];
        let dialect = options.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into()))).collect();
        Self { features, kinds, ignored, id, label, has_header, has_one_unit, dialect }
    }
}

pub fn as_json(value: &impl Serialize, control: &Control) -> Result<Buffer<u8>> {
    let mut json = Buffer::new(control);
    serde_json::to_writer(&mut json, value).map_err(|error| Error::of_writing(error.into()))?;
    Ok(json)
}

pub fn read_columns(file: &ArrayReader) -> Result<ColumnRoles> {
    let Some(table) = file.optional::<u8>("table") else {
        // Format 1 has only the features' names, one a line.
        let names = file.optional::<u8>("columns").unwrap_or_default();
        let features: Vec<_> = String::from_utf8_lossy(&names).lines().map(|name| (name.to_owned(), 1)).collect();
        return Ok(ColumnRoles { has_header: !features.is_empty(), features, ..ColumnRoles::default() });
    };
    let StoredTable { features, kinds, ignored, id, label, has_header, has_one_unit, dialect } =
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
    Ok(ColumnRoles { features, kinds, ignored, id, label, has_header, has_one_unit, dialect })
}

pub fn read_names(file: &ArrayReader, array: &str) -> Result<Buffer<Name>> {
    read_list::<StoredName, _>(file, array, Name::from)
}

/// An array that is a JSON list, with each item as `convert` leaves it.
pub fn read_list<S: DeserializeOwned, T: HeapSize>(
    file: &ArrayReader,
    array: &str,
    convert: impl Fn(S) -> T,
) -> Result<Buffer<T>> {
    let json = file.take::<u8>(array)?;
    // Covers the vector and the texts that `serde_json` allocates.
    let _memory = file.control.lease(json.len() + 2 * size_of::<S>() * memchr::memchr_iter(b',', &json).count())?;
    let stored: Vec<S> = serde_json::from_slice(&json).map_err(damaged)?;
    stored.into_iter().map(convert).collect_deep_in(file.control)
}
