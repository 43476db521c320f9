//! A dataset as the arrays of a stored file, and back. The names here are part of the format.

use std::sync::Arc;

use bytes::Bytes;

use super::container::{ArrayReader, ArrayWriter, damaged};
use super::header::{Facts, Header};
use super::history::History;
use super::json_arrays::{StoredTable, as_json, names_as_json, read_names, read_shape};
use crate::cloud::{Cloud, Ids, Labels, Matrix, Metric, Name, Scaling, Sites, Space, Values, with_values};
use crate::control::Control;
use crate::depth::{Dataset, Input, ReadLists, Source, StoredGraph};
use crate::error::Result;
use crate::graph::{Graph, Transitions};
use crate::index::{Geometry, Neighbors, PointField};

const NO_CLASS: u32 = u32::MAX;

/// About the size that a cloud will have when it is stored.
pub fn stored_bytes(input: &Input) -> u64 {
    let (matrix, options) = (input.source.matrix(), &input.options);
    let is_scaled = options.standardize || options.metric == Metric::Cosine;
    let (points, k) = match input.source {
        Source::Points(_) => {
            (if is_scaled { 8 * matrix.values().len() } else { matrix.bytes() }, options.k.unwrap_or(10))
        }
        Source::Neighbors { ref indices, .. } => {
            (0, options.k.unwrap_or(if indices.is_some() { matrix.columns() - 1 } else { 10 }))
        }
    };
    (points + matrix.rows() * (12 * k.min(matrix.rows()) + if options.is_given() || points == 0 { 32 } else { 16 }))
        as u64
}

pub fn encode(
    dataset: &Dataset,
    graph: &StoredGraph<&Graph, Vec<&Neighbors>>,
    facts: &Facts,
    history: &History,
    control: &Control,
) -> Result<Bytes> {
    let cloud = &dataset.cloud;
    let _memory = control.lease(4 * cloud.ids.bytes() + 24 * cloud.len())?;
    let (ids, labels) = (names_as_json(cloud.ids.names())?, names_as_json(cloud.labels.names())?);
    let classes: Vec<u32> =
        (0..cloud.len() as u32).map(|row| cloud.labels.class_of(row).map_or(NO_CLASS, |class| class as u32)).collect();
    let (table, history) = (as_json(&StoredTable::from(&*cloud.shape))?, as_json(history)?);

    let mut file = ArrayWriter::default();
    file.add("ids", &ids);
    file.add("labels", &labels);
    file.add("classes", &classes);
    file.add("table", &table);
    file.add("history", &history);
    if let Some(space) = &cloud.space {
        with_values!(space.matrix.values(), values => file.add("points", values));
        space.scaling.divisors.iter().for_each(|divisors| file.add("divisors", divisors));
        add_sites(&mut file, "cloud", &space.sites);
    }
    if let Some(geometry) = &dataset.options.geometry {
        geometry.drift.iter().for_each(|drift| file.add("drift", &drift.values));
        geometry.shape.iter().for_each(|shape| file.add("shape", &shape.values));
        geometry.period.iter().for_each(|period| file.add("period", period));
    }
    match graph {
        StoredGraph::Paper(graph) => add_graph(&mut file, "graph", graph),
        StoredGraph::Lists(lists) => {
            file.add_joined("lists.neighbors", lists.iter().map(|lists| &lists.points[..]));
            file.add_joined("lists.distances2", lists.iter().map(|lists| &lists.distances2[..]));
            file.add_joined("lists.order", lists.iter().map(|lists| lists.locality.as_deref().unwrap_or_default()));
            file.add_offsets(
                "lists.shapes",
                &lists.iter().flat_map(|lists| [lists.k, lists.locality.iter().count()]).collect::<Vec<_>>(),
            );
        }
        StoredGraph::Nothing => {}
    }
    file.finish(Header::new(dataset, facts), control)
}

fn add_sites<'a>(file: &mut ArrayWriter<'a>, group: &str, sites: &'a Sites) {
    file.add(&format!("{group}.rows"), &sites.rows);
    file.add(&format!("{group}.copies"), &sites.copies);
    file.add(&format!("{group}.sites"), &sites.of_row);
}

fn add_graph<'a>(file: &mut ArrayWriter<'a>, group: &str, graph: &'a Graph) {
    let Graph { transitions, kth_distances2, .. } = graph;
    file.add(&format!("{group}.reach2"), kth_distances2);
    file.add(&format!("{group}.degrees"), &transitions.degrees);
    file.add(&format!("{group}.places"), &transitions.permutation);
    file.add_offsets(&format!("{group}.components"), &transitions.component_starts);
    file.add_offsets(&format!("{group}.starts"), transitions.incoming.indptr().into_raw_storage());
    file.add(&format!("{group}.sources"), transitions.incoming.indices());
    file.add(&format!("{group}.probabilities"), transitions.incoming.data());
}

