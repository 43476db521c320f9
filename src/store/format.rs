//! Converts a dataset to the arrays of a stored file, and back.
//!
//! The array names are part of the stored format. In them, `sites` are nodes, `places` are positions, and `reach2`
//! holds the squared k-th distances.

use std::sync::Arc;

use bytes::Bytes;

use super::arrays::{ArrayFile, ArrayReader};
use super::cells::{add_metadata, read_metadata};
use super::consistency::{check_graph, check_lists, check_nodes, require};
use super::container::{ArrayWriter, damaged};
use super::header::{Header, StoredName, StoredTable, VersionInfo, read_columns, read_list, read_names, to_json};
use super::history::History;
use super::knn_lists::{add_knn_lists, read_knn_lists};
use super::matrix::{add_matrix, read_matrix};
use crate::dataset::{Dataset, DefaultModel, Input, Revision, Source};
use crate::graph::{Graph, Nodes, SparseMatrix, Transitions};
use crate::index::{Geometry, Neighbors, PointField};
use crate::model::{Cloud, Context, DensityModel, GraphOptions, PAPER_K, PointSet, Summary, UniformModel, Verdict};
use crate::prelude::*;
use crate::table::{Ids, Labels, LevelNames, Name};
use crate::transform::{Metric, MetricSpace, Transform};

/// The stored class index of an unlabelled row.
const NO_CLASS: u32 = u32::MAX;

/// Estimates the size of the file for an input, before it is fitted.
pub fn stored_bytes(input: &Input) -> u64 {
    let matrix = input.source.matrix();
    let options = &input.options;
    let item_bytes = if options.standardize { 8 } else { matrix.values().item_bytes() };
    let (point_bytes, k) = match &input.source {
        Source::Features(_) if matrix.is_sparse() => (matrix.heap_bytes() + size_of::<u64>() * matrix.rows(), PAPER_K),
        Source::Features(_) => (item_bytes * matrix.values().len(), PAPER_K),
        Source::Neighbors { indices, .. } => (0, if indices.is_some() { matrix.columns() - 1 } else { PAPER_K }),
    };
    let k = options.k.unwrap_or(k).min(matrix.rows());
    let row_overhead = if options.is_given() || point_bytes == 0 { 32 } else { 16 };
    // An edge is a `u32` node and an `f64` distance or probability.
    let edge_bytes = size_of::<u32>() + size_of::<f64>();
    (point_bytes + matrix.rows() * (edge_bytes * k + row_overhead)) as u64
}

/// Serializes the base of a revision in the current format.
pub fn encode(revision: &Revision, info: &VersionInfo, history: &History, control: &Control) -> Result<Bytes> {
    let dataset = &revision.base;
    let cloud = &dataset.cloud;
    let class_of = |row| cloud.labels.class_of(row).map_or(NO_CLASS, |class| class as u32);
    let classes = (0..cloud.len() as u32).map(class_of).collect_in(control)?;
    let model = dataset.default_model(control)?;
    let knn_lists = dataset.knn_lists();
    let mut file = ArrayWriter::default();
    file.add_owned("ids", to_json(&cloud.ids.names(), control)?);
    file.add_owned("labels", to_json(&cloud.labels.names(), control)?);
    file.add("classes", &classes);
    file.add_owned("table", to_json(&StoredTable::from(&*cloud.columns()), control)?);
    file.add_owned("history", to_json(history, control)?);
    if !history.feedback.is_empty() {
        file.add_owned("feedback", to_json(&&history.feedback.iter().collect_in(control)?[..], control)?);
    }
    if let Some(metadata) = &revision.base_metadata {
        add_metadata(&mut file, "", metadata, control)?;
    }
    if let Some(points) = &cloud.points {
        if let Some(encoding) = points.transform.encoding() {
            file.add_owned("encoding", to_json(&(points.is_encoded(), &**encoding), control)?);
        }
        add_levels(&mut file, "", &points.transform.levels, control)?;
        add_matrix(&mut file, "points", points.features());
        if let Some(divisors) = &points.transform.divisors {
            file.add("divisors", divisors);
        }
        file.add("cloud.rows", &points.nodes.rows);
        file.add("cloud.copies", &points.nodes.copies);
        file.add("cloud.sites", &points.nodes.of_row);
    }
    if let Some(geometry) = &dataset.options.geometry {
        if let Some(drift) = &geometry.drift {
            file.add("drift", &drift.values);
        }
        if let Some(shape) = &geometry.shape {
            file.add("shape", &shape.values);
        }
        if let Some(period) = &geometry.period {
            file.add("period", period);
        }
    }
    match &model {
        None => {}
        Some(DefaultModel::Uniform(model)) => {
            let Graph { transitions, kth_distances2, .. } = model.graph();
            file.add("graph.reach2", kth_distances2);
            file.add("graph.degrees", &transitions.degrees);
            file.add("graph.places", &transitions.positions);
            file.add_offsets("graph.components", &transitions.component_starts);
            file.add_offsets("graph.starts", transitions.starts());
            file.add("graph.sources", transitions.sources());
            file.add("graph.probabilities", transitions.probabilities());
        }
        Some(DefaultModel::Density(model)) => {
            let lists = || model.classes.iter().map(|class| &class.neighbors);
            file.add_joined("lists.neighbors", lists().map(|lists| &lists.points[..]));
            file.add_joined("lists.distances2", lists().map(|lists| &lists.distances2[..]));
            file.add_joined("lists.order", lists().map(|lists| lists.locality.as_deref().unwrap_or_default()));
            let shapes: Vec<usize> = lists().flat_map(|lists| [lists.k, lists.locality.is_some().into()]).collect();
            file.add_offsets("lists.shapes", &shapes);
        }
    }
    if let (Some(lists), Some(true)) = (&knn_lists, info.has_neighbor_graph) {
        add_knn_lists(&mut file, lists, control)?;
    }
    file.finish(Header::new(dataset, info), control)
}

