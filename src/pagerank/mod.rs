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

use block::BLOCK;
pub use block::Solution;
pub use chunks::SHARED_EDGES;
pub use push::ReversePush;
pub use reach::ForwardPush;
pub use regions::solve_in_regions;
pub use steps::{RelativeSolution, evolve, solve_relative};
pub use system::{Convergence, LinearSystem, SolverOptions, Teleport};

use crate::graph::Transitions;
use crate::prelude::*;

/// On a graph of more nodes than this, blocks are half as wide, to save memory.
const MAX_NODES_FOR_FULL_BLOCKS: usize = 200_000;
/// The most vectors that a block holds at once, which is when it needs BiCGSTAB.
const MAX_VECTORS: usize = 11;

/// Solves for `count` teleports, a block at a time. `consume` reduces each block to what is kept, so
/// memory does not grow with nodes × solves. The answer is the same on any number of threads.
pub fn solve<T: Send>(
    walk: &Transitions,
    count: usize,
    teleport: impl Fn(usize) -> Result<Teleport> + Sync,
    options: SolverOptions,
    control: &Control,
    consume: impl Fn(Range<usize>, &[Solution]) -> Result<T> + Sync,
) -> Result<(Vec<T>, Convergence)> {
    let width = if walk.len() > MAX_NODES_FOR_FULL_BLOCKS { BLOCK / 2 } else { BLOCK };
    // A block's sweeps run on one thread. An even number of blocks keeps two busy to the end.
    let blocks = if count > 4 { count.div_ceil(width).next_multiple_of(2) } else { count.min(1) };
    control.begin(Step::Solve, blocks * walk.len())?;
    let solve_block = |block: usize| {
        let solves = block * count / blocks..(block + 1) * count / blocks;
        let teleports: Vec<Teleport> = solves.clone().map(&teleport).collect::<Result<_>>()?;
        let solved = match teleports.len() {
            1 => block::solve::<1>,
            2 => block::solve::<2>,
            3 | 4 => block::solve::<4>,
            5..=8 => block::solve::<8>,
            _ => block::solve::<BLOCK>,
        }(LinearSystem { walk, options, control }, &teleports)?;
        let position_of = &|node: u32| Some(walk.positions[node as usize] as usize);
        let solutions: Vec<_> = solved.solutions(position_of).take(teleports.len()).collect();
        Ok((consume(solves, &solutions)?, solved.report))
    };
    let block_bytes = MAX_VECTORS * size_of::<f64>() * walk.len() * count.min(width).next_power_of_two();
    // Half of the spare memory is left for `consume`.
    let fitting = control.empty_lease().spare_bytes() / 2 / block_bytes;
    let workers = fitting.clamp(1, rayon::current_num_threads()).min(blocks);
    let share = |worker: usize| (worker * blocks / workers..(worker + 1) * blocks / workers).map(solve_block).collect();
    let shares: Vec<Vec<(T, Convergence)>> = (0..workers).into_par_iter().map(share).collect::<Result<_>>()?;
    let (results, reports): (Vec<T>, Vec<Convergence>) = shares.into_iter().flatten().unzip();
    Ok((results, reports.into_iter().fold(Convergence::default(), Convergence::worst)))
}
