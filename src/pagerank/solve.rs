//! Solves `r = (1 − α) Pᵀ r + α v`, for many teleport distributions `v` at once.

mod block;
mod chunks;
mod component;
mod krylov;
mod lanes;
mod packed;
mod rows;
mod slices;
mod steps;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use chunks::SHARED_EDGES;
pub use packed::Packing;
use rayon::prelude::*;
use rows::Rows;
pub use steps::evolve;

use crate::control::{Control, Step};
use crate::error::Result;
use crate::graph::Walk;

/// Nodes and their shares, which sum to 1. A node may appear more than once.
pub type Teleport = Vec<(u32, f64)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// The teleport probability.
    pub alpha: f64,
    /// The bound wanted on the L1 error of each score vector.
    pub tolerance: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { alpha: 0.05, tolerance: 1e-8 }
    }
}

/// The worst over all solves.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// Passes over the edges.
    pub iterations: usize,
    /// The true residual divided by α.
    pub error_bound: f64,
}

impl Report {
    pub fn worst(self, other: Self) -> Self {
        Self { iterations: self.iterations.max(other.iterations), error_bound: self.error_bound.max(other.error_bound) }
    }
}

/// A node's score is `restart` times its teleport share, plus its inflow.
#[derive(Clone, Copy)]
pub struct Solution<'a> {
    /// α, and more if walkers teleport out of dead ends.
    pub restart: f64,
    place_of: &'a [u32],
    inflows: &'a [f64],
    stride: usize,
}

impl Solution<'_> {
    #[inline]
    pub fn inflow(&self, node: u32) -> f64 {
        self.inflows[self.place_of[node as usize] as usize * self.stride]
    }

    /// The scores of all nodes, given the teleport that was solved for.
    pub fn scores(&self, teleport: &Teleport) -> Vec<f64> {
        let mut scores: Vec<f64> = (0..self.place_of.len() as u32).map(|node| self.inflow(node)).collect();
        teleport.iter().for_each(|&(node, share)| scores[node as usize] += self.restart * share);
        scores
    }
}

/// Solves per block: their values at one node fill a cache line.
pub const BLOCK: usize = 8;
/// Blocks run side by side while they fit this much memory; each is parallel within, too.
const CONCURRENT_BYTES: usize = 256 << 20;

/// The memory that [`solve`] needs at most.
pub fn working_bytes(nodes: usize, edges: usize, solves: usize, settings: Settings) -> usize {
    let block = block_bytes(nodes, (nodes, edges), solves, settings);
    (block * solves.div_ceil(BLOCK)).min(block.max(CONCURRENT_BYTES))
}

/// What [`working_bytes`] may fall short by if it is not told of the edges: blocks that run side by
/// side can each pack the graph.
pub fn side_by_side_bytes(nodes: usize, solves: usize) -> usize {
    let packing = Packing::most_bytes(nodes, nodes.min(1 << 14).pow(2));
    (packing * solves.div_ceil(BLOCK).saturating_sub(1)).min(CONCURRENT_BYTES)
}

/// `largest` is the most nodes, and the most edges, of any one component.
fn block_bytes(nodes: usize, largest: (usize, usize), solves: usize, settings: Settings) -> usize {
    let lanes = solves.min(BLOCK).next_power_of_two();
    // The solver is dropped before the result is made, but its packing may stay.
    let result = nodes * lanes * size_of::<f64>();
    let packing = Packing::most_bytes(largest.0, largest.1);
    result + result.max(component::working_bytes(largest.0, lanes, settings.alpha)) + packing + 2 * nodes
}

/// Solves for `count` teleports, a block at a time. `consume` makes what is kept of each block, so
/// memory does not grow with nodes × solves. The answer is the same on any number of threads.
pub fn solve<T: Send>(
    walk: &Walk,
    packing: &Packing,
    count: usize,
    teleport: impl Fn(usize) -> Teleport + Sync,
    settings: Settings,
    control: &Control,
    consume: impl Fn(Range<usize>, &[Solution]) -> Result<T> + Sync,
) -> Result<(Vec<T>, Report)> {
    let blocks = count.div_ceil(BLOCK);
    control.begin(Step::Solve, blocks * walk.len())?;
    let solve_block = |block: usize| {
        let solves = block * count / blocks..(block + 1) * count / blocks;
        let teleports: Vec<Teleport> = solves.clone().map(&teleport).collect();
        let solved = match teleports.len() {
            1 => block::solve::<1>,
            2 => block::solve::<2>,
            3 | 4 => block::solve::<4>,
            _ => block::solve::<BLOCK>,
        }(walk, packing, &teleports, settings, control)?;
        let stride = solved.inflows.len() / walk.len();
        let solution = |lane| Solution {
            restart: solved.restarts[lane],
            place_of: &walk.place_of,
            inflows: &solved.inflows[lane..],
            stride,
        };
        Ok((consume(solves, &(0..teleports.len()).map(solution).collect::<Vec<_>>())?, solved.report))
    };
    let rows = Rows::of(walk);
    let largest = walk
        .components()
        .fold((0, 0), |(nodes, edges), places| (places.len().max(nodes), rows.edge_count(places).max(edges)));
    let workers = (CONCURRENT_BYTES / block_bytes(walk.len(), largest, count, settings).max(1)).max(1).min(blocks);
    let share = |worker: usize| (worker * blocks / workers..(worker + 1) * blocks / workers).map(solve_block).collect();
    let shares: Vec<Vec<(T, Report)>> = (0..workers).into_par_iter().map(share).collect::<Result<_>>()?;
    let (results, reports): (Vec<T>, Vec<Report>) = shares.into_iter().flatten().unzip();
    Ok((results, reports.into_iter().fold(Report::default(), Report::worst)))
}
