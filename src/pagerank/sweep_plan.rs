//! Divides a large component into *parts* that threads sweep at the same time.
//!
//! Within a sweep, a thread sees other parts' values only as they were at the last synchronisation. Over-relaxation
//! diverges if two nodes that link to each other are both updated from the other's old value. So a sweep has several
//! *phases*, with a synchronisation between them, and such nodes are put in different phases. The sweep is then an
//! ordinary one in another order of the nodes, and converges as fast. The division depends only on the graph, so the
//! result is the same on any number of threads.
//!
//! The edges are copied in the order in which they are swept, at half their size.

use std::ops::Range;

use super::lanes::Lanes;
use crate::graph::{SORT_CHUNK_LEN, Transitions};
use crate::prelude::*;

/// The minimum number of edges in a part. Smaller parts have more edges between them.
const MIN_EDGES_PER_PART: usize = 1 << 18;
/// The maximum number of nodes in a part, which numbers them in 16 bits.
const MAX_PART_LEN: usize = 1 << 16;
/// With fewer parts, the synchronisations would cost more than the threads save.
const MIN_PARTS: usize = 4;
pub const PHASES: usize = 6;
/// A long row is summed in this many independent accumulators, so that the additions need not wait for each other.
const ACCUMULATORS: usize = 8;
const MIN_LONG_ROW_LEN: usize = 24;

pub struct SweepPlan {
    /// The number of nodes in each part but the last.
    pub part_len: usize,
    pub parts: Vec<Vec<PhaseEdges>>,
}

/// The edges into the nodes of one part that are updated in one phase. A node's *index* counts from its part's first.
pub struct PhaseEdges {
    /// The index of each node, and the number of its edges from within the part.
    rows: Buffer<(u16, u32)>,
    /// The source's index and the probability of each of those edges.
    sources: Buffer<u16>,
    probabilities: Buffer<f32>,
    crossing: Buffer<CrossingEdge>,
}

/// An edge from another part of the component.
#[derive(Clone, Copy)]
struct CrossingEdge {
    /// The source's position, counted from the component's first.
    source: u32,
    target_index: u16,
    probability: f32,
}

impl SweepPlan {
    /// Returns `None` if the component at `positions` is too small to divide.
    pub fn new(walk: &Transitions, positions: Range<usize>, control: &Control) -> Result<Option<Self>> {
        let part_count = (walk.edge_count(positions.clone()) / MIN_EDGES_PER_PART).max(1);
        // A part that ends within a chunk would get a random half of that chunk's nodes.
        let part_len = positions.len().div_ceil(part_count).next_multiple_of(SORT_CHUNK_LEN).min(MAX_PART_LEN);
        if positions.len().div_ceil(part_len) < MIN_PARTS {
            return Ok(None);
        }
        let phases = choose_phases(walk, &positions, part_len, control)?;
        let copy_part = |(index, phases): (usize, &[u8])| {
            let first = positions.start + index * part_len;
            let part = first..first + phases.len();
            let copy_phase = |phase| {
                let members = part.clone().filter(|position| usize::from(phases[position - first]) == phase);
                PhaseEdges::new(walk, members, &part, &positions, control)
            };
            (0..PHASES).map(copy_phase).collect()
        };
        let parts = phases.par_chunks(part_len).enumerate().map(copy_part).par_try_collect()?;
        Ok(Some(Self { part_len, parts }))
    }
}

/// Greedy colouring: each node takes the first phase in which it has the least inflow from earlier parts. That is nearly
/// always none. Links that go one way only need no care.
fn choose_phases(
    walk: &Transitions,
    positions: &Range<usize>,
    part_len: usize,
    control: &Control,
) -> Result<Buffer<u8>> {
    let mut phases = Buffer::<u8>::zeroed(positions.len(), control)?;
    for part_start in positions.clone().step_by(part_len) {
        control.check()?;
        let (earlier, rest) = phases.split_at_mut(part_start - positions.start);
        rest.par_iter_mut().zip(part_start..part_start + part_len).with_min_len(1024).par_for_each(
            |(phase, position)| {
                let mut inflows = [0.0; PHASES];
                for edge in walk.edges_from_before(position, part_start) {
                    if let Some(source) = (walk.sources()[edge] as usize).checked_sub(positions.start) {
                        inflows[usize::from(earlier[source])] += walk.probabilities()[edge];
                    }
                }
                *phase = (0..PHASES).min_by(|&a, &b| inflows[a].total_cmp(&inflows[b])).unwrap_or(0) as u8;
            },
        );
    }
    Ok(phases)
}

