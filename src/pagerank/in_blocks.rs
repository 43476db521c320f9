//! Solves for many teleport distributions on the whole graph, a block at a time.

use std::ops::Range;

use super::block::{self, MAX_BLOCK_WIDTH, Solution};
use super::sor::Sweeps;
use super::system::{Convergence, LinearSystem, SolverOptions, Teleport};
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
    // Each of several blocks is swept on one thread. An even number of them keeps two threads busy until the end.
    let block_count = if count > MAX_UNSPLIT_SOLVES { count.div_ceil(width).next_multiple_of(2) } else { count.min(1) };
    let sweeps = if block_count == 1 { Sweeps::Parallel } else { Sweeps::Serial };
    control.begin(Step::Solve, block_count * walk.len())?;
    let solve_block = |block: usize| {
        let solves = block * count / block_count..(block + 1) * count / block_count;
        let teleports: Vec<Teleport> = solves.clone().map(&teleport).collect::<Result<_>>()?;
        let solved = block::solve(LinearSystem { walk, options, control }, &teleports, sweeps)?;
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
    let by_worker: Vec<Vec<(T, Convergence)>> = (0..workers).into_par_iter().map(solve_for_worker).par_try_collect()?;
    let (results, reports): (Vec<T>, Vec<Convergence>) = by_worker.into_iter().flatten().unzip();
    Ok((results, reports.into_iter().fold(Convergence::default(), Convergence::worst)))
}