pub fn info_of(file: &ArrayFile) -> Result<VersionInfo> {
    Ok(file.header::<Header>()?.info())
}

pub fn has_sparse_points(file: &ArrayFile) -> bool {
    file.has("points.starts")
}

/// Restores a dataset from a file of any supported format.
pub fn decode(file: ArrayFile, control: &Control) -> Result<(Revision, VersionInfo, History)> {
    let (header, file): (Header, _) = ArrayReader::open(file, control)?;
    let info = header.info();
    let summary = info.graph.clone();
    let ids = read_ids(&file, "ids", summary.points)?;
    let names = read_names(&file, "labels")?;
    let classes = file.take::<u32>("classes")?;
    require(ids.len() == summary.points && classes.len() == summary.points, "the number of rows")?;
    let labels = Labels::new(classes.iter().map(|&class| names.get(class as usize)), control)?;
    drop(classes);
    let options = header.options(&labels)?;
    let options = GraphOptions { geometry: read_geometry(&file, &summary, options.metric), ..options };

    // Format 1 stores the nodes among the graph's arrays.
    let nodes = Arc::new(match ["cloud", "graph"].into_iter().find(|group| file.has(&format!("{group}.rows"))) {
        Some(group) => {
            let part = |name| file.take(&format!("{group}.{name}"));
            Nodes { rows: part("rows")?, copies: part("copies")?, of_row: part("sites")? }
        }
        None => Nodes::one_per_row(summary.points, control)?,
    });
    check_nodes(&nodes, summary.points, control)?;
    let points = summary.dimensions.map(|columns| read_points(&file, columns, &nodes, &options)).transpose()?;
    let cloud = Cloud { ids: Arc::new(ids), labels: Arc::new(labels), points };

    let model = if file.has("lists.shapes") {
        let context = Context { cloud: &cloud, options: &options, control };
        Some(DefaultModel::Density(DensityModel::restore(context, &|sizes| read_lists(&file, sizes), summary)?))
    } else if file.has("graph.starts") && summary.landmarks.is_none() {
        let graph = read_graph(&file, nodes, summary.edges)?;
        Some(DefaultModel::Uniform(UniformModel::on_graph(Arc::new(graph), summary)))
    } else {
        // A landmark graph is not restored, since it is cheap to rebuild.
        None
    };
    let history = file.optional("history").map(|json| serde_json::from_slice(&json)).transpose().map_err(damaged)?;
    let mut history: History = history.unwrap_or_default();
    if file.has("feedback") {
        let verdicts = read_list(&file, "feedback", |(id, verdict): (StoredName, Verdict)| (verdict, Name::from(id)))?;
        history.feedback = verdicts.iter().map(|(verdict, id)| (id.clone(), *verdict)).collect();
    }
    let mut dataset = Dataset::with_model(cloud, options, header.input_warnings(), model);
    dataset.grown_to = header.grown_to;
    if info.has_neighbor_graph == Some(true) {
        dataset.restore_knn_lists(|nodes| read_knn_lists(&file, nodes), control)?;
    }
    let metadata = read_metadata(&file, "", info.graph.points)?.map(Arc::new);
    let revision = Revision::new(Arc::new(dataset), metadata, history.next_id, history.feedback.clone(), control)?;
    Ok((revision, info, history))
}

pub fn read_ids(file: &ArrayReader, array: &str, count: usize) -> Result<Ids> {
    let ids = read_names(file, array)?;
    Ok(if ids.is_empty() { Ids::RowNumbers(count) } else { Ids::Given(ids) })
}

fn read_geometry(file: &ArrayReader, summary: &Summary, metric: Metric) -> Option<Arc<Geometry>> {
    let (radius, columns) = summary.radius.zip(summary.dimensions)?;
    let field = |values: Buffer<f64>, size| PointField { per_point: values.len() > size, values };
    let period = file.optional("period").map(|sides| sides.to_vec());
    let drift = file.optional("drift").map(|values| field(values, columns));
    let shape = file.optional("shape").map(|values| field(values, columns * columns));
    Some(Arc::new(Geometry { radius: metric.euclidean_distance(radius), drift, shape, period }))
}

