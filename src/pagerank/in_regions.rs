//! Solves for many small teleport distributions, each on only a [`Region`] of the graph around it.
//!
//! Only the scores of the teleport nodes are wanted. So a walker who has passed their strongly connected components no longer
//! matters. Any other walker who leaves the region might return, and the probability of that, the *leak*, is added to the
//! error bound.
//!
//! Classes that barely touch can still form one large component, through which their walkers spread. No region serves those,
//! and they are solved on the whole graph.

use std::ops::Range;

use super::block::{self, MAX_BLOCK_WIDTH, Solution, SolvedBlock};
use super::in_blocks::solve;
use super::region::{Region, RegionBounds};
use super::sor::Sweeps;
use super::system::{Convergence, LinearSystem, SolverOptions, Teleport};
use crate::graph::{Successors, Transitions, inverse_permutation, locality};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;

/// This many groups of solves are tried first, to see whether the regions stay small.
const TRIAL_GROUPS: usize = 4;
/// Building a region costs more than sweeping it, so a region pays off only up to this fraction of the graph.
const MAX_REGION_FRACTION: f64 = 0.25;
/// A region is expected to have at least this many times as many nodes as its teleport distributions.
const MIN_EXPANSION: usize = 8;
/// A component with more nodes than this is *large*: a region is worth growing only if it covers a small part of it.
const MAX_SMALL_COMPONENT_SIZE: usize = 2048;
/// The fraction of the tolerance that is reserved for the leak.
const LEAK_FRACTION: f64 = 0.5;
/// A region that leaks too much is grown again, with a threshold on path probabilities that is smaller by the factor
/// (allowed leak / leak / 2)^`PATH_EXPONENT`, but by no more than `MAX_THRESHOLD_STEP`. Many paths lead to a node, so the
/// most probable one is far less probable than reaching it at all. The exponent is that of points in a plane.
const PATH_EXPONENT: f64 = 3.2;
const MAX_THRESHOLD_STEP: f64 = 1e-4;

/// Where a teleport distribution lies in the graph. Solves that are close in this order have overlapping regions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Whereabouts {
    /// In small components only, of which the last ends at this position.
    Small { end: usize },
    /// Partly in a large component, at this place in an order that keeps linked nodes together.
    Large { place: u32 },
}

struct RegionSolver<'a> {
    system: LinearSystem<'a>,
    successors: Successors,
    teleport: &'a (dyn Fn(usize) -> Result<Teleport> + Sync),
}

struct SolvedRegion {
    region: Region,
    block: SolvedBlock,
    /// The threshold that was enough.
    min_path_probability: f64,
}

/// Like [`solve`], but only the scores of each solve's teleport nodes may be read.
pub fn solve_in_regions<T: Send>(
    system: LinearSystem,
    count: usize,
    teleport: impl Fn(usize) -> Result<Teleport> + Sync,
    consume: impl Fn(Range<usize>, &[Solution]) -> Result<T> + Sync,
) -> Result<(Vec<T>, Convergence)> {
    let LinearSystem { walk, options, control } = system;
    let max_nodes = (MAX_REGION_FRACTION * walk.len() as f64) as usize;
    let teleport_nodes: usize = (0..count).map(|solve| Ok(teleport(solve)?.len())).sum::<Result<_>>()?;
    if walk.has_dead_ends() || MIN_EXPANSION * MAX_BLOCK_WIDTH * teleport_nodes > count * max_nodes {
        return solve(walk, count, teleport, options, control, consume);
    }
    control.begin(Step::Solve, count)?;
    let solver = RegionSolver { system, successors: Successors::new(walk, control)?, teleport: &teleport };
    let (in_small, in_large) = solver.order(count)?;
    // Classes that hardly touch need about the tolerance as their threshold, and overlapping ones up to its cube.
    let small_groups = in_small.chunks(MAX_BLOCK_WIDTH).map(|group| (group, Some(options.tolerance)));
    let large_threshold = solver.try_some(&in_large)?;
    let groups: Vec<_> =
        small_groups.chain(in_large.chunks(MAX_BLOCK_WIDTH).map(|group| (group, large_threshold))).collect();

    let consume_each = |solves: &[usize], solutions: &[Solution]| -> Result<Vec<(usize, T)>> {
        let consume_one = |(&solve, &solution)| Ok((solve, consume(solve..solve + 1, &[solution])?));
        solves.iter().zip(solutions).map(consume_one).collect()
    };
    let solve_group = |&(group, threshold): &(&[usize], Option<f64>)| {
        let Some(threshold) = threshold else { return Ok(None) };
        let Some(SolvedRegion { region, block, .. }) = solver.solve(group, threshold, max_nodes)? else {
            return Ok(None);
        };
        let position_of = &|node: u32| region.position_of(node);
        control.advance(group.len())?;
        Ok(Some((consume_each(group, &block.solutions(position_of).collect::<Vec<_>>())?, block.report)))
    };
    let outcomes: Vec<_> = groups.par_iter().map(solve_group).par_try_collect()?;
    drop(solver);

    let unsolved = groups.iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_none());
    let unsolved: Vec<usize> = unsolved.flat_map(|(&(group, _), _)| group).copied().collect();
    let consume_block = |block: Range<usize>, solutions: &[Solution]| consume_each(&unsolved[block], solutions);
    let (mut results, mut report) =
        solve(walk, unsolved.len(), |index| teleport(unsolved[index]), options, control, consume_block)?;
    for (group_results, group_report) in outcomes.into_iter().flatten() {
        results.push(group_results);
        report = report.worst(group_report);
    }
    let mut results: Vec<_> = results.into_iter().flatten().collect();
    results.sort_unstable_by_key(|&(solve, _)| solve);
    Ok((results.into_iter().map(|(_, result)| result).collect(), report))
}

