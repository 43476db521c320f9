//! Solves for many small teleport distributions, each on only a region of the graph around it. A region grows along the
//! most probable paths, until the probability that a walker leaves it fits within the error bound.

use std::collections::BinaryHeap;
use std::ops::Range;

use foldhash::HashMap;

use super::block::{self, MAX_BLOCK_WIDTH, Solution, SolvedBlock};
use super::system::{Convergence, LinearSystem, SolverOptions, Teleport};
use crate::graph::{Successors, Transitions, locality};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;

/// This many groups of solves are tried first, to see whether the regions stay small.
const TRIAL_GROUPS: usize = 3;
/// Building a region costs more than sweeping it, so a region pays off only up to this fraction of the graph.
const MAX_REGION_FRACTION: f64 = 0.25;
/// A region is expected to have at least this many times as many nodes as its teleport distributions.
const MIN_EXPANSION: usize = 8;
/// The fraction of the tolerance that is reserved for the *leak*, the probability that a walker leaves the region.
const LEAK_FRACTION: f64 = 0.5;
/// For points in a plane, `P(most probable path to a node) ≈ P(any path to it)^PATH_EXPONENT`. This turns a bound on
/// the leak into a threshold on path probabilities.
const PATH_EXPONENT: f64 = 3.2;
/// The memory that one node of a region takes in the hash map and the heap.
const BYTES_PER_NODE: usize = 96;
/// A growing region leases memory, and checks for cancellation, once per this many nodes.
const NODES_PER_LEASE: usize = 1024;

/// Like [`super::solve`], but calls `consume` with one solve at a time, and nodes outside a solve's region score zero.
/// Returns `None` if the regions would be too large to pay off, or if the graph has dead ends.
pub fn solve_in_regions<T: Send>(
    system: LinearSystem,
    count: usize,
    teleport: impl Fn(usize) -> Result<Teleport> + Sync,
    consume: impl Fn(Range<usize>, &[Solution]) -> Result<T> + Sync,
) -> Result<Option<(Vec<T>, Convergence)>> {
    let LinearSystem { walk, control, .. } = system;
    if walk.has_dead_ends() {
        return Ok(None);
    }
    let max_nodes = (MAX_REGION_FRACTION * walk.len() as f64) as usize;
    let teleport_nodes: usize = (0..count).map(|solve| Ok(teleport(solve)?.len())).sum::<Result<_>>()?;
    if MIN_EXPANSION * MAX_BLOCK_WIDTH * teleport_nodes > count * max_nodes {
        return Ok(None);
    }
    control.begin(Step::Solve, count)?;
    let successors = &Successors::new(walk, control)?;
    let order = order_by_locality(successors, count, &teleport, control)?;
    let groups: Vec<&[_]> = order.chunks(MAX_BLOCK_WIDTH).collect();
    let solve_group = |group: &[usize], max_nodes: usize| {
        let teleports: Vec<Teleport> = group.iter().map(|&solve| teleport(solve)).collect::<Result<_>>()?;
        solve_on_region(system, successors, &teleports, max_nodes)
    };
    for trial in evenly_spaced(groups.len(), TRIAL_GROUPS) {
        if solve_group(groups[trial], max_nodes)?.is_none() {
            return Ok(None);
        }
    }
    let consume_group = |group: &&[usize]| {
        let unbounded = || Code::Internal.because("a region outgrew its graph");
        let (region, solved) = solve_group(group, usize::MAX)?.ok_or_else(unbounded)?;
        let position_of = &|node: u32| region.position_of(node);
        let mut results = Vec::with_capacity(group.len());
        for (&solve, solution) in group.iter().zip(solved.solutions(position_of)) {
            results.push((solve, consume(solve..solve + 1, &[solution])?));
        }
        control.advance(group.len())?;
        Ok((results, solved.report))
    };
    let (by_group, reports): (Vec<_>, Vec<_>) = groups.par_iter().map(consume_group).collect::<Result<_>>()?;
    let mut results: Vec<_> = by_group.into_iter().flatten().collect();
    results.sort_unstable_by_key(|&(solve, _)| solve);
    let report = reports.into_iter().fold(Convergence::default(), Convergence::worst);
    Ok(Some((results.into_iter().map(|(_, result)| result).collect(), report)))
}

/// Orders the solves so that consecutive ones have largely overlapping regions.
fn order_by_locality(
    successors: &Successors,
    count: usize,
    teleport: impl Fn(usize) -> Result<Teleport>,
    control: &Control,
) -> Result<Vec<usize>> {
    let nodes = locality(&successors.targets, control)?;
    let mut ranks = Buffer::zeroed(nodes.len(), control)?;
    for (&node, rank) in nodes.iter().zip(0u32..) {
        ranks[node as usize] = rank;
    }
    let rank_of = |solve| Ok((teleport(solve)?.iter().map(|&(node, _)| ranks[node as usize]).min(), solve));
    let mut order: Vec<_> = (0..count).map(rank_of).collect::<Result<_>>()?;
    order.sort_unstable();
    Ok(order.into_iter().map(|(_, solve)| solve).collect())
}

