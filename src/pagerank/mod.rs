//! Solves `r = (1 − α) Pᵀ r + α v`, for many teleport distributions `v` at once.

mod bicgstab;
mod block;
mod chunks;
mod component;
mod lanes;
mod push;
mod reach;
mod regions;
mod sor;
mod steps;
mod system;
#[cfg(test)]
mod tests;

use std::ops::Range;

use block::MAX_BLOCK_WIDTH;
pub use block::Solution;
pub use chunks::MIN_PARALLEL_EDGES;
pub use push::{LocalPush, PushGraph};
pub use reach::reach;
pub use regions::solve_in_regions;
pub use steps::{RelativeSolution, evolve, solve_relative};
pub use system::{Convergence, LinearSystem, SolverOptions, Teleport};

use crate::graph::Transitions;
use crate::prelude::*;

/// On a graph with more nodes than this, blocks are half as wide, to save memory.
const MAX_NODES_FOR_FULL_BLOCKS: usize = 200_000;
/// The peak number of node-sized vectors that a block holds, which it reaches when it needs BiCGSTAB.
const MAX_VECTORS_PER_BLOCK: usize = 11;
/// Up to this many solves share a single block.
const MAX_UNSPLIT_SOLVES: usize = 4;

/// Solves for `count` teleport distributions, in blocks that share each pass over the edges.
///
/// `consume` reduces each block's solutions to the result that is kept, so memory does not grow with nodes × solves.
/// The result is the same on any number of threads.
pub fn solve<T: Send>(
    walk: &Transitions,
    count: usize,
    teleport: impl Fn(usize) -> Result<Teleport> + Sync,
    options: SolverOptions,
    control: &Control,
    consume: impl Fn(Range<usize>, &[Solution]) -> Result<T> + Sync,
) -> Result<(Vec<T>, Convergence)> {
    let width = if walk.len() > MAX_NODES_FOR_FULL_BLOCKS { MAX_BLOCK_WIDTH / 2 } else { MAX_BLOCK_WIDTH };
    // The sweeps of a block run on one thread. An even number of blocks keeps two threads busy until the end.
    let block_count = if count > MAX_UNSPLIT_SOLVES { count.div_ceil(width).next_multiple_of(2) } else { count.min(1) };
    control.begin(Step::Solve, block_count * walk.len())?;
    let solve_block = |block: usize| {
        let solves = block * count / block_count..(block + 1) * count / block_count;
        let teleports: Vec<Teleport> = solves.clone().map(&teleport).collect::<Result<_>>()?;
        let solver = match teleports.len() {
            1 => block::solve::<1>,
            2 => block::solve::<2>,
            3 | 4 => block::solve::<4>,
            5..=8 => block::solve::<8>,
            _ => block::solve::<MAX_BLOCK_WIDTH>,
        };
        let solved = solver(LinearSystem { walk, options, control }, &teleports)?;
        let position_of = &|node: u32| Some(walk.positions[node as usize] as usize);
        let solutions: Vec<_> = solved.solutions(position_of).take(teleports.len()).collect();
        Ok((consume(solves, &solutions)?, solved.report))
    };
    let block_bytes = MAX_VECTORS_PER_BLOCK * size_of::<f64>() * walk.len() * count.min(width).next_power_of_two();
    // Half of the spare memory is left for `consume`.
    let affordable_blocks = control.empty_lease().available_bytes() / 2 / block_bytes;
    let workers = affordable_blocks.clamp(1, rayon::current_num_threads()).min(block_count);
    let solve_for_worker = |worker: usize| {
        (worker * block_count / workers..(worker + 1) * block_count / workers).map(solve_block).collect()
    };
    let by_worker: Vec<Vec<(T, Convergence)>> =
        (0..workers).into_par_iter().map(solve_for_worker).collect::<Result<_>>()?;
    let (results, reports): (Vec<T>, Vec<Convergence>) = by_worker.into_iter().flatten().unzip();
    Ok((results, reports.into_iter().fold(Convergence::default(), Convergence::worst)))
}