impl PhaseEdges {
    /// Copies the edges from the `component` into the positions `members`, which lie in `part`.
    fn new(
        walk: &Transitions,
        members: impl Iterator<Item = usize> + Clone,
        part: &Range<usize>,
        component: &Range<usize>,
        control: &Control,
    ) -> Result<Self> {
        control.check()?;
        let max_edges = members.clone().map(|position| walk.edges(position).len()).sum();
        let mut rows = Buffer::new(control);
        let mut sources = Buffer::with_capacity(max_edges, control)?;
        let mut probabilities = Buffer::with_capacity(max_edges, control)?;
        let mut crossing = Buffer::new(control);
        for position in members {
            let target_index = (position - part.start) as u16;
            let first_edge = sources.len();
            for edge in walk.edges(position) {
                let source = walk.sources()[edge] as usize;
                let probability = walk.probabilities()[edge] as f32;
                if part.contains(&source) {
                    sources.push((source - part.start) as u16)?;
                    probabilities.push(probability)?;
                } else if component.contains(&source) {
                    crossing.push(CrossingEdge {
                        source: (source - component.start) as u32,
                        target_index,
                        probability,
                    })?;
                }
            }
            rows.push((target_index, (sources.len() - first_edge) as u32))?;
        }
        Ok(Self { rows, sources, probabilities, crossing })
    }

    /// Adds what flows in from other parts to the part's `inflows`. `values` are those of the whole component.
    #[inline(always)]
    pub fn add_crossing_inflows<const L: usize>(&self, values: &[Lanes<L, f32>], inflows: &mut [Lanes<L, f32>]) {
        for edge in &self.crossing {
            let inflow = &mut inflows[usize::from(edge.target_index)];
            *inflow = *inflow + Lanes::splat(edge.probability) * values[edge.source as usize];
        }
    }

    /// Calls `update` with each node's index, its value, and its inflow from the part's current `values`.
    #[inline(always)]
    pub fn sweep<const L: usize>(
        &self,
        values: &mut [Lanes<L, f32>],
        mut update: impl FnMut(usize, &mut Lanes<L, f32>, Lanes<L, f32>),
    ) {
        let mut first_edge = 0;
        for &(index, edge_count) in &self.rows {
            let edges = first_edge..first_edge + edge_count as usize;
            first_edge = edges.end;
            let inflow = weighted_sum(&self.sources[edges.clone()], &self.probabilities[edges], values);
            update(index.into(), &mut values[usize::from(index)], inflow);
        }
    }
}

#[inline(always)]
fn weighted_sum<const L: usize>(mut sources: &[u16], mut weights: &[f32], values: &[Lanes<L, f32>]) -> Lanes<L, f32> {
    let mut sum = Lanes::splat(0.0);
    if sources.len() >= MIN_LONG_ROW_LEN {
        let (source_chunks, weight_chunks);
        (source_chunks, sources) = sources.as_chunks::<ACCUMULATORS>();
        (weight_chunks, weights) = weights.as_chunks::<ACCUMULATORS>();
        let mut sums = [sum; ACCUMULATORS];
        for (sources, weights) in source_chunks.iter().zip(weight_chunks) {
            for index in 0..ACCUMULATORS {
                sums[index] = sums[index] + Lanes::splat(weights[index]) * values[usize::from(sources[index])];
            }
        }
        sum = sums.into_iter().fold(sum, |sum, partial| sum + partial);
    }
    for (&source, &weight) in sources.iter().zip(weights) {
        sum = sum + Lanes::splat(weight) * values[usize::from(source)];
    }
    sum
}
