//! Splits a cloud's nodes into classes, and finds each node's nearest neighbours N(x) within its class.

use std::sync::Arc;

use super::class::ClassModel;
use super::space::DensitySpace;
use crate::graph::Nodes;
use crate::index::{self, Found, Neighbors, SearchTask, nearer_first};
use crate::linalg::Subset;
use crate::linalg::distance::distance2;
use crate::model::cloud::Context;
use crate::model::clusters::{ClusterNodes, lists_within};
use crate::model::inherit::Inheritance;
use crate::model::options::{PAPER_K, Summary};
use crate::prelude::*;
use crate::table::Labels;
use crate::util::simd;

/// The result of searching every class.
pub struct ClassNeighbors {
    /// The neighbour lists of each class.
    pub lists: Vec<Arc<Neighbors>>,
    pub summary: Summary,
}

/// The model of an earlier version of the dataset, whose neighbour lists a search can start from.
#[derive(Clone, Copy)]
pub struct PreviousModel<'a> {
    pub classes: &'a [ClassModel],
    pub summary: &'a Summary,
    /// Maps its rows and classes to the current ones.
    pub inheritance: &'a Inheritance<'a>,
    /// For each current class, the previous one that has the same points, if there is one.
    pub unchanged: &'a [Option<usize>],
}

/// The result of searching one class.
struct SearchedClass {
    lists: Arc<Neighbors>,
    search: String,
    recall: f64,
    /// The intrinsic dimension, which is estimated only for the largest class.
    dimension: Option<f64>,
}

/// The first among the classes with the most nodes.
fn largest_class(node_counts: impl DoubleEndedIterator<Item = usize> + ExactSizeIterator) -> usize {
    node_counts.enumerate().rev().max_by_key(|&(_, count)| count).map_or(0, |(class, _)| class)
}

impl PreviousModel<'_> {
    /// The result for an unchanged `class`. It is `None` if that has only now become the largest one.
    fn searched_class(&self, class: usize, is_largest: bool) -> Option<SearchedClass> {
        let old_class = self.unchanged[class]?;
        if is_largest && old_class != largest_class(self.classes.iter().map(|class| class.graph.nodes.len())) {
            return None;
        }
        Some(SearchedClass {
            lists: self.classes[old_class].neighbors.clone(),
            search: self.summary.search.clone(),
            recall: self.summary.recall.unwrap_or(1.0),
            dimension: self.summary.intrinsic_dimension,
        })
    }
}

/// Returns the nodes of each class. Without labels, all nodes are one class.
pub fn nodes_by_label(space: &DensitySpace, labels: &Labels, control: &Control) -> Result<Vec<Arc<Nodes>>> {
    if labels.class_count() == 0 {
        return Ok(vec![space.nodes.clone()]);
    }
    let nodes_of_class = |class| space.nodes.among(labels.members(class), control).map(Arc::new);
    (0..labels.class_count()).into_par_iter().map(nodes_of_class).par_try_collect()
}

/// Searches each class separately. The summary has the search method and the intrinsic dimension of the largest class,
/// and the mean recall over all nodes.
pub fn search_neighbors(
    context: Context,
    space: &DensitySpace,
    nodes: &[Arc<Nodes>],
    previous: Option<PreviousModel>,
) -> Result<ClassNeighbors> {
    let Context { cloud, options, control } = context;
    let matrix = space.coordinates().searched;
    let mut summary = cloud.blank_summary();
    let k = summary.reduce_k(options.k.unwrap_or(PAPER_K), cloud.len() - 1, "other points");
    let largest_class = largest_class(nodes.iter().map(|nodes| nodes.len()));
    let search_class = |class: usize, points: Subset, control: &Control| {
        if let Some(known) = previous.and_then(|previous| previous.searched_class(class, class == largest_class)) {
            return Ok(known);
        }
        let mut task = SearchTask::new(points, options.recall, control);
        if let Some(previous) = previous
            && let Some(old_class) = previous.inheritance.old_class(class)
        {
            let ClassModel { neighbors, graph, .. } = &previous.classes[old_class];
            let old = (&**neighbors, &*graph.nodes, previous.summary);
            let inherited = previous.inheritance.lists(old, &nodes[class], Some([old_class, class]), control)?;
            let old_dimension = if class == largest_class { previous.summary.intrinsic_dimension } else { None };
            task = task.with_previous(Some(inherited), old_dimension);
        }
        let dimension = if class == largest_class { Some(task.dimension()?) } else { None };
        let Found { neighbors, search, recall } = index::all_neighbors(task, k, options.search)?;
        Ok(SearchedClass { lists: Arc::new(neighbors), search, recall, dimension })
    };
    let points_by_class = nodes.iter().map(|nodes| nodes.within(matrix)).collect();
    let results = for_each_class(nodes, points_by_class, Step::Search, control, search_class)?;

    let node_count: usize = nodes.iter().map(|nodes| nodes.len()).sum();
    let missed: f64 = results.iter().zip(nodes).map(|(result, nodes)| (1.0 - result.recall) * nodes.len() as f64).sum();
    let largest = &results[largest_class];
    summary.record_search(&largest.search, &largest.lists, 1.0 - missed / node_count as f64, options);
    summary.intrinsic_dimension = largest.dimension.filter(|dimension| dimension.is_finite());
    Ok(ClassNeighbors { lists: results.into_iter().map(|result| result.lists).collect(), summary })
}