/// The positions of the strongly connected component of a `node`.
fn component_of(walk: &Transitions, node: u32) -> Range<usize> {
    let starts = &walk.component_starts;
    let next = starts.partition_point(|&start| start <= walk.positions[node as usize] as usize);
    starts[next - 1]..starts[next]
}

impl RegionSolver<'_> {
    /// Returns the solves that lie in small components and the others, each in the order of their [`Whereabouts`].
    fn order(&self, count: usize) -> Result<(Vec<usize>, Vec<usize>)> {
        let LinearSystem { walk, control, .. } = self.system;
        let places = inverse_permutation(&locality(&self.successors.targets, control)?, control)?;
        let whereabouts_of_node = |&(node, _): &(u32, f64)| match component_of(walk, node) {
            component if component.len() > MAX_SMALL_COMPONENT_SIZE => {
                Whereabouts::Large { place: places[node as usize] }
            }
            component => Whereabouts::Small { end: component.end },
        };
        let locate = |solve| Ok(((self.teleport)(solve)?.iter().map(whereabouts_of_node).max(), solve));
        let mut located: Vec<_> = (0..count).map(locate).collect::<Result<_>>()?;
        located.sort_unstable();
        let small_count =
            located.partition_point(|(whereabouts, _)| !matches!(whereabouts, Some(Whereabouts::Large { .. })));
        let mut solves: Vec<usize> = located.into_iter().map(|(_, solve)| solve).collect();
        let in_large = solves.split_off(small_count);
        Ok((solves, in_large))
    }

    /// Solves a few groups of the `solves` in large components. Returns the threshold on path probabilities that was enough
    /// for them, or `None` if their regions are too large.
    fn try_some(&self, solves: &[usize]) -> Result<Option<f64>> {
        let sizes = self.system.walk.components().map(|positions| positions.len());
        let large_size: usize = sizes.filter(|&size| size > MAX_SMALL_COMPONENT_SIZE).sum();
        let max_nodes = (MAX_REGION_FRACTION * large_size as f64) as usize;
        let groups: Vec<_> = solves.chunks(MAX_BLOCK_WIDTH).collect();
        let mut threshold = self.system.options.tolerance;
        for trial in evenly_spaced(groups.len(), TRIAL_GROUPS) {
            let Some(solved) = self.solve(groups[trial], threshold, max_nodes)? else { return Ok(None) };
            threshold = solved.min_path_probability;
        }
        Ok(Some(threshold))
    }

    /// Solves one `group` on a region, which is enlarged until its leak is small enough. Returns `None` if that would take
    /// more than `max_nodes`.
    fn solve(&self, group: &[usize], min_path_probability: f64, max_nodes: usize) -> Result<Option<SolvedRegion>> {
        let LinearSystem { walk, options: SolverOptions { alpha, tolerance }, .. } = self.system;
        let control = &self.system.control.quiet();
        let teleports: Vec<Teleport> = group.iter().map(|&solve| (self.teleport)(solve)).collect::<Result<_>>()?;
        let starts = teleports.iter().flatten().map(|&(node, _)| node).collect_in(control)?;
        let end = starts.iter().map(|&node| component_of(walk, node).end).max().unwrap_or(0);
        let may_return = &|node: u32| (walk.positions[node as usize] as usize) < end;
        let mut bounds = RegionBounds { may_return, damping: 1.0 - alpha, min_path_probability, max_nodes };
        let max_leak = LEAK_FRACTION * tolerance;
        let options = SolverOptions { alpha, tolerance: tolerance - max_leak };
        loop {
            let Some(region) = Region::grow(&self.successors, &starts, bounds, control)? else { return Ok(None) };
            let teleports: Vec<Teleport> =
                teleports.iter().map(|teleport| region.localize(teleport, control)).collect::<Result<_>>()?;
            let local = LinearSystem { walk: &region.walk, options, control };
            let mut block = block::solve(local, &teleports, Sweeps::Serial)?;
            block.absorb_at_dead_ends(alpha);
            let outside = &|_| Some(region.outside_position());
            let leak = block.solutions(outside).map(|solution| solution.inflow(0) / alpha).fold(0.0, f64::max);
            if leak <= max_leak {
                block.report.error_bound += leak;
                return Ok(Some(SolvedRegion { region, block, min_path_probability: bounds.min_path_probability }));
            }
            bounds.min_path_probability *= (max_leak / leak / 2.0).powf(PATH_EXPONENT).max(MAX_THRESHOLD_STEP);
        }
    }
}
