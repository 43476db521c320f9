//! A model as the arrays of a stored file, and back. The names here are part of the format.

use serde::{Deserialize, Serialize};

pub use super::container::HEADER_LIMIT;
use super::container::{Reader, Writer, damaged};
use crate::cloud::{Ids, Labels, Matrix, Name, Scaling, Sites, Values, with_values};
use crate::control::Control;
use crate::depth::{Landmarks, Model, Receivers, Summary};
use crate::error::{Code, Result, Warning};
use crate::graph::{Graph, Walk};
use crate::neighbors::{Field, Geometry};

/// What can be told of a dataset without loading it.
#[derive(Serialize, Deserialize)]
pub struct Facts {
    /// Differs with every PUT.
    pub version: String,
    /// Seconds since 1970.
    pub stored_at: u64,
    pub classes: usize,
    #[serde(with = "StoredSummary")]
    pub graph: Summary,
    metric: String,
    kernel: String,
    /// Codes and messages.
    warnings: Vec<(String, String)>,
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
}

impl Facts {
    pub fn of(model: &Model) -> Self {
        Self {
            version: format!("{:016x}", fastrand::u64(..)),
            stored_at: std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
            classes: model.labels.class_count(),
            graph: model.summary.clone(),
            metric: <&str>::from(model.space.as_ref().map(|space| space.1.metric).unwrap_or_default()).into(),
            kernel: <&str>::from(model.kernel).into(),
            warnings: model.warnings.iter().map(|warning| (warning.code.clone(), warning.message.clone())).collect(),
        }
    }

    /// From the first [`HEADER_LIMIT`] bytes of a file of `total`.
    pub fn read(start: &[u8], total: u64) -> Result<Self> {
        Reader::open(start, total).map(|(facts, _)| facts)
    }
}

const NO_CLASS: u32 = u32::MAX;

pub fn encode(model: &Model, facts: &Facts) -> Result<Vec<u8>> {
    let Graph { walk, sites, reach2, .. } = &model.graph;
    let as_json = |names: &[Name]| serde_json::to_vec(names).map_err(|error| Code::Internal.because(error.to_string()));
    let (ids, labels) = (as_json(model.ids.names())?, as_json(model.labels.names())?);
    let classes: Vec<u32> = (0..model.ids.len() as u32)
        .map(|row| model.labels.class_of(row).map_or(NO_CLASS, |class| class as u32))
        .collect();
    let widened = |values: &[usize]| values.iter().map(|&value| value as u64).collect::<Vec<_>>();
    let (starts, components) = (widened(walk.incoming.indptr().raw_storage()), widened(&walk.component_starts));

    // Names have their white space folded, so none holds a line end.
    let columns: String = model.columns.iter().flat_map(|name| [name.as_str(), "\n"]).collect();

    let mut file = Writer::default();
    file.add("ids", &ids);
    file.add("labels", &labels);
    file.add("classes", &classes);
    file.add("columns", columns.as_bytes());
    add_sites(&mut file, "graph", sites);
    file.add("graph.reach2", reach2);
    file.add("graph.degrees", &walk.degrees);
    file.add("graph.places", &walk.place_of);
    file.add("graph.components", &components);
    file.add("graph.starts", &starts);
    file.add("graph.sources", walk.incoming.indices());
    file.add("graph.probabilities", walk.incoming.data());
    if let Some((matrix, scaling)) = &model.space {
        with_values!(matrix.values(), values => file.add("points", values));
        scaling.divisors.iter().for_each(|divisors| file.add("divisors", divisors));
    }
    if let Some(geometry) = &model.geometry {
        geometry.drift.iter().for_each(|drift| file.add("drift", &drift.values));
        geometry.shape.iter().for_each(|shape| file.add("shape", &shape.values));
        geometry.period.iter().for_each(|period| file.add("period", period));
    }
    if let Some(landmarks) = &model.landmarks {
        file.add("landmarks.rows", &landmarks.rows);
        file.add("landmarks.masses", &landmarks.masses);
        file.add("landmarks.degrees", &landmarks.degrees);
        add_sites(&mut file, "cloud", &landmarks.sites);
        file.add("cloud.k", &landmarks.k);
        file.add("cloud.reach2", &landmarks.reach2);
    }
    file.finish(facts)
}

