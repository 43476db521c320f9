//! The branches of the single-linkage tree of the neighbour graph, by Kruskal's algorithm.

use std::ops::Range;

use super::cluster_graph::ClusterGraph;
use crate::index::NONE;
use crate::model::options::PAPER_K;
use crate::prelude::*;
use crate::util::disjoint_sets::DisjointSets;

/// A branch is listed only if `shortest edge out ≥ MIN_STEP · longest edge of its spanning tree`. This spares measuring
/// most branches, and is below the gap of any tight group.
const MIN_STEP: f64 = 1.1;
/// The number of edges between two checks for cancellation.
const EDGES_PER_CHECK: usize = 1 << 16;

#[derive(Default)]
pub struct SingleLinkage {
    /// The points, ordered so that those of each branch are contiguous.
    pub leaves: Buffer<u32>,
    /// A branch comes after the branches within it.
    pub branches: Buffer<LinkedSet>,
}

pub struct LinkedSet {
    /// The range of its points in [`SingleLinkage::leaves`].
    pub span: Range<usize>,
    /// The length of the shortest edge to another point, or `None` for a whole component of the graph.
    pub distance_out: Option<f64>,
}

/// A set of points during Kruskal's algorithm. Its root is the first of a linked list of them.
#[derive(Clone, Copy)]
struct Component {
    last: u32,
    size: u32,
    longest_edge: f64,
}

impl SingleLinkage {
    /// Lists the branches of 2 to `max_size` points.
    pub fn new(knn: &ClusterGraph, max_size: usize, control: &Control) -> Result<Self> {
        let count = knn.points.len();
        let singleton = |point| Component { last: point, size: 1, longest_edge: 0.0 };
        let mut components = (0..count as u32).map(singleton).collect_in(control)?;
        let mut next = Buffer::filled(NONE, count, control)?;
        let mut sets = DisjointSets::new(count, control)?;
        // Until the leaves are laid out, a span starts at the number of its first point.
        let mut branches = Buffer::new(control);
        let mut list = |root: u32, component: Component, distance_out: Option<f64>| {
            let size = component.size as usize;
            let has_step = distance_out.is_none_or(|distance| distance >= MIN_STEP * component.longest_edge);
            if has_step && (2..=max_size).contains(&size) {
                branches.push(LinkedSet { span: root as usize..root as usize + size, distance_out })?;
            }
            Ok::<_, Error>(())
        };
        for edges in sorted_edges(knn, control)?.chunks(EDGES_PER_CHECK) {
            control.check()?;
            for &(key, one, other) in edges {
                let mut roots = [sets.root(one), sets.root(other)];
                if roots[0] == roots[1] {
                    continue;
                }
                roots.sort_unstable_by_key(|&root| (components[root as usize].size, root));
                let [absorbed, root] = roots;
                let [smaller, larger] = roots.map(|root| components[root as usize]);
                let length = f64::from_bits(u64::from(key) << 32).sqrt();
                list(absorbed, smaller, Some(length))?;
                list(root, larger, Some(length))?;
                sets.unite(root, absorbed);
                next[larger.last as usize] = absorbed;
                components[root as usize] =
                    Component { last: smaller.last, size: larger.size + smaller.size, longest_edge: length };
            }
        }

        let mut leaves = Buffer::with_capacity(count, control)?;
        for root in (0..count as u32).filter(|&point| sets.root(point) == point) {
            list(root, components[root as usize], None)?;
            let successor = |&point: &u32| Some(next[point as usize]).filter(|&next| next != NONE);
            leaves.extend(std::iter::successors(Some(root), successor))?;
        }
        let mut positions = Buffer::filled(0, count, control)?;
        for (position, &point) in leaves.iter().enumerate() {
            positions[point as usize] = position;
        }
        for LinkedSet { span, .. } in branches.iter_mut() {
            let start = positions[span.start];
            *span = start..start + span.len();
        }
        Ok(Self { leaves, branches })
    }
}

/// Returns the edges to each point's first [`PAPER_K`] neighbours, shortest first. Each is a key and its two ends. The
/// key is the upper half of the bits of the squared length, which sort like the value and keep six digits of it.
fn sorted_edges(knn: &ClusterGraph, control: &Control) -> Result<Buffer<(u32, u32, u32)>> {
    let k = knn.k().min(PAPER_K);
    let nearest = |point: u32| knn.nearest.get(point as usize).iter().take(k);
    let mut edges = Buffer::with_capacity(knn.points.len() * k, control)?;
    for point in 0..knn.points.len() as u32 {
        let links = nearest(point).zip(knn.distances2(point));
        // An edge that both of its ends list is needed only once.
        let links = links.filter(|&(&other, _)| point < other || nearest(other).all(|&back| back != point));
        edges.extend(links.map(|(&other, distance2)| ((distance2.to_bits() >> 32) as u32, point, other)))?;
    }
    control.check()?;
    edges.par_sort_unstable();
    Ok(edges)
}
