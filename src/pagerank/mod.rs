//! Solves `r = (1 − α) Pᵀ r + α v`, for many teleport distributions `v` at once.

mod bicgstab;
mod block;
mod chunks;
mod component;
mod lanes;
mod push;
mod reach;
mod regions;
mod steps;
mod system;
#[cfg(test)]
mod tests;
mod tiles;

use std::ops::Range;

pub use block::Solution;
pub use chunks::SHARED_EDGES;
pub use push::ReversePush;
pub use reach::ForwardPush;
pub use regions::solve_in_regions;
pub use steps::{RelativeSolution, evolve, solve_relative};
pub use system::{Convergence, LinearSystem, SolverOptions, Teleport};
pub use tiles::TileCache;

use crate::graph::Transitions;
use crate::prelude::*;

/// Solves per block: their values at one node fill a cache line.
const BLOCK: usize = 8;
/// Blocks run side by side while they fit this much memory; each is parallel within, too.
const CONCURRENT_BYTES: usize = 256 << 20;

/// Solves for `count` teleports, a block at a time. `consume` reduces each block to what is kept, so
/// memory does not grow with nodes × solves. The answer is the same on any number of threads.
pub fn solve<T: Send>(
    walk: &Transitions,
    tiles: &TileCache,
    count: usize,
    teleport: impl Fn(usize) -> Result<Teleport> + Sync,
    options: SolverOptions,
    control: &Control,
    consume: impl Fn(Range<usize>, &[Solution]) -> Result<T> + Sync,
) -> Result<(Vec<T>, Convergence)> {
    let blocks = count.div_ceil(BLOCK);
    control.begin(Step::Solve, blocks * walk.len())?;
    let solve_block = |block: usize| {
        let solves = block * count / blocks..(block + 1) * count / blocks;
        let teleports: Vec<Teleport> = solves.clone().map(&teleport).collect::<Result<_>>()?;
        let solved = match teleports.len() {
            1 => block::solve::<1>,
            2 => block::solve::<2>,
            3 | 4 => block::solve::<4>,
            _ => block::solve::<BLOCK>,
        }(LinearSystem { walk, options, control }, tiles, &teleports)?;
        let position_of = &|node: u32| Some(walk.positions[node as usize] as usize);
        let solutions: Vec<_> = solved.solutions(position_of).take(teleports.len()).collect();
        Ok((consume(solves, &solutions)?, solved.report))
    };
    // A guess, from about eight vectors for each solve and a packed copy of the matrix. It only sets the parallelism.
    let block_bytes = 64 * walk.len() * count.min(BLOCK).next_power_of_two() + 9 * (walk.len() + walk.sources.len());
    // Half of the spare memory is left for `consume`.
    let workers = (CONCURRENT_BYTES.min(control.empty_lease().spare_bytes() / 2) / block_bytes).max(1).min(blocks);
    let share = |worker: usize| (worker * blocks / workers..(worker + 1) * blocks / workers).map(solve_block).collect();
    let shares: Vec<Vec<(T, Convergence)>> = (0..workers).into_par_iter().map(share).collect::<Result<_>>()?;
    let (results, reports): (Vec<T>, Vec<Convergence>) = shares.into_iter().flatten().unzip();
    Ok((results, reports.into_iter().fold(Convergence::default(), Convergence::worst)))
}
