//! The transition matrix, arranged for the solver.

use std::ops::Range;

use super::components::Components;
use super::ordering;
use crate::prelude::*;
use crate::util::lists::{csr_offsets, split_by_lengths};

/// Nodes are sorted by in-degree only within chunks of this length, which are short enough to preserve locality.
pub const SORT_CHUNK_LEN: usize = 4096;
/// The minimum number of edges for each thread that fills a part of the matrix.
const MIN_EDGES_PER_THREAD: usize = 1 << 16;
/// Each of those threads reads all links, so more of them would gain little.
const MAX_THREADS: usize = 16;

/// A square CSR matrix in leased memory.
pub type SparseMatrix = sprs::CsMatBase<f64, u32, Buffer<usize>, Buffer<u32>, Buffer<f64>, usize>;

/// The transition matrix of a walk. Nodes are renumbered into *positions*, which are grouped by strongly connected
/// component, upstream first.
pub struct Transitions {
    /// Pᵀ, indexed by position: row x holds the probabilities of stepping to x.
    pub matrix: SparseMatrix,
    /// Each node's position.
    pub positions: Buffer<u32>,
    /// The first position of each component, followed by the number of positions.
    pub component_starts: Buffer<usize>,
    /// For each node, the sum of its outgoing weights before normalisation.
    pub degrees: Buffer<f64>,
}

/// Appends one positive weight for each link of a node, in the order of the links. It gets the node and its targets.
pub type AppendWeights<'a> = &'a (dyn Fn(usize, &mut dyn Iterator<Item = u32>, &mut Vec<f64>) + Sync);

impl Transitions {
    /// Builds the matrix from each node's outgoing `links`.
    ///
    /// `locality` is an order of the nodes in which linked nodes are close together, which makes this function and the
    /// solver cache-friendly. If it is `None`, such an order is computed from the links.
    pub fn new(links: Lists, locality: Option<&[u32]>, weights: AppendWeights, control: &Control) -> Result<Self> {
        let count = links.len();
        control.begin(Step::Link, count)?;
        let local_order = match locality {
            Some(order) => Buffer::copied(order, control)?,
            None => ordering::locality(&links, control)?,
        };
        // Until they have their positions, nodes are numbered by their places in that order.
        let links = renumbered(links, &local_order, control)?;
        let (components, in_edge_starts) = parallel::join(
            || Components::find(&links, control),
            || csr_offsets(count, links.items.iter().copied(), control),
        );
        let Components { of_node: component_of, count: component_count } = components?;
        let in_edge_starts = in_edge_starts?;
        let in_degree = |place: u32| in_edge_starts[place as usize + 1] - in_edge_starts[place as usize];
        let mut order = Lists::grouped(component_count, component_of.iter().copied().zip(0..), control)?;
        drop(component_of);
        // Consecutive rows of equal length make the branches of the solver's inner loop predictable.
        let sizes = order.starts.windows(2).map(|pair| pair[1] - pair[0]);
        let chunks = split_by_lengths(&mut order.items, sizes).flat_map(|places| places.chunks_mut(SORT_CHUNK_LEN));
        let mut chunks = chunks.filter(|places| places.len() > 1).collect_in(control)?;
        chunks.par_iter_mut().par_for_each(|places| places.sort_by_cached_key(|&place| in_degree(place) as u32));
        drop(chunks);

        let mut starts = Buffer::par_filled(0, count + 1, control)?;
        let accumulate_starts = || {
            for (position, &place) in order.items.iter().enumerate() {
                starts[position + 1] = starts[position] + in_degree(place);
            }
            order.items.iter().map(|&place| local_order[place as usize]).collect_in(control)
        };
        let (links, nodes) = parallel::join(|| renumbered(links, &order.items, control), accumulate_starts);
        let (links, nodes) = (links?, nodes?);
        drop((order.items, local_order, in_edge_starts));

        let Transposed { sources, probabilities, degrees } = transpose(&links, &starts, &nodes, weights, control)?;
        drop(links);
        let check_matrix = || {
            SparseMatrix::try_new((count, count), starts, sources, probabilities)
                .map_err(|(.., error)| Code::Internal.because(format!("the transition matrix is malformed: {error}")))
        };
        let (matrix, positions) = parallel::join(check_matrix, || inverse_permutation(&nodes, control));
        let (matrix, positions) = (matrix?, positions?);
        let degree_of = |&position: &u32| degrees[position as usize];
        let degrees = positions.par_iter().with_min_len(SORT_CHUNK_LEN).map(degree_of).par_collect_in(control)?;
        Ok(Self { matrix, positions, component_starts: order.starts, degrees })
    }

    /// The CSR row pointers: the index of each position's first incoming edge, followed by the number of edges.
    #[inline(always)]
    pub fn starts(&self) -> &[usize] {
        self.matrix.indptr().into_raw_storage()
    }

    /// The CSR column indices: the source position of each edge. They are sorted within each row.
    #[inline(always)]
    pub fn sources(&self) -> &[u32] {
        self.matrix.indices()
    }