fn add_sites<'a>(file: &mut Writer<'a>, group: &str, sites: &'a Sites) {
    file.add(&format!("{group}.rows"), &sites.rows);
    file.add(&format!("{group}.copies"), &sites.copies);
    file.add(&format!("{group}.sites"), &sites.of_row);
}

pub fn decode(content: &[u8], control: &Control) -> Result<(Model, Facts)> {
    let (facts, file): (Facts, _) = Reader::open(content, content.len() as u64)?;
    let summary = facts.graph.clone();
    let (ids, names) = (read_names(&file, "ids")?, read_names(&file, "labels")?);
    let labels: Vec<Option<Name>> =
        file.get::<u32>("classes")?.into_iter().map(|class| names.get(class as usize).cloned()).collect();
    let narrowed = |name| Ok(file.get::<u64>(name)?.into_iter().map(|value| value as usize).collect());
    let walk = Walk::from_parts(
        narrowed("graph.starts")?,
        file.get("graph.sources")?,
        file.get("graph.probabilities")?,
        file.get("graph.places")?,
        narrowed("graph.components")?,
        file.get("graph.degrees")?,
    );
    let graph = Graph {
        walk: walk.map_err(damaged)?,
        sites: read_sites(&file, "graph")?,
        reach2: file.get("graph.reach2")?,
        edges: summary.edges,
    };

    let (mut space, mut geometry, mut landmarks) = (None, None, None);
    if let Some(columns) = summary.dimensions {
        let values = match (file.optional("points")?, file.optional("points")?) {
            (Some(bytes), _) => Values::Bytes(bytes),
            (_, Some(singles)) => Values::Single(singles),
            _ => Values::Double(file.get("points")?),
        };
        let matrix = Matrix::new(values, columns).map_err(damaged)?;
        if let Some(radius) = summary.radius {
            let field =
                |name, size| Ok(file.optional(name)?.map(|values| Field { per_point: values.len() > size, values }));
            geometry = Some(Geometry {
                radius,
                drift: field("drift", columns)?,
                shape: field("shape", columns * columns)?,
                period: file.optional("period")?,
            });
        }
        if summary.landmarks.is_some() {
            let sites = read_sites(&file, "cloud")?;
            landmarks = Some(Landmarks {
                rows: file.get("landmarks.rows")?,
                masses: file.get("landmarks.masses")?,
                degrees: file.get("landmarks.degrees")?,
                k: file.get("cloud.k")?,
                reach2: file.get("cloud.reach2")?,
                receivers: Receivers::new(&matrix, &sites, control)?,
                sites,
            });
        }
        space = Some((
            matrix,
            Scaling { metric: facts.metric.parse().map_err(damaged)?, divisors: file.optional("divisors")? },
        ));
    }
    let columns = file.optional::<u8>("columns")?.unwrap_or_default();
    let model = Model {
        columns: String::from_utf8_lossy(&columns).lines().map(String::from).collect(),
        ids: if ids.is_empty() { Ids::RowNumbers(summary.points) } else { Ids::Given(ids) },
        labels: Labels::new(&labels),
        kernel: facts.kernel.parse().map_err(damaged)?,
        warnings: facts.warnings.iter().map(|(code, message)| Warning::new(code, message)).collect(),
        space,
        geometry,
        graph,
        packing: Default::default(),
        landmarks,
        summary,
    };
    Ok((model, facts))
}

fn read_sites(file: &Reader, group: &str) -> Result<Sites> {
    let part = |name| file.get(&format!("{group}.{name}"));
    Ok(Sites { rows: part("rows")?, copies: part("copies")?, of_row: part("sites")? })
}

fn read_names(file: &Reader, array: &str) -> Result<Vec<Name>> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Stored {
        Bool(bool),
        Signed(i64),
        Unsigned(u64),
        Text(Box<str>),
    }
    let name = |stored| match stored {
        Stored::Bool(value) => Name::Bool(value),
        Stored::Signed(value) => Name::Integer(value.into()),
        Stored::Unsigned(value) => Name::Integer(value.into()),
        Stored::Text(value) => Name::Text(value),
    };
    Ok(serde_json::from_slice::<Vec<Stored>>(&file.get::<u8>(array)?).map_err(damaged)?.into_iter().map(name).collect())
}
