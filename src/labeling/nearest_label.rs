//! Finds the label that is nearest to each node. The distance sets the length of the walks, and the label is the
//! fallback for a node that no walk reaches.

use super::given::GivenLabels;
use crate::index::{NONE, exact_knn};
use crate::prelude::*;
use crate::similarity::BaseGraph;
use crate::util::sampling::evenly_spaced;

/// A node without a path to any label is compared with about this many labelled nodes, and at least one of each class.
/// Hand-set, to bound the time for each node.
const MAX_COMPARED_LABELS: usize = 2048;

pub struct NearestLabels {
    /// For each node, the class of a labelled node that is the fewest edges away. Without a path to any, it is the class
    /// of the nearest labelled point.
    pub classes: Buffer<u32>,
    /// h, the mean number of edges to that node, over the unlabelled nodes that have a path. It is 1 if there are none.
    pub mean_hops: f32,
}

impl NearestLabels {
    /// A breadth-first search from all labelled nodes at once.
    pub fn new(graph: &BaseGraph, given: &GivenLabels, control: &Control) -> Result<Self> {
        let mut classes = Buffer::filled(NONE, graph.len(), control)?;
        let mut queue = Buffer::with_capacity(graph.len(), control)?;
        for label in given.majorities() {
            classes[label.node as usize] = label.class;
            queue.push((label.node, 0u32))?;
        }
        let labelled_count = queue.len();
        let mut next = 0;
        while let Some(&(node, hops)) = queue.get(next) {
            control.check()?;
            next += 1;
            for edge in graph.edges(node) {
                if classes[edge.node as usize] == NONE {
                    classes[edge.node as usize] = classes[node as usize];
                    queue.push((edge.node, hops + 1))?;
                }
            }
        }
        let total_hops: u64 = queue.iter().map(|&(_, hops)| u64::from(hops)).sum();
        let mean_hops = (total_hops as f32 / (queue.len() - labelled_count).max(1) as f32).max(1.0);
        if queue.len() < graph.len() {
            fill_by_distance(&mut classes, graph, given, control)?;
        }
        Ok(Self { classes, mean_hops })
    }
}

/// Gives each node whose entry of `classes` is [`NONE`] the class of the nearest among a sample of the labelled nodes.
fn fill_by_distance(classes: &mut [u32], graph: &BaseGraph, given: &GivenLabels, control: &Control) -> Result<()> {
    let points = graph.space.points();
    let majorities = given.majorities().map(|label| (label.class, label.node)).collect_in(control)?;
    let nodes_by_class = Lists::grouped(given.class_count(), majorities.iter().copied(), control)?;
    let quota = MAX_COMPARED_LABELS.div_ceil(given.class_count());
    let sample_of = |class| {
        let nodes = nodes_by_class.get(class);
        evenly_spaced(nodes.len(), quota).map(|index| nodes[index])
    };
    let sample = (0..given.class_count()).flat_map(sample_of).collect_in(control)?;
    let unreached = (0..graph.len() as u32).filter(|&node| classes[node as usize] == NONE).collect_in(control)?;
    let rows_of = |nodes: &[u32]| nodes.iter().map(|&node| points.row_of(node)).collect_in(control);
    let (query_rows, sample_rows) = (rows_of(&unreached)?, rows_of(&sample)?);
    let nearest = exact_knn(points.with_rows(&query_rows), points.with_rows(&sample_rows), 1, &control.quiet())?;
    for (query, &node) in unreached.iter().enumerate() {
        let index = nearest.points_of(query).first().copied().unwrap_or(0);
        classes[node as usize] = classes[sample[index as usize] as usize];
    }
    Ok(())
}