    /// The CSR values: the transition probability of each edge.
    #[inline(always)]
    pub fn probabilities(&self) -> &[f64] {
        self.matrix.data()
    }

    /// The indices of the edges that lead into `position`.
    #[inline(always)]
    pub fn edges(&self, position: usize) -> Range<usize> {
        self.starts()[position]..self.starts()[position + 1]
    }

    /// The positions that have an edge into `position`, in ascending order.
    #[inline(always)]
    pub fn sources_of(&self, position: usize) -> &[u32] {
        &self.sources()[self.edges(position)]
    }

    /// The probability of stepping from one position to another, or `None` if there is no such edge.
    #[inline]
    pub fn probability(&self, from: usize, to: usize) -> Option<f64> {
        self.matrix.get(to, from).copied()
    }

    /// The inverse of [`Self::positions`].
    pub fn nodes_by_position(&self, control: &Control) -> Result<Buffer<u32>> {
        inverse_permutation(&self.positions, control)
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }

    /// The positions of each strongly connected component, in topological order.
    pub fn components(&self) -> impl Iterator<Item = Range<usize>> {
        self.component_starts.windows(2).map(|pair| pair[0]..pair[1])
    }

    /// Whether some node has no outgoing edge.
    pub fn has_dead_ends(&self) -> bool {
        self.degrees.contains(&0.0)
    }
}

pub fn inverse_permutation(permutation: &[u32], control: &Control) -> Result<Buffer<u32>> {
    let mut inverse = Buffer::zeroed(permutation.len(), control)?;
    for (&image, index) in permutation.iter().zip(0..) {
        inverse[image as usize] = index;
    }
    Ok(inverse)
}

/// The same links, with each node numbered by its index in `order`.
fn renumbered(links: Lists, order: &[u32], control: &Control) -> Result<Lists> {
    let numbers = inverse_permutation(order, control)?;
    let renumber = |index: usize, targets: &mut [u32]| {
        for (target, &old) in targets.iter_mut().zip(links.get(order[index] as usize)) {
            *target = numbers[old as usize];
        }
    };
    Lists::from_fn(order.len(), |index| links.span(order[index] as usize).len(), renumber, control)
}

/// The arrays of Pᵀ, and each position's sum of weights.
struct Transposed {
    sources: Buffer<u32>,
    probabilities: Buffer<f64>,
    degrees: Buffer<f64>,
}

/// Computes the probabilities of the `links`, which are between positions, and stores them by target. `starts` has the
/// index of each target's first edge, and `nodes` the node at each position.
///
/// Each thread fills a range of rows. It visits the sources in order, which leaves every row sorted, and computes the
/// weights of those that link into its range.
fn transpose(
    links: &Lists,
    starts: &[usize],
    nodes: &[u32],
    append_weights: AppendWeights,
    control: &Control,
) -> Result<Transposed> {
    let count = links.len();
    let mut sources = Buffer::par_filled(0, links.items.len(), control)?;
    let mut probabilities = Buffer::par_filled(0.0, links.items.len(), control)?;
    let mut degrees = Buffer::par_filled(0.0, count, control)?;
    let threads = (links.items.len() / MIN_EDGES_PER_THREAD).clamp(1, rayon::current_num_threads().min(MAX_THREADS));
    let ranges = (0..threads).map(|thread| thread * count / threads..(thread + 1) * count / threads);
    let edge_counts = ranges.clone().map(|rows| starts[rows.end] - starts[rows.start]);
    let parts: Vec<_> = (ranges.clone())
        .zip(split_by_lengths(&mut sources, edge_counts.clone()))
        .zip(split_by_lengths(&mut probabilities, edge_counts))
        .zip(split_by_lengths(&mut degrees, ranges.map(|rows| rows.len())))
        .collect();
    parts.into_par_iter().par_try_for_each(|(((rows, sources), probabilities), degrees)| {
        let mut next_slots = starts[rows.clone()].iter().map(|start| start - starts[rows.start]).collect_in(control)?;
        let row_of = |position: u32| (position as usize).wrapping_sub(rows.start);
        let mut weights = Vec::new();
        for source in 0..count as u32 {
            if (source as usize).is_multiple_of(SORT_CHUNK_LEN) {
                control.advance(SORT_CHUNK_LEN / threads)?;
            }
            let targets = links.get(source as usize);
            if row_of(source) >= rows.len() && targets.iter().all(|&target| row_of(target) >= rows.len()) {
                continue;
            }
            control.check()?;
            weights.clear();
            let target_nodes = &mut targets.iter().map(|&target| nodes[target as usize]);
            append_weights(nodes[source as usize] as usize, target_nodes, &mut weights);
            let degree: f64 = weights.iter().sum();
            if let Some(own_degree) = degrees.get_mut(row_of(source)) {
                *own_degree = degree;
            }
            for (&target, weight) in targets.iter().zip(&weights) {
                if let Some(slot) = next_slots.get_mut(row_of(target)) {
                    sources[*slot] = source;
                    probabilities[*slot] = weight / degree;
                    *slot += 1;
                }
            }
        }
        Ok(())
    })?;
    Ok(Transposed { sources, probabilities, degrees })
}
