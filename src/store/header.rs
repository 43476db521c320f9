//! The JSON header of a stored dataset. The names here are part of the format.

use serde::{Deserialize, Serialize};

use super::container::{ArrayReader, damaged};
use crate::cloud::Labels;
use crate::depth::{Dataset, GraphOptions, Summary, would_choose};
use crate::error::{Result, Warning};

/// What can be told of a dataset without loading it.
pub struct Facts {
    /// Differs with every PUT and every change.
    pub version: String,
    /// Seconds since 1970.
    pub stored_at: u64,
    pub classes: usize,
    /// The graph of its default ranking, when it was stored.
    pub graph: Summary,
}

impl Facts {
    pub fn new(dataset: &Dataset, graph: Summary) -> Self {
        Self {
            version: format!("{:016x}", fastrand::u64(..)),
            stored_at: std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
            classes: dataset.cloud.labels.class_count(),
            graph,
        }
    }

    /// From the first [`super::container::HEADER_LIMIT`] bytes of a file of `total`.
    pub fn read(start: &[u8], total: u64) -> Result<Self> {
        ArrayReader::open(start, total).map(|(header, _): (Header, _)| header.facts())
    }
}

#[derive(Serialize, Deserialize)]
pub struct Header {
    version: String,
    stored_at: u64,
    classes: usize,
    graph: StoredSummary,
    metric: String,
    kernel: String,
    /// Codes and messages.
    warnings: Vec<(String, String)>,
    /// Absent in format 1.
    options: Option<StoredOptions>,
}

#[derive(Clone, Serialize, Deserialize)]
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
}

#[derive(Serialize, Deserialize)]
struct StoredOptions {
    k: Option<usize>,
    standardize: bool,
    search: String,
    recall: f64,
}

/// The warnings that are about a graph. The rest are about the input, and hold for every graph.
const ABOUT_GRAPHS: [&str; 5] =
    ["k_reduced", "k_too_small", "recall_not_reached", "isolated_points", "search_not_used"];

impl Header {
    pub fn new(dataset: &Dataset, facts: &Facts) -> Self {
        let GraphOptions { k, metric, standardize, kernel, search, recall, .. } = dataset.options;
        let options = Some(StoredOptions { k, standardize, search: <&str>::from(search).into(), recall });
        let Summary {
            points,
            dimensions,
            k,
            k_range,
            intrinsic_dimension,
            landmarks,
            radius,
            edges,
            search,
            recall,
            warnings,
        } = facts.graph.clone();
        let warnings = dataset.warnings.iter().cloned().chain(warnings);
        Self {
            version: facts.version.clone(),
            stored_at: facts.stored_at,
            classes: facts.classes,
            graph: StoredSummary {
                points,
                dimensions,
                k,
                k_range,
                intrinsic_dimension,
                landmarks,
                radius,
                edges,
                search,
                recall,
            },
            metric: <&str>::from(metric).into(),
            kernel: <&str>::from(kernel).into(),
            warnings: warnings.map(|warning| (warning.code, warning.message)).collect(),
            options,
        }
    }

    pub fn facts(&self) -> Facts {
        let StoredSummary {
            points,
            dimensions,
            k,
            k_range,
            intrinsic_dimension,
            landmarks,
            radius,
            edges,
            search,
            recall,
        } = self.graph.clone();
        let warnings = self.warnings(true);
        let graph = Summary {
            points,
            dimensions,
            k,
            k_range,
            intrinsic_dimension,
            landmarks,
            radius,
            edges,
            search,
            recall,
            warnings,
        };
        Facts { version: self.version.clone(), stored_at: self.stored_at, classes: self.classes, graph }
    }

    pub fn warnings(&self, about_graphs: bool) -> Vec<Warning> {
        let wanted = self.warnings.iter().filter(|(code, _)| ABOUT_GRAPHS.contains(&code.as_str()) == about_graphs);
        wanted.map(|(code, message)| Warning::new(code, message)).collect()
    }

    /// All but the geometry, which is in the arrays.
    pub fn options(&self, labels: &Labels) -> Result<GraphOptions> {
        let (metric, kernel) = (self.metric.parse().map_err(damaged)?, self.kernel.parse().map_err(damaged)?);
        let options = GraphOptions { metric, kernel, ..GraphOptions::default() };
        Ok(match self.options {
            Some(StoredOptions { k, standardize, ref search, recall }) => {
                GraphOptions { k, standardize, search: search.parse().map_err(damaged)?, recall, ..options }
            }
            // Format 1 does not say whether k was given. One that would be chosen anyway counts as chosen.
            None => GraphOptions {
                k: self.graph.k.filter(|_| !would_choose(&self.facts().graph, labels)),
                search: self.graph.search.parse().ok().filter(|_| self.graph.search == "hnsw").unwrap_or_default(),
                ..options
            },
        })
    }
}