/// Neighbour lists over all points, without distances, that were searched in the coordinates of a space.
#[derive(Clone, Copy)]
pub struct KnownLists<'a> {
    /// The nodes that the lists refer to, which may be numbered differently from those of the space.
    pub nodes: &'a Nodes,
    /// The same number of other nodes for each node.
    pub neighbors: &'a [u32],
    pub search: &'a str,
    pub recall: f64,
    pub intrinsic_dimension: f64,
}

/// Takes the k nearest of each `known` list, in place of a search of all points as one class. Returns `None` if the
/// lists are too short, or if rounding has merged other rows there than in the `space`.
pub fn adopt_neighbors(context: Context, space: &DensitySpace, known: KnownLists) -> Result<Option<ClassNeighbors>> {
    let Context { cloud, options, control } = context;
    let nodes = &*space.nodes;
    let mut summary = cloud.blank_summary();
    let k = summary.reduce_k(options.k.unwrap_or(PAPER_K), cloud.len() - 1, "other points").min(nodes.len() - 1);
    let known_k = known.neighbors.len() / known.nodes.len();
    let own_node = |known_node: u32| nodes.of_row[known.nodes.rows[known_node as usize] as usize];
    let has_same_nodes = known.nodes.len() == nodes.len()
        && known.nodes.of_row.iter().zip(&nodes.of_row).all(|(&known_node, &node)| own_node(known_node) == node);
    if k == 0 || known_k < k || !has_same_nodes {
        return Ok(None);
    }
    let matrix = space.coordinates().searched;
    let mut lists = Neighbors::empty(nodes.len(), k, control)?;
    let slots = lists.points.par_chunks_mut(k).zip(lists.distances2.par_chunks_mut(k));
    slots.zip(&nodes.rows[..]).try_for_each_init(Vec::new, |links, ((points, distances2), &row)| {
        let link = |node: u32| (distance2(simd::best(), matrix, row, matrix, nodes.rows[node as usize]), node);
        let others = &known.neighbors[known.nodes.node_of(row) * known_k..][..known_k];
        links.clear();
        links.extend(others.iter().map(|&other| link(own_node(other))));
        links.sort_unstable_by(nearer_first);
        for ((point, distance2), &link) in points.iter_mut().zip(distances2).zip(&*links) {
            (*distance2, *point) = link;
        }
        control.check()
    })?;
    summary.record_search(known.search, &lists, known.recall, options);
    summary.intrinsic_dimension = Some(known.intrinsic_dimension).filter(|dimension| dimension.is_finite());
    Ok(Some(ClassNeighbors { lists: vec![Arc::new(lists)], summary }))
}

/// Where a node of the whole cloud is found among the clusters.
#[derive(Clone, Copy, Default)]
struct ClusterMembership {
    cluster: u32,
    /// The node's number within that cluster.
    node: u32,
}

/// Derives the neighbour lists of each of the `clusters` from the `neighbors` of the whole cloud.
pub fn neighbors_within_clusters(
    space: &DensitySpace,
    neighbors: &Neighbors,
    clusters: &[Arc<Nodes>],
    control: &Control,
) -> Result<Vec<Arc<Neighbors>>> {
    let all = &*space.nodes;
    let mut memberships = Buffer::filled(ClusterMembership::default(), all.len(), control)?;
    for (nodes, cluster) in clusters.iter().zip(0..) {
        for (&row, node) in nodes.rows.iter().zip(0..) {
            memberships[all.node_of(row)] = ClusterMembership { cluster, node };
        }
    }
    let lists_of_cluster = |(cluster, nodes): (usize, &Arc<Nodes>)| {
        let number_of = &|node: u32| {
            let membership = memberships[node as usize];
            (membership.cluster as usize == cluster).then_some(membership.node)
        };
        lists_within(ClusterNodes { cluster: nodes, all, number_of }, neighbors, space.coordinates().searched, control)
            .map(Arc::new)
    };
    clusters.par_iter().enumerate().map(lists_of_cluster).par_try_collect()
}

/// Runs `work` on each class's index and its entry of `inputs`. A single class reports its own progress; several run in
/// parallel as one `step`.
pub fn for_each_class<I: Send, T: Send>(
    nodes: &[Arc<Nodes>],
    inputs: Vec<I>,
    step: Step,
    control: &Control,
    work: impl Fn(usize, I, &Control) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    if nodes.len() == 1 {
        return inputs.into_iter().map(|input| work(0, input, control)).collect();
    }
    control.begin(step, nodes.iter().map(|nodes| nodes.len()).sum())?;
    let run_class = |(class, input): (usize, I)| {
        let result = work(class, input, &control.quiet())?;
        control.advance(nodes[class].len())?;
        Ok(result)
    };
    inputs.into_par_iter().enumerate().with_max_len(1).map(run_class).par_try_collect()
}