/// Solves one block on a region, which is enlarged until its leak is small enough. Returns `None` if that would take
/// more than `max_nodes`.
fn solve_on_region(
    system: LinearSystem,
    successors: &Successors,
    teleports: &[Teleport],
    max_nodes: usize,
) -> Result<Option<(Region, SolvedBlock)>> {
    let SolverOptions { alpha, tolerance } = system.options;
    let control = &system.control.quiet();
    let starts = || teleports.iter().flatten().map(|&(node, _)| node);
    let max_leak = LEAK_FRACTION * tolerance;
    let options = SolverOptions { alpha, tolerance: tolerance - max_leak };
    let mut min_path_probability = max_leak.powf(PATH_EXPONENT);
    loop {
        let Some(region) = Region::grow(successors, starts(), 1.0 - alpha, min_path_probability, max_nodes, control)?
        else {
            return Ok(None);
        };
        let to_local = |teleport: &Teleport| {
            teleport.iter().map(|&(node, probability)| (region.local_ids[&node], probability)).collect_in(control)
        };
        let teleports: Vec<Teleport> = teleports.iter().map(to_local).collect::<Result<_>>()?;
        let local = LinearSystem { walk: &region.walk, options, control };
        let mut solved = block::solve::<MAX_BLOCK_WIDTH>(local, &teleports)?;
        solved.absorb_at_dead_ends(alpha);
        // The leak is the mass that flows into the region's last node, which represents the outside.
        let outside = &|_| region.walk.positions.last().map(|&position| position as usize);
        let leak = solved.solutions(outside).map(|solution| solution.inflow(0) / alpha).fold(0.0, f64::max);
        if leak <= max_leak {
            solved.report.error_bound += leak;
            return Ok(Some((region, solved)));
        }
        // Aim at half of the allowed leak, so that one retry is usually enough.
        min_path_probability *= (max_leak / leak / 2.0).powf(PATH_EXPONENT);
    }
}

struct Region {
    /// Maps each node of the full graph that is in the region to its node number in `walk`.
    local_ids: HashMap<u32, u32>,
    /// The walk within the region. Its last node is an extra dead end that represents all nodes outside.
    walk: Transitions,
    _memory: Lease,
}

impl Region {
    /// Grows a region from `starts` by Dijkstra's algorithm. It includes each node that is reached by a path whose
    /// probability, `Π damping · P(edge)`, is at least `min_path_probability`.
    fn grow(
        successors: &Successors,
        starts: impl Iterator<Item = u32>,
        damping: f64,
        min_path_probability: f64,
        max_nodes: usize,
        control: &Control,
    ) -> Result<Option<Self>> {
        let mut memory = control.empty_lease();
        let mut nodes = Buffer::new(control);
        let mut local_ids = HashMap::default();
        // Positive floats sort in the same order as their bit patterns.
        let mut frontier: BinaryHeap<(u64, u32)> = starts.map(|node| (1f64.to_bits(), node)).collect();
        while let Some((probability_bits, node)) = frontier.pop() {
            if local_ids.contains_key(&node) {
                continue;
            } else if nodes.len() >= max_nodes {
                return Ok(None);
            } else if nodes.len().is_multiple_of(NODES_PER_LEASE) {
                control.check()?;
                memory.grow(NODES_PER_LEASE * BYTES_PER_NODE)?;
            }
            local_ids.insert(node, nodes.len() as u32);
            nodes.push(node)?;
            for (target, probability) in successors.of(node) {
                let path_probability = f64::from_bits(probability_bits) * damping * probability;
                if path_probability >= min_path_probability && !local_ids.contains_key(&target) {
                    frontier.push((path_probability.to_bits(), target));
                }
            }
        }

        let outside = nodes.len() as u32;
        let mut links = Lists::with_capacity(nodes.len() + 1, 0, control)?;
        let mut probabilities = Buffer::new(control);
        for &node in &nodes {
            let mut leak = 0.0;
            for (target, probability) in successors.of(node) {
                match local_ids.get(&target) {
                    Some(&local_id) => {
                        links.items.push(local_id)?;
                        probabilities.push(probability)?;
                    }
                    None => leak += probability,
                }
            }
            if leak > 0.0 {
                links.items.push(outside)?;
                probabilities.push(leak)?;
            }
            links.starts.push(links.items.len())?;
        }
        links.push([])?;
        let weigh = |node: usize, weights: &mut Vec<f64>| weights.extend_from_slice(&probabilities[links.span(node)]);
        let discovery_order: Vec<u32> = (0..=outside).collect();
        let walk = Transitions::new(&links, Some(&discovery_order), weigh, control)?;
        Ok(Some(Self { local_ids, walk, _memory: memory }))
    }

    fn position_of(&self, node: u32) -> Option<usize> {
        Some(self.walk.positions[*self.local_ids.get(&node)? as usize] as usize)
    }
}