pub fn decode(content: &[u8], control: &Control) -> Result<(Dataset, Facts, History)> {
    let (header, file): (Header, _) = ArrayReader::open(content, content.len() as u64)?;
    file.verify()?;
    let facts = header.facts();
    let count = facts.graph.points;
    // The points and names, until the dataset takes its own lease on them.
    let reading = control.lease(file.bytes("points") + 2 * file.bytes("ids") + 3 * size_of::<Name>() * count)?;
    let (ids, names) = (read_names(&file, "ids")?, read_names(&file, "labels")?);
    let labels = file.get::<u32>("classes")?.into_iter().map(|class| names.get(class as usize).cloned());
    let labels = Labels::new(&labels.collect::<Vec<_>>());
    let mut options = header.options(&labels)?;

    let sites = Arc::new(match ["cloud", "graph"].into_iter().find(|group| file.has(&format!("{group}.rows"))) {
        Some(group) => read_sites(&file, group, control)?,
        None => Sites::one_per_row(count, control)?,
    });
    let mut space = None;
    if let Some(columns) = facts.graph.dimensions {
        let values = file.optional("points").map(Values::Bytes).or_else(|| file.optional("points").map(Values::Single));
        let values = values.map_or_else(|| file.get("points").map(Values::Double), Ok)?;
        let scaling = Scaling { metric: options.metric, divisors: file.optional("divisors") };
        space = Some(Arc::new(Space {
            matrix: Matrix::new(values, columns).map_err(damaged)?,
            scaling,
            sites: sites.clone(),
        }));
        let field =
            |name, size| file.optional(name).map(|values| PointField { per_point: values.len() > size, values });
        options.geometry = facts.graph.radius.map(|radius| {
            let (drift, shape) = (field("drift", columns), field("shape", columns * columns));
            Arc::new(Geometry { radius, drift, shape, period: file.optional("period") })
        });
    }
    let lists: ReadLists = &|sizes| read_lists(&file, sizes, control);
    let stored = if file.has("lists.shapes") {
        StoredGraph::Lists(lists)
    } else if file.has("graph.starts") && facts.graph.landmarks.is_none() {
        StoredGraph::Paper(read_graph(&file, "graph", sites, facts.graph.edges, control)?)
    } else {
        // A graph of landmarks is quick to build anew.
        StoredGraph::Nothing
    };

    let cloud = Cloud {
        ids: if ids.is_empty() { Ids::RowNumbers(count) } else { Ids::Given(ids) },
        labels,
        shape: Arc::new(read_shape(&file)?),
        space,
    };
    drop(reading);
    let dataset = Dataset::restore(cloud, options, header.warnings(false), stored, &facts.graph, control)?;
    let history =
        file.optional::<u8>("history").map(|history| serde_json::from_slice(&history)).transpose().map_err(damaged)?;
    Ok((dataset, facts, history.unwrap_or_default()))
}

fn read_sites(file: &ArrayReader, group: &str, control: &Control) -> Result<Sites> {
    let part = |name| file.get(&format!("{group}.{name}"));
    Sites::new(part("rows")?, part("copies")?, part("sites")?, control)
}

fn read_graph(file: &ArrayReader, group: &str, sites: Arc<Sites>, edges: u64, control: &Control) -> Result<Graph> {
    let name = |part: &str| format!("{group}.{part}");
    let memory = control.lease(Transitions::bytes(sites.len(), file.bytes(&name("sources")) / size_of::<u32>()))?;
    let offsets = |part| Ok(file.get::<u64>(&name(part))?.into_iter().map(|offset| offset as usize).collect());
    let transitions = Transitions::from_parts(
        offsets("starts")?,
        file.get(&name("sources"))?,
        file.get(&name("probabilities"))?,
        file.get(&name("places"))?,
        offsets("components")?,
        file.get(&name("degrees"))?,
        memory,
    );
    let kth_distances2 = control.lease(8 * sites.len())?.holding(file.get(&name("reach2"))?);
    Ok(Graph { transitions: transitions.map_err(damaged)?, sites, kth_distances2, edges })
}

/// The neighbours within classes of so many sites.
fn read_lists(file: &ArrayReader, sizes: &[usize], control: &Control) -> Result<Vec<Neighbors>> {
    let _memory = control.lease(2 * file.bytes("lists.distances2"))?;
    let (points, distances2) = (file.get::<u32>("lists.neighbors")?, file.get::<f64>("lists.distances2")?);
    let (order, shapes) = (file.get::<u32>("lists.order")?, file.get::<u64>("lists.shapes")?);
    let (mut points, mut distances2, mut order) = (&points[..], &distances2[..], &order[..]);
    let short = || damaged("its lists of neighbours are too short");
    let class = |(class, &size): (usize, &usize)| {
        let &[k, has_order] = shapes.as_chunks().0.get(class).ok_or_else(short)?;
        let mut lists = Neighbors::empty(size, k as usize, control)?;
        lists.points.copy_from_slice(points.split_off(..size * lists.k).ok_or_else(short)?);
        lists.distances2.copy_from_slice(distances2.split_off(..size * lists.k).ok_or_else(short)?);
        Ok(if has_order > 0 { lists.with_locality(order.split_off(..size).ok_or_else(short)?) } else { lists })
    };
    sizes.iter().enumerate().map(class).collect()
}