fn read_points(
    file: &ArrayReader,
    columns: usize,
    nodes: &Arc<Nodes>,
    options: &GraphOptions,
) -> Result<Arc<PointSet>> {
    let encoding = file.optional("encoding").map(|json| serde_json::from_slice::<(bool, _)>(&json));
    let encoding = encoding.transpose().map_err(damaged)?;
    let metric_space = match encoding {
        Some((true, encoding)) => MetricSpace::Encoded(Arc::new(encoding)),
        Some((false, encoding)) => MetricSpace::Features { scaling: Some(Arc::new(encoding)) },
        None => MetricSpace::Features { scaling: None },
    };
    let transform = Transform {
        metric_space,
        columns: Arc::new(read_columns(file)?),
        levels: Arc::new(read_levels(file, "")?),
        divisors: file.optional("divisors").map(|divisors| divisors.to_vec()),
        metric: options.metric,
        period: options.geometry.as_ref().and_then(|geometry| geometry.period.clone()),
    };
    let columns = transform.encoding().map_or(columns, |encoding| encoding.columns());
    let mut features = read_matrix(file, "points", |_| columns)?;
    if let MetricSpace::Features { .. } = transform.metric_space {
        features = features.require_finite().map_err(damaged)?;
    }
    require(features.rows() == nodes.of_row.len(), "the number of points")?;
    PointSet::from_features(features, transform, |_| Ok(nodes.clone()), file.control)
}

pub fn add_levels(file: &mut ArrayWriter, prefix: &str, levels: &LevelNames, control: &Control) -> Result<()> {
    let levels = levels.iter().collect_in(control)?;
    if !levels.is_empty() {
        file.add_owned(&format!("{prefix}levels"), to_json(&&levels[..], control)?);
    }
    Ok(())
}

pub fn read_levels(file: &ArrayReader, prefix: &str) -> Result<LevelNames> {
    let array = format!("{prefix}levels");
    let mut levels = Buffer::default();
    if file.has(&array) {
        levels = read_list(file, &array, |level: (u32, Box<str>)| level)?;
    }
    LevelNames::new(levels.iter().map(|(code, name)| (*code, &**name)), file.control)
}

fn read_graph(file: &ArrayReader, nodes: Arc<Nodes>, edges: u64) -> Result<Graph> {
    let offsets = |name| file.take::<u64>(name)?.iter().map(|&offset| offset as usize).collect_in(file.control);
    let degrees = file.take("graph.degrees")?;
    let shape = (degrees.len(), degrees.len());
    let starts = offsets("graph.starts")?;
    let matrix = SparseMatrix::try_new(shape, starts, file.take("graph.sources")?, file.take("graph.probabilities")?);
    let transitions = Transitions {
        matrix: matrix.map_err(|_| damaged("its graph is malformed"))?,
        positions: file.take("graph.places")?,
        component_starts: offsets("graph.components")?,
        degrees,
    };
    let kth_distances2 = Arc::new(file.take("graph.reach2")?);
    let graph = Graph { transitions: Arc::new(transitions), nodes, kth_distances2, edges };
    check_graph(&graph, file.control)?;
    Ok(graph)
}

/// Reads the neighbour lists of each class. `sizes` holds the number of nodes in each class.
fn read_lists(file: &ArrayReader, sizes: &[usize]) -> Result<Vec<Neighbors>> {
    let shapes = file.take::<u64>("lists.shapes")?;
    let shapes =
        || sizes.iter().zip(shapes.as_chunks().0).map(|(&size, &[k, has_order])| (size, k as usize, has_order > 0));
    if shapes().count() < sizes.len() {
        return Err(damaged("it lacks the lists of a class"));
    }
    let edge_counts: Vec<usize> = shapes().map(|(size, k, _)| size.saturating_mul(k)).collect();
    let order_lengths: Vec<usize> = shapes().map(|(size, _, has_order)| if has_order { size } else { 0 }).collect();
    let points = split(file.take("lists.neighbors")?, &edge_counts, file.control)?;
    let distances2 = split(file.take("lists.distances2")?, &edge_counts, file.control)?;
    let orders = split(file.take("lists.order")?, &order_lengths, file.control)?;
    let mut classes = Vec::new();
    for ((((size, k, has_order), points), distances2), order) in shapes().zip(points).zip(distances2).zip(orders) {
        let lists = Neighbors { k, points, distances2, locality: has_order.then_some(order) };
        check_lists(&lists, size, file.control)?;
        classes.push(lists);
    }
    Ok(classes)
}

/// Splits a concatenated array into buffers of the given `lengths`.
fn split<T: Copy>(all: Buffer<T>, lengths: &[usize], control: &Control) -> Result<Vec<Buffer<T>>> {
    if lengths == [all.len()] {
        return Ok(vec![all]);
    }
    let mut rest = &all[..];
    let part = |&length: &usize| {
        let part = rest.split_off(..length).ok_or_else(|| damaged("its lists of neighbours are too short"))?;
        Buffer::copied(part, control)
    };
    lengths.iter().map(part).collect()
}
